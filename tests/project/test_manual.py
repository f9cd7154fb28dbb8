"""Each page's code runs as a reader would run it: pasted into a new script, without a warning."""

import ast
import doctest
import inspect
import os
import subprocess
import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from pages import python_blocks
from paths import ROOT

import dolfinx_el as el

pytestmark = [pytest.mark.usefixtures("scratch"), pytest.mark.filterwarnings("error")]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if python_blocks(page)
]
RESULTS_ARE_FINITE = """
import dolfinx, numpy
assert el.__name__ == "dolfinx_el"
for name, value in list(globals().items()):
    assert not isinstance(value, dolfinx.fem.Function) or numpy.isfinite(value.x.array).all(), name
"""


def script(page):
    return "\n".join([*python_blocks(page), RESULTS_ARE_FINITE])


@pytest.mark.serial
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page_runs_in_a_fresh_interpreter(page, folder):
    (folder / "page.py").write_text(script(page))
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    command = [sys.executable, "-W", "error", "page.py"]
    environment = os.environ | {"PYTHONPATH": path}
    done = subprocess.run(command, env=environment, capture_output=True, timeout=230)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="the test above covers one rank")
@pytest.mark.parametrize("name", ["output", "own-forms", "parallel"])
def test_page_that_handles_shared_files_or_local_arrays_runs_in_parallel(name):
    variables = {}
    exec(compile(script(ROOT / f"docs/{name}.md"), name, "exec"), variables)
    variables.clear()  # All ranks free their problems together: see conftest.py.


@pytest.mark.parametrize(
    "name", [name for name in el.__all__ if ">>>" in getattr(el, name).__doc__]
)
def test_the_example_in_a_docstring_gives_what_it_shows(name):
    names = {"dolfinx": dolfinx, "el": el, "MPI": MPI, "np": np}
    example = doctest.DocTestParser().get_doctest(getattr(el, name).__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.serial
def test_every_public_name_has_a_docstring_for_the_api_page():
    """The source is read, since a dataclass makes up a `__doc__` if it has none."""
    missing = []
    for name in el.__all__:
        (node,) = ast.parse(inspect.getsource(getattr(el, name))).body
        members = node.body if isinstance(node, ast.ClassDef) else []
        methods = [
            member
            for member in members
            if isinstance(member, ast.FunctionDef)
            and not member.name.startswith("_")
            and not any("setter" in ast.unparse(d) for d in member.decorator_list)
        ]
        missing += [
            f"{name}: {part.name}" for part in (node, *methods) if not ast.get_docstring(part)
        ]
    assert missing == []
