"""Split an Abaqus input file into cards, each a keyword line with its data lines.

Abaqus ignores case and blanks on a keyword line, and accepts any unambiguous abbreviation.
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from dolfinx_el.meshes.contents import Contents
from dolfinx_el.meshes.messages import left_out
from dolfinx_el.meshes.source import Source, decoded

_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
# The keywords that define the mesh, with their parameters.
_PARAMETERS = dict.fromkeys([*_GENERATORS, "ENDPART", "ENDINSTANCE"], "") | {
    "NODE": "NSET INPUT SYSTEM",
    "ELEMENT": "TYPE ELSET INPUT",
    "NSET": "NSET ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "SURFACE": "NAME TYPE COMBINE CROP INTERNAL TRIM PROPERTY",
    "PART": "NAME",
    "INSTANCE": "NAME PART",
    "INCLUDE": "INPUT",
}
# How the keywords begin that describe materials, loads and output, and so leave the mesh alone.
_ANALYSIS = re.compile(
    "AMP|ASSEM|BEAM|BOUN|BUCK|BULK|CFL|CLO|COND|CONT|COUP|CREEP|DAM|DEN|DEPV|DFL|DLO|DS[FL]|DYN|"
    "ELAS|EL(FILE|PRINT)|ELEMENTOUT|END(AS|ST|$)|ENERGY|EXPAN|FI[EL]|FREQ|FRIC|HEA[DT]|HYP|INIT|"
    "KINE|MASS|MAT|MEMB|MONI|NODE(FILE|OUT|PRINT)|ORI|OUT|PHYS|PLAS|PR[EI]|RADI|RESTA|SECT|SFILM|"
    "SHELL|SOLID|SPEC|SPRING|STA|STEP|SURFACE(BEH|INT|PROP)|TEMP|TIME|TRANS|USER|VISCO"
)
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')


class Card(NamedTuple):
    """A keyword and its parameters, spelt in full, and its data lines."""

    keyword: str
    options: dict[str, str]
    data: bytes
    in_assembly: bool = False

    def key(self, parameter: str) -> str:
        """Return a parameter's value in the form in which Abaqus compares it."""
        return normalised(self.options.get(parameter, ""))

    def rows(self) -> list[list[str]]:
        """Return the fields of each data line."""
        lines = decoded(self.data).splitlines()
        rows = ([word.strip() for word in _FIELD.findall(line) if word.strip()] for line in lines)
        return [row for row in rows if row]


def normalised(word: str) -> str:
    """Return a word in upper case, without its quotes and the blanks outside them."""
    return re.sub(r'"([^"]*)"|\s', r"\1", word).upper()


def read_cards(source: Source, contents: Contents) -> Iterator[Card]:
    """Yield the cards that define the mesh, and warn in `contents` of all that is unknown."""
    seen = {source.path.resolve()}
    unknown = []
    preamble, *cards = re.split(rb"\n[ \t]*\*", _with_includes(source, seen))
    for text in cards:
        line, _, data = text.partition(b"\n")
        keyword, options = _keyword_line(line)
        known = _PARAMETERS.get(keyword, "").split()
        # A comma continues the keyword line, but some exporters write one before the data, too.
        while line.rstrip().endswith(b","):
            more, _, rest = data.partition(b"\n")
            if b"=" not in more and _in_full(decoded(more).split(",")[0], known) not in known:
                break
            line = line + more
            data = rest
            keyword, options = _keyword_line(line)
        card = Card(keyword, options, data)
        if keyword not in _PARAMETERS:
            if not _ANALYSIS.match(keyword):
                unknown.append(f"*{keyword[:40]}")
            continue
        is_curvilinear = keyword == "NODE" and not "RECTANGULAR".startswith(card.key("SYSTEM"))
        if is_curvilinear or (keyword in _GENERATORS and data.strip()):
            raise ValueError(
                f"it makes or moves nodes or elements with Abaqus's *{keyword}, which is not "
                "supported. Import it into Abaqus/CAE, and write the input file again."
            )
        unknown += [f"*{keyword}, {name[:40]}" for name in options if name not in known]
        if "INPUT" in options:
            card = card._replace(data=_included(source, options["INPUT"], seen) + b"\n" + data)
        yield card
    if preamble.strip():
        remedy = "Start comments with **."
        contents.warnings += left_out("lines before the first keyword", remedy=remedy)
    remedy = "If they define nodes, elements or sets, spell them out or export a flat file."
    contents.warnings += left_out("unknown keywords and parameters", unknown, remedy)


def _in_full(word: str, known: Iterable[str]) -> str:
    """Return the one known word that begins with `word`, or else `word` itself, normalised."""
    word = normalised(word)
    matches = [name for name in known if name.startswith(word)]
    return matches[0] if word and len(matches) == 1 else word


def _keyword_line(line: bytes) -> tuple[str, dict[str, str]]:
    first, *fields = _FIELD.findall(decoded(line)) or [""]
    keyword = _in_full(first, _PARAMETERS)
    known = _PARAMETERS.get(keyword, "").split()
    pairs = (field.partition("=") for field in fields if field.strip())
    return keyword, {_in_full(name, known): value.strip() for name, _, value in pairs}


def _with_includes(source: Source, seen: set[Path]) -> bytes:
    """Return the text without comments, and with other files in the place of *INCLUDE."""

    def expand(line: re.Match[bytes]) -> bytes:
        keyword, options = _keyword_line(line[1] + line[2])
        is_include = keyword == "INCLUDE" and "INPUT" in options
        return _included(source, options["INPUT"], seen) if is_include else line[0]

    text = re.sub(rb"\n[ \t]*\*\*[^\n]*", b"", b"\n" + source.data)
    return re.sub(rb"\n[ \t]*\*([^,\n]*,)\s*([^\n*][^\n]*)", expand, text)


def _included(source: Source, name: str, seen: set[Path]) -> bytes:
    name = name.strip('"')
    path = source.path.parent / name
    path = path if path.exists() or not Path(name).exists() else Path(name)
    if path.resolve() in seen:
        raise ValueError(f"it includes {name} twice, or within itself. Include each file once.")
    seen.add(path.resolve())
    return _with_includes(Source(path), seen)
