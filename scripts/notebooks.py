"""Turn the jupytext scripts in demos/ into executed notebooks.

A notebook runs in the folder that it is written to, beside a copy of demos/meshes. It has no
`__file__`, so a demo finds its data in both forms with

    HERE = Path(__file__).parent if "__file__" in globals() else Path.cwd()

A notebook keeps its results until its code, the package or a mesh changes.
"""

import argparse
import hashlib
import os
import shutil
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode

ROOT = Path(__file__).resolve().parents[1]
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def digest_of_inputs() -> str:
    """Return a hash of what the demos depend on: the package and the meshes."""
    patterns = "dolfinx_el/**/*.py", "dolfinx_el/**/*.[ch]", "demos/meshes/*.*"
    paths = sorted(path for pattern in patterns for path in ROOT.glob(pattern))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).hexdigest()


def code_cells(notebook: NotebookNode) -> list[NotebookNode]:
    """Return the cells that run."""
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def take_results(notebook: NotebookNode, earlier: Path, inputs: str | None) -> bool:
    """Copy the results of an earlier run of the same code, and return whether there was one.

    Args:
        notebook: The notebook to fill.
        earlier: Where an earlier run would be.
        inputs: The digest that it must have run with, or None for any.
    """
    if not earlier.exists():
        return False
    saved = nbformat.read(earlier, as_version=4)
    if "inputs" not in saved.metadata or inputs not in (None, saved.metadata.inputs):
        return False
    cells, executed = code_cells(notebook), code_cells(saved)
    if [cell.source for cell in cells] != [cell.source for cell in executed]:
        return False
    for cell, done in zip(cells, executed, strict=True):
        cell.update(outputs=done.outputs, execution_count=done.execution_count)
    notebook.metadata = saved.metadata
    return True


def main() -> None:
    """Write the notebooks that the command line asks for."""
    scripts = {path.stem: path for path in sorted(ROOT.glob("demos/*.py"))}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(scripts)}")
    parser.add_argument("--output", type=Path, default=ROOT / "output/notebooks", help="a folder")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--no-run", action="store_true", help="convert, but do not execute")
    mode.add_argument("--force", action="store_true", help="execute, even if nothing has changed")
    mode.add_argument("--quick", action="store_true", help="execute only demos with changed code")
    options = parser.parse_args()
    if unknown := set(options.names) - set(scripts):
        parser.error(f"no such notebook: {', '.join(unknown)}. There are: {', '.join(scripts)}.")

    os.environ.pop("MPLBACKEND", None)  # the kernel's own backend puts figures in the notebook
    os.environ["JUPYTER_PREFER_ENV_PATH"] = "1"  # this Python's kernel, not the user's default
    shutil.copytree(ROOT / "demos/meshes", options.output / "meshes", dirs_exist_ok=True)
    inputs = digest_of_inputs()
    for name in options.names or scripts:
        notebook = jupytext.read(scripts[name], fmt="py:percent")
        notebook.metadata["kernelspec"] = KERNEL
        target = options.output / f"{name}.ipynb"
        if not options.no_run and (
            options.force or not take_results(notebook, target, None if options.quick else inputs)
        ):
            NotebookClient(notebook, timeout=1800).execute(cwd=str(options.output))
            notebook.metadata["inputs"] = inputs
        nbformat.write(notebook, target)
        print(target, flush=True)


if __name__ == "__main__":
    main()
