"""Run the timed benchmarks: Stokes flow, Navier–Stokes flow, and adaptivity.

    make bench                      everything, in about 45 minutes
    make bench ARGS=--quick         the main comparisons on coarser meshes, in a few minutes
    make bench ARGS="peers race"    some of the parts

Run it on an idle machine, and compare times only within one run. The plots go to output/bench.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from measure import ONE_THREAD

PARTS = {
    "stokes.py": ["peers", "scaling", "periodic", "ranks", "iterations", "loop"],
    "navier_stokes.py": ["steady", "step", "race", "order", "pump", "gresho", "ranks", "memory"],
    "adaptivity.py": ["cost", "dfg-2d1"],
}
QUICK = ["peers", "steady", "step", "pump", "cost"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    names = list(dict.fromkeys(name for parts in PARTS.values() for name in parts))
    parser.add_argument("parts", nargs="*", choices=names)
    parser.add_argument("--quick", "--small", action="store_true")
    parser.add_argument("--output", default="output/bench")
    options = parser.parse_args()
    wanted, failed = options.parts or (QUICK if options.quick else names), False
    for script, parts in PARTS.items():
        if chosen := [part for part in parts if part in wanted]:
            flags = ["--quick"] * options.quick
            flags += ["--output", options.output] * bool({"peers", "race"} & set(parts))
            command = [sys.executable, Path(__file__).with_name(script), *chosen, *flags]
            failed |= bool(subprocess.run(command, env=os.environ | ONE_THREAD).returncode)
    raise SystemExit(int(failed))
