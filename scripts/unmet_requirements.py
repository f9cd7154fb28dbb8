"""Print the requirements of pyproject.toml that this Python lacks, given comma-separated extras."""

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


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"]
    for extra in filter(None, sys.argv[1].split(",")):
        wanted += project["optional-dependencies"][extra]
    print(*(text.replace(" ", "") for text in wanted if not is_met(text)))
