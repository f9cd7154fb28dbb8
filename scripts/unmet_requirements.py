"""Print the requirements that this Python does not meet.

    python scripts/unmet_requirements.py EXTRAS [CONSTRAINTS]

They are those of pyproject.toml with the comma-separated EXTRAS, and those lines of a constraints
file whose package is installed.
"""

import sys
import tomllib
from importlib import metadata
from pathlib import Path


def is_met(text: str) -> bool:
    """Return whether a suitable version is installed."""
    try:
        from packaging.requirements import Requirement  # comes with Matplotlib

        requirement = Requirement(text)
        return requirement.specifier.contains(metadata.version(requirement.name), prereleases=True)
    except ImportError:
        return False


def installed_pins(constraints: Path) -> list[str]:
    """Return the lines `name==version` that concern installed packages."""
    pins = [line for line in constraints.read_text().splitlines() if "==" in line]
    return [pin for pin in pins if any(metadata.distributions(name=pin.partition("==")[0]))]


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"]
    for extra in filter(None, sys.argv[1].split(",")):
        wanted += project["optional-dependencies"][extra]
    for constraints in sys.argv[2:]:
        wanted += installed_pins(Path(constraints))
    print(*(text.replace(" ", "") for text in wanted if not is_met(text)))
