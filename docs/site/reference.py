"""Continue api.md with the docstring of every name in `dolfinx_el.__all__`."""

import inspect
import re

from sphinx.application import Sphinx

import dolfinx_el as el

# A name's place is that of the longest start of its module's path.
SECTIONS = {
    "Ready-made problems": ["problems.stokes", "problems.navier", "problems.unsteady", "problems"],
    "Conditions": ["problems.conditions", "spaces.periodic"],
    "Quantities": ["problems.quantities", "spaces.points"],
    "Meshes": ["meshes"],
    "Output": ["output", "plotting"],
    "Own forms": ["spaces", "solvers"],
}


def names_at(start: str) -> list[str]:
    """Return the public names that have this place, in the order of the source."""
    starts, found = [start for section in SECTIONS.values() for start in section], []
    for name in el.__all__:
        thing = getattr(el, name)
        module = thing.__module__.removeprefix("dolfinx_el.")
        if max(filter(module.startswith, starts), key=len, default=starts[-1]) == start:
            found.append((module, inspect.getsourcelines(thing)[1], name))
    return [name for *_, name in sorted(found)]


def entry(name: str) -> str:
    """Return the directive that documents a public name."""
    kind = "class" if inspect.isclass(getattr(el, name)) else "function"
    return f"\n```{{eval-rst}}\n.. auto{kind}:: dolfinx_el.{name}\n```\n"


def write_reference(app: Sphinx, page: str, source: list[str]) -> None:
    """Append the sections to api.md."""
    if page == "api":
        for heading, starts in SECTIONS.items():
            names = [name for start in starts for name in names_at(start)]
            source[0] += f"\n## {heading}\n{''.join(map(entry, names))}"


def escape_mathematics(app: Sphinx, *arguments: object) -> None:
    """Keep a docstring's stars and bars, as in |u|, from being read as markup."""
    *_, lines = arguments
    code_or_sign = re.compile(r"(`+.*?`+|\\.|\*\*)|[*|]")
    lines[:] = [code_or_sign.sub(lambda found: found[1] or rf"\{found[0]}", s) for s in lines]


def setup(app: Sphinx) -> None:
    """Register the extension."""
    app.connect("autodoc-process-docstring", escape_mathematics, priority=900)
    app.connect("source-read", write_reference)
