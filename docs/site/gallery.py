"""Give each executed demo a page, and turn the lists of demos.md into cards with pictures."""

import base64
import shutil

import nbformat
from navigation import DOCS, ROOT, split_contents, toctree
from sphinx.application import Sphinx
from sphinx.errors import ExtensionError

NOTEBOOKS, PAGES = ROOT / "output/notebooks", DOCS / "demos"
DEMOS = sorted(path.stem for path in ROOT.glob("demos/*.py"))


def picture(notebook: nbformat.NotebookNode, name: str) -> bytes:
    """Return the picture of the cell that is tagged "gallery", or else the first one."""
    cells = sorted(notebook.cells, key=lambda cell: "gallery" not in cell.metadata.get("tags", ()))
    for cell in cells:
        for output in cell.get("outputs", ()):
            if encoded := output.get("data", {}).get("image/png"):
                return base64.b64decode(encoded)
    raise ExtensionError(f"demos/{name}.py shows no picture. Draw one, and run `make docs`.")


def write_pages(app: Sphinx) -> None:
    """Copy the executed notebooks and their pictures to where Sphinx finds them."""
    shutil.rmtree(PAGES, ignore_errors=True)
    PAGES.mkdir()
    for name in DEMOS:
        notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)
        (PAGES / f"{name}.png").write_bytes(picture(notebook, name))
        download = f"Download this demo: [{name}.py](../../demos/{name}.py)."
        notebook.cells.append(nbformat.v4.new_markdown_cell(download))
        nbformat.write(notebook, PAGES / f"{name}.ipynb")


def card(name: str) -> str:
    """Return a list item with a demo's picture. An empty link gets its page's title."""
    return f"- ![](demos/{name}.png) [](demos/{name}.ipynb)\n"


def write_gallery(app: Sphinx, name: str, source: list[str]) -> None:
    """Replace the lists of demos.md."""
    if name == "demos":
        source[0], sections = split_contents(source[0], "py", DEMOS)
        for heading, demos in sections.items():
            source[0] += f"\n## {heading}\n\n{{.gallery}}\n{''.join(map(card, demos))}"
            source[0] += toctree(f"demos/{demo}" for demo in demos)


def setup(app: Sphinx) -> None:
    """Register the extension."""
    app.connect("builder-inited", write_pages)
    app.connect("source-read", write_gallery)
