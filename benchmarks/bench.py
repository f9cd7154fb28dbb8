"""Run the timed benchmarks, each part in a process of its own.

    make bench                          the races and the other ratios that have targets
    make bench ARGS="stokes dfg-2d1"    some of the parts
    make bench ARGS=--all               also the studies of scaling, memory and accuracy
    make bench ARGS=--quick             loose accuracies and coarse meshes; it compiles every form

Run it on an idle machine, and compare times only within one run. Each part's tables are printed as
Markdown as they come, and kept in output/bench with the long runs' references and picture.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

from measure import ONE_THREAD

MAIN = {  # each part's script, with the longest parts last
    "fixed-cost": "races.py",
    "stokes": "races.py",
    "dfg-2d1": "races.py",
    "set-up": "stokes.py",
    "ranks": "navier_stokes.py",
    "scalar-step": "heat.py",
    "first-solve": "fresh_process.py",
    "axisymmetric": "features.py",
    "adapted": "adaptivity.py",
    "eigenvalue": "stability.py",
    "lattice": "races.py",
    "features": "features.py",
    "large-steady": "fresh_process.py",
    "heated": "long_runs.py",
    "wake": "long_runs.py",
    "dipole": "long_runs.py",
}
PARTS = (
    MAIN
    | dict.fromkeys(["scaling", "periodic", "stokes-ranks", "iterations", "loop"], "stokes.py")
    | dict.fromkeys(["order", "pump", "gresho", "memory"], "navier_stokes.py")
    | dict.fromkeys(["heated-cavity", "rolls", "at-rest"], "heat.py")
    | dict.fromkeys(["onset", "hopf", "expansion"], "stability.py")
    | {"cost": "adaptivity.py"}
)


def run(part, quick, folder):
    """Run a part, copy what it prints to a file, and return whether it ran to its end."""
    flags = ["--quick"] * quick + ["--output", folder] * (PARTS[part] == "long_runs.py")
    command = [sys.executable, "-u", Path(__file__).with_name(PARTS[part]), part, *flags]
    start, environment = time.perf_counter(), os.environ | ONE_THREAD
    with (
        open(folder / f"{part}.md", "w", buffering=1) as file,
        subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process,
    ):
        for line in process.stdout:
            print(line, end="", flush=True)
            file.write(line)
    print(f"\n({part} took {time.perf_counter() - start:.0f} s)", flush=True)
    return process.returncode == 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", choices=PARTS)
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--quick", "--small", action="store_true")
    parser.add_argument("--output", type=Path, default="output/bench")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    parts = options.parts or (PARTS if options.all else MAIN)
    failed = [part for part in parts if not run(part, options.quick, options.output)]
    raise SystemExit(f"These parts failed: {', '.join(failed)}" if failed else 0)
