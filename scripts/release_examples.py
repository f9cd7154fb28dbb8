"""Run the examples in earlier releases' manuals, unchanged, against the present package.

    python scripts/release_examples.py [COMMIT ...]

Each page runs in a fresh interpreter, beside its release's meshes. This needs the git history.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RELEASES = {"ac10338": "0.1", "9391af3": "0.2", "30eccf7": "0.3"}
# The DOLFINx wheel needs mpi4py first, and one page of 0.2 did not import it.
PREAMBLE = "import mpi4py.MPI"


def failures(commit: str, folder: Path) -> int:
    """Run one commit's pages in an empty folder, print each outcome, and count the failures."""
    command = ["git", "archive", commit, "README.md", "docs", "demos/meshes"]
    archive = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"}
    count = 0
    for page in sorted(folder.rglob("*.md")):
        if blocks := re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text()):
            (folder / "page.py").write_text("\n".join([PREAMBLE, *blocks]))
            done = subprocess.run(
                [sys.executable, "page.py"], cwd=folder, env=environment, stdout=subprocess.DEVNULL
            )
            outcome = "FAILED" if done.returncode else "ok"
            print(RELEASES.get(commit, commit), page.name, outcome, flush=True)
            count += done.returncode != 0
    return count


if __name__ == "__main__":
    total = 0
    for commit in sys.argv[1:] or RELEASES:
        with tempfile.TemporaryDirectory() as name:
            total += failures(commit, Path(name))
    sys.exit(total > 0)
