"""Continue api.md with the docstring of every name in `dolfinx_el.__all__`."""

import inspect

from sphinx.application import Sphinx

import dolfinx_el as el

# A name stands under the heading with the longest start of its module's path.
SECTIONS = {
    "Ready-made problems": ["problems"],
    "Conditions": ["problems.conditions"],
    "Quantities": ["problems.quantities", "spaces.points"],
    "Meshes": ["meshes"],
    "Output": ["output", "plotting"],
    "Own forms": ["spaces", "solvers"],
}


def heading_of(name: str) -> str:
    """Return the section of a public name."""
    module = getattr(el, name).__module__.removeprefix("dolfinx_el.")
    headings = {start: heading for heading, starts in SECTIONS.items() for start in starts}
    return headings[max(filter(module.startswith, headings), key=len)]


def entry(name: str) -> str:
    """Return the directive that documents a public name."""
    kind = "class" if inspect.isclass(getattr(el, name)) else "function"
    return f"\n```{{eval-rst}}\n.. auto{kind}:: dolfinx_el.{name}\n```\n"


def write_reference(app: Sphinx, page: str, source: list[str]) -> None:
    """Append the sections to api.md."""
    if page == "api":
        for heading in SECTIONS:
            names = [name for name in el.__all__ if heading_of(name) == heading]
            source[0] += f"\n## {heading}\n{''.join(map(entry, names))}"


def setup(app: Sphinx) -> None:
    """Register the extension."""
    app.connect("source-read", write_reference)
