"""Write constraints.txt anew, with the newest versions that pyproject.toml allows."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
HEADING = "# The versions that `make` installs in .venv. `make constraints` renews this file."


def newest_versions(requirements: list[str]) -> dict[str, str]:
    """Return what pip would install in an empty environment, without installing it."""
    options = "--quiet", "--disable-pip-version-check", "--dry-run", "--ignore-installed"
    command = sys.executable, "-m", "pip", "install", *options, "--report", "-", *requirements
    report = json.loads(subprocess.check_output(command))
    return {item["metadata"]["name"]: item["metadata"]["version"] for item in report["install"]}


if __name__ == "__main__":
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    groups = project["dependencies"], *project["optional-dependencies"].values()
    versions = newest_versions([requirement for group in groups for requirement in group])
    del versions["pip"]  # A virtual environment comes with its own.
    pins = [f"{name}=={versions[name]}" for name in sorted(versions, key=str.lower)]
    (ROOT / "constraints.txt").write_text("\n".join([HEADING, *pins, ""]))
    print(f"constraints.txt has {len(pins)} versions. Run `bash .ci/run` before you commit it.")
