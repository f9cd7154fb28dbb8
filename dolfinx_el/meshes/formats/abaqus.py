"""Abaqus input files of one part: nodes, elements, element sets and surfaces."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.meshes.contents import AS_GMSH, Block, Contents, Numbering, damaged, volume_mesh
from dolfinx_el.meshes.number_tables import parse, whole
from dolfinx_el.meshes.source import Source, decoded

_PLANE = r"(?:CP[SE]G?|CG?AX|[DA]C(?:2D|AX)E?|COH(?:2D|AX)|(?:SF)?M3D|R3D|D?S|STRI)"
_SHAPES = {
    "vertex": r"MASS|ROTARYI|HEATCAP|SPRING.|DASHPOT.|CONN[23]D2",  # no part of the mesh
    "line": r"T[23]D[23]\D*|(?:B|PIPE)[23][123]\D*|RB?[23]D2|RAX2|[DA]C1D[23]|[SM]AX[12]",
    "triangle": _PLANE + r"[36]\D*|STRI65",
    "quad": _PLANE + r"[489].*",
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_SIDES = {"S1": [0, 1], "S2": [1, 2], "S3": [2, 0], "E1": [0, 1], "E2": [1, 2], "E3": [2, 0]}


class _Card(NamedTuple):
    """A keyword, its parameters and its data. `outer` cards stand outside the part."""

    keyword: str
    options: dict[str, str]
    data: bytes
    outer: bool = False

    def rows(self) -> list[list[str]]:
        lines = filter(str.strip, decoded(self.data).splitlines())
        return [[word.strip().strip('"') for word in line.split(",")] for line in lines]

    def numbers(self, what: str, dtype: type = np.float64) -> np.ndarray:
        return parse(self.data.replace(b",", b" "), what, dtype)

    def first_width(self) -> int:
        """Return how many numbers the first row of data has."""
        row = re.search(rb"\S[^\n]*", self.data)
        return len(row[0].replace(b",", b" ").split()) if row else 0


@dataclass
class _Set:
    """A name as it was first spelt, and places in the list of all elements or all nodes."""

    name: str
    members: IntArray = field(default_factory=lambda: np.empty(0, np.int64))


def read_abaqus(source: Source) -> Contents:
    """Read a flat input file, or one with a single instance of a part."""
    cards, instance = _one_part(list(_cards(source, {source.path.resolve()})))
    model = _Model(cards, instance.options.get("NAME", "") if instance else "")
    contents = Contents(_placed(model.points, instance), list(model.blocks))
    model.add_groups(contents)
    if source.ends_in_mid_line() and not source.data.rpartition(b"\n")[2].startswith(b"*"):
        contents.doubts.append(
            "its last line is not ended, so it may be cut off. If it is whole, end that line."
        )
    return contents


def _cards(source: Source, seen: set[Path]) -> Iterator[_Card]:
    text = _with_includes(source, seen)
    for card in re.split(rb"\n[ \t]*\*", text)[1:]:
        line, _, data = card.partition(b"\n")
        while line.rstrip().endswith(b",") and re.match(rb"[^\n=]*=", data):
            more, _, data = data.partition(b"\n")
            line += more
        keyword, *pairs = re.findall(r'(?:"[^"]*"|[^,])+', decoded(line)) or [""]
        options = {
            key.strip().upper(): value.strip().strip('"')
            for key, _, value in (pair.partition("=") for pair in pairs)
        }
        keyword = " ".join(keyword.upper().split())
        if keyword in ("NODE", "ELEMENT") and "INPUT" in options:
            data = _included(source, options["INPUT"], seen)
        if (keyword in _GENERATORS and data.strip()) or options.get("SYSTEM", "R").upper() != "R":
            raise ValueError(
                f"it makes or moves nodes or elements with Abaqus's *{keyword}, which is not "
                "supported. Import it into Abaqus/CAE, and write the input file again."
            )
        yield _Card(keyword, options, data)


def _with_includes(source: Source, seen: set[Path]) -> bytes:
    """Return the text without comments, and with other files in the place of *INCLUDE."""
    return re.sub(
        rb"(?i)\n\*INCLUDE[ \t]*,[^=\n]*=([^\n]*)",
        lambda found: _included(source, decoded(found[1]).strip().strip('"'), seen),
        re.sub(rb"\n\*\*[^\n]*", b"", b"\n" + source.data),
    )


def _included(source: Source, name: str, seen: set[Path]) -> bytes:
    path = source.path.parent / name
    path = path if path.exists() or not Path(name).exists() else Path(name)
    if path.resolve() in seen:
        raise ValueError(f"it includes {name} twice, or within itself. Include each file once.")
    seen.add(path.resolve())
    return _with_includes(Source(path), seen)


def _one_part(cards: list[_Card]) -> tuple[list[_Card], _Card | None]:
    """Return the cards that describe the mesh, and its *INSTANCE if it has one."""
    instances = [card for card in cards if card.keyword == "INSTANCE"]
    parts = [card.options.get("NAME", "").upper() for card in cards if card.keyword == "PART"]
    if len(instances or parts) > 1:
        raise ValueError(
            f"it is an Abaqus assembly of {len(instances or parts)} parts, whose nodes are not "
            "joined. Merge them into one part (Instance > Merge/Cut), and write it again."
        )
    if not parts:
        return cards, None
    wanted = instances[0].options.get("PART", "").upper() if instances else parts[0]
    kept, inside = [], None
    for card in cards:
        if card.keyword in ("PART", "INSTANCE"):
            inside = wanted if card.keyword == "INSTANCE" else card.options.get("NAME", "").upper()
        elif card.keyword in ("END PART", "END INSTANCE"):
            inside = None
        elif inside == wanted:
            kept.append(card)
        elif inside is None and card.keyword == "ELEMENT" and _shape(card) != "vertex":
            raise ValueError("it has elements outside its part. Merge them into that part.")
        elif inside is None and card.keyword not in ("NODE", "ELEMENT"):  # reference points
            kept.append(card._replace(outer=True))
    return kept, instances[0] if instances else None


def _placed(points: FloatArray, instance: _Card | None) -> FloatArray:
    """Shift the part, and then turn it about an axis, as its instance asks."""
    if instance is None or not (motion := instance.numbers("instance")).size:
        return points
    if len(motion) <= 3:
        return points + np.pad(motion, (0, 3 - len(motion)))
    if len(motion) != 10 or not 0 < np.linalg.norm(axis := motion[6:9] - motion[3:6]) < np.inf:
        raise damaged("the position of its instance is not a shift and a rotation")
    turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * motion[9], degrees=True)
    return turn.apply(points + motion[:3] - motion[3:6]) + motion[3:6]


def _shape(card: _Card) -> str:
    kind = card.options.get("TYPE", "").upper()
    for shape, pattern in _SHAPES.items():
        if re.fullmatch(pattern, kind):
            return shape
    if re.match(r"[DAF]?C3D|SC\d|COH3D", kind):
        raise volume_mesh(kind)
    raise ValueError(f"it has Abaqus elements of type {kind!r}, which is not supported. {AS_GMSH}")


class _Model:
    """The nodes and elements of some cards, and the groups that other cards make of them."""

    def __init__(self, cards: list[_Card], instance: str) -> None:
        self._cards, self._instance = cards, instance
        nodes = [card for card in cards if card.keyword == "NODE"]
        if not nodes:
            raise ValueError(f"it has no *NODE, as an Abaqus mesh has. {AS_GMSH}")
        node_tables = [_node_table(card) for card in nodes]
        table = np.vstack(node_tables)
        self.points = table[:, 1:]
        self._numbering = {"NSET": Numbering(whole(table[:, 0], "nodes"))}
        self._sets: dict[str, dict[tuple[bool, str], _Set]] = {"NSET": {}, "ELSET": {}}

        elements = [card for card in cards if card.keyword == "ELEMENT"]
        tables = [_element_table(card) for card in elements]
        ids = np.concatenate([np.empty(0, np.int64), *(table[:, 0] for table in tables)])
        self._numbering["ELSET"] = Numbering(ids, "element")
        self._starts = {  # where each card's rows begin
            "NODE": np.cumsum([0, *map(len, node_tables)]),
            "ELEMENT": np.cumsum([0, *map(len, tables)]),
        }
        self.blocks = [
            Block(_shape(card), self._numbering["NSET"].find(table[:, 1:]))
            for card, table in zip(elements, tables, strict=True)
        ]
        self._put_ends_first()

    def add_groups(self, contents: Contents) -> None:
        """Number the sets from 1: those of *ELSET, those named by *ELEMENT, then the surfaces."""
        surfaces, unread = [], []
        spans = {keyword: itertools.pairwise(starts) for keyword, starts in self._starts.items()}
        for card in self._cards:
            if card.keyword in spans:
                kind = "NSET" if card.keyword == "NODE" else "ELSET"
                self._add(card, kind, np.arange(*next(spans[card.keyword])))
            elif card.keyword in self._sets:
                self._add(card, card.keyword, self._members(card))
            elif card.keyword == "SURFACE":
                name, lines = card.options.get("NAME", ""), self._surface(card)
                if lines is None:
                    unread.append(name)
                else:
                    surfaces.append(((card.outer, name.upper()), name, lines))

        listed = {
            (card.outer, card.options.get("ELSET", "").upper()): None
            for card in self._cards
            if card.keyword == "ELSET"
        }
        sets = self._sets["ELSET"]
        groups = [
            (key, sets[key].name, self._elements(sets[key].members))
            for key in listed | sets
            if key in sets
        ]
        outer = {key[1] for key, _, _ in groups + surfaces if key[0]}
        nodes_of: dict[tuple[bool, str], list[IntArray]] = {}
        for number, (key, name, blocks) in enumerate(groups + surfaces, start=1):
            if not key[0] and key[1] in outer:  # the assembly has another of this name
                name = f"{self._instance}.{name}"
            for block in blocks:
                contents.blocks.append(block.in_group(number))
                contents.names[block.dim, number] = name
                nodes_of.setdefault(key, []).append(block.nodes.ravel())

        if unread:
            contents.leave_out("surfaces", unread, "List them as elements and sides, as in 7, S2.")
        if lost := [
            nodes.name
            for key, nodes in self._sets["NSET"].items()
            if 0 < len(nodes.members) < len(self.points)
            and not np.array_equal(nodes.members, np.unique(np.hstack(nodes_of.get(key, [-1]))))
        ]:
            contents.leave_out("node sets", lost, "Define a surface for each boundary.")

    def _put_ends_first(self) -> None:
        """Abaqus puts the middle node of a line second, and meshio writes it last."""
        is_corner = np.zeros(len(self.points), bool)
        for block in self.blocks:
            is_corner[block.nodes[:, :3]] |= block.dim == 2
        for block in self.blocks:
            if block.dim == 1 and block.nodes.shape[1] == 3:
                swap = ~is_corner[block.nodes[:, 1]]
                block.nodes[swap] = block.nodes[swap][:, [0, 2, 1]]

    def _add(self, card: _Card, kind: str, members: IntArray) -> None:
        if name := card.options.get(kind):
            known = self._sets[kind].setdefault((card.outer, name.upper()), _Set(name))
            known.members = np.union1d(known.members, members)

    def _members(self, card: _Card) -> IntArray:
        kind, numbering = card.keyword, self._numbering[card.keyword]
        found: list[IntArray] = [np.empty(0, np.int64)]
        if kind == "NSET" and "ELSET" in card.options:
            elements = self._elements(self._look_up(card, "ELSET", card.options["ELSET"]))
            found += [block.nodes.ravel() for block in elements]
        elif re.search(rb"[^\d\s,]", card.data):
            found += [
                self._look_up(card, kind, word) for row in card.rows() for word in row if word
            ]
        elif card.outer and "INSTANCE" not in card.options:
            pass  # reference points and connectors
        elif "GENERATE" in card.options:
            for line in card.data.splitlines():
                if row := parse(line.replace(b",", b" "), "sets", np.int64).tolist():
                    if len(row) not in (2, 3) or 0 in row[2:]:
                        raise damaged("a set is not generated from a start, an end and a step")
                    found.append(numbering.between(*[*row, 1][:3]))
        else:
            found.append(numbering.find(card.numbers("sets", np.int64)))
        return np.concatenate(found)

    def _look_up(self, card: _Card, kind: str, word: str) -> IntArray:
        """Return what a number or a set's name stands for, with or without the instance's name."""
        key = word.upper().removeprefix(f"{self._instance.upper()}.")
        if re.fullmatch(r"[0-9]{1,18}", key):
            return self._numbering[kind].find(np.array([int(key)]))
        outer = card.outer and key == word.upper() and "INSTANCE" not in card.options
        if known := self._sets[kind].get((outer, key)) or self._sets[kind].get((not outer, key)):
            return known.members
        raise damaged(f"it uses the set {word[:80]!r} before it defines it")

    def _elements(self, members: IntArray) -> list[Block]:
        """Return elements by their sorted places."""
        starts = self._starts["ELEMENT"]
        cuts = members.searchsorted(starts)
        return [
            Block(
                self.blocks[i].type,
                self.blocks[i].nodes[members[cuts[i] : cuts[i + 1]] - starts[i]],
            )
            for i in np.flatnonzero(np.diff(cuts))
        ]

    def _surface(self, card: _Card) -> list[Block] | None:
        """Return the lines of a surface, or None unless it lists elements and their sides."""
        if card.options.get("TYPE", "ELEMENT").upper() != "ELEMENT" or "COMBINE" in card.options:
            return None
        by_side: dict[str, list[IntArray]] = {}
        for word, side, *_ in ([*row, ""] for row in card.rows()):
            if side.upper() not in _SIDES:
                return None
            by_side.setdefault(side.upper(), []).append(self._look_up(card, "ELSET", word))
        lines = []
        for side, members in by_side.items():
            for block in self._elements(np.unique(np.concatenate(members))):
                if block.dim != 2:
                    return None
                lines.append(Block("line", block.nodes[:, _SIDES[side]]))
        return lines


def _node_table(card: _Card) -> FloatArray:
    """Return rows of a number and three coordinates. Those that are not given are zero."""
    values, width = card.numbers("nodes"), card.first_width()
    commas = card.data.count(b",")
    if width > 2 and len(values) % width == 0 and commas == len(values) // width * (width - 1):
        table = values.reshape(-1, width)[:, :4]
        return np.pad(table, [(0, 0), (0, 4 - table.shape[1])])
    rows = [[word or "0" for word in [*row, "", "", ""][:4]] for row in card.rows()]
    values = parse(" ".join(word for row in rows for word in row).encode(), "nodes")
    if len(values) != 4 * len(rows):
        raise damaged("the numbers of its nodes are not set apart by commas")
    return values.reshape(-1, 4)


def _element_table(card: _Card) -> IntArray:
    """Return rows of a number and nodes."""
    values, width = card.numbers("elements", np.int64), card.first_width()
    shape = _shape(card)
    if shape in ("triangle", "quad"):  # their rows may run over several lines
        width = 1 + int(re.findall(r"(?<!\d)\d(?!D)", card.options["TYPE"].upper() + " 3")[0])
    width = max(width, 3 if shape == "line" else 2)
    if len(values) % width:
        raise damaged(f"an element of type {card.options['TYPE']} lacks nodes")
    return values.reshape(-1, width)
