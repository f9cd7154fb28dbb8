"""A built wheel and a git URL both install and run outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PIP = (sys.executable, "-m", "pip", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir")
SCRIPT = """
import dolfinx_el
from dolfinx_el.meshes.read import read_mesh
import sys
print(dolfinx_el.__file__, *read_mesh(sys.argv[1]).physical_groups, sep="\\n")
"""


def run(*command, cwd, **variables):
    # A git hook's variables would point git at the checkout.
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("GIT_")}
    done = subprocess.run(
        command, cwd=cwd, env=inherited | variables, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def built_wheel(source):
    run(*PIP, "wheel", *OFFLINE, ".", cwd=source)
    return next(source.glob("*.whl"))


def git_url(source):
    run("git", "init", cwd=source)
    run("git", "add", ".", cwd=source)
    settings = ("-c", "user.name=Test", "-c", "user.email=test@example.org")
    run("git", *settings, "commit", "--no-gpg-sign", "-m", "Copy the package", cwd=source)
    return f"git+{source.as_uri()}"


def modules(package):
    return {path.relative_to(package) for path in package.rglob("*.py")}


@pytest.mark.serial
@pytest.mark.parametrize("distribution", [built_wheel, git_url])
def test_installed_package_is_whole_typed_and_runs(distribution, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "dolfinx_el", source / "dolfinx_el")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    run(*PIP, "install", *OFFLINE, "--target", site, distribution(source), cwd=tmp_path)

    path = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    mesh = ROOT / "demos/meshes/channel.msh"
    output = run(sys.executable, "-c", SCRIPT, mesh, cwd=tmp_path, PYTHONPATH=path)
    location, *groups = output.splitlines()
    assert Path(location) == site / "dolfinx_el/__init__.py"
    assert "inlet" in groups
    assert (site / "dolfinx_el/py.typed").exists()
    assert modules(site / "dolfinx_el") == modules(source / "dolfinx_el")
