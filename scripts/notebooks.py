"""Turn the jupytext scripts in demos/ into executed notebooks.

A notebook runs in the folder that it is written to, beside a copy of demos/meshes. It has no
`__file__`, so a demo finds its data in both forms with

    HERE = Path(__file__).parent if "__file__" in globals() else Path.cwd()
"""

import argparse
import os
import shutil
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def has_jupytext_header(script: Path) -> bool:
    """Return whether a script declares itself a notebook."""
    return "jupytext" in jupytext.formats.read_metadata(script.read_text("utf-8"), ".py")


def main() -> None:
    """Write the notebooks that the command line asks for."""
    scripts = {path.stem: path for path in sorted(ROOT.glob("demos/*.py"))}
    scripts = {name: path for name, path in scripts.items() if has_jupytext_header(path)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(scripts)}")
    parser.add_argument("--output", type=Path, default=ROOT / "output/notebooks", help="a folder")
    parser.add_argument("--no-run", action="store_true", help="convert, but do not execute")
    options = parser.parse_args()
    if unknown := set(options.names) - set(scripts):
        parser.error(f"no such notebook: {', '.join(unknown)}. There are: {', '.join(scripts)}.")

    os.environ.pop("MPLBACKEND", None)  # the kernel's own backend puts figures in the notebook
    os.environ["JUPYTER_PREFER_ENV_PATH"] = "1"  # this Python's kernel, not the user's default
    shutil.copytree(ROOT / "demos/meshes", options.output / "meshes", dirs_exist_ok=True)
    for name in options.names or scripts:
        notebook = jupytext.read(scripts[name], fmt="py:percent")
        notebook.metadata["kernelspec"] = KERNEL
        if not options.no_run:
            NotebookClient(notebook, timeout=1800).execute(cwd=str(options.output))
        target = options.output / f"{name}.ipynb"
        nbformat.write(notebook, target)
        print(target, flush=True)


if __name__ == "__main__":
    main()
