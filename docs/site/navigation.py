"""Make plain Markdown into a site: the README is its front page, and index.md its sidebar."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from sphinx.application import Sphinx

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
_CODE_OR_LINK = re.compile(r"(?ms)^```.*?^```|(?<=\]\()(?P<path>[\w./-]+)(?=[#)])")


def split_contents(text: str, suffix: str, every: Iterable[str]) -> tuple[str, dict[str, list]]:
    """Read a page of contents, in which each section lists links to files.

    Args:
        text: The page.
        suffix: That of the files.
        every: The names, without suffix, that must appear. Those that are not listed join the
            last section.

    Returns:
        The text before the first section, and the names under each heading.
    """
    introduction, *parts = re.split(r"(?m)^## (.*)$", text)
    sections = {
        heading: re.findall(rf"(?m)^- \[.*?\]\([\w./]*?([\w-]+)\.{suffix}\)", body)
        for heading, body in zip(parts[::2], parts[1::2], strict=True)
    }
    sections[parts[-2]] += sorted(set(every).difference(*sections.values()))
    return introduction, sections


def toctree(names: Iterable[str], caption: str = "") -> str:
    """Return the directive that puts pages into the sidebar."""
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["", "```{toctree}", *options, "", *names, "```", ""])


def relink(text: str, folder: Path) -> str:
    """Point the links of a file in `folder` at the site's pages, as seen from docs/."""
    pages = {ROOT / "README.md": "index.md", ROOT / "demos": "demos.md"}
    pages |= {path: f"demos/{path.stem}.ipynb" for path in ROOT.glob("demos/*.py")}

    def replace(match: re.Match) -> str:
        if not match["path"]:
            return match[0]
        target = (folder / match["path"]).resolve()
        return pages.get(target, os.path.relpath(target, DOCS))

    return _CODE_OR_LINK.sub(replace, text)


def adapt_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Rewrite a Markdown page as Sphinx reads it."""
    pages = {path.stem for path in DOCS.glob("*.md")} - {"index"}
    if name == "index":
        _, sections = split_contents(source[0], "md", pages)
        source[0] = relink((ROOT / "README.md").read_text("utf-8"), ROOT)
        source[0] += "".join(toctree(names, heading) for heading, names in sections.items())
    elif name in pages:
        source[0] = relink(source[0], DOCS)


def setup(app: Sphinx) -> None:
    """Register the extension, after those that write pages."""
    app.connect("source-read", adapt_page, priority=900)
