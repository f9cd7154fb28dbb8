"""Abaqus input files of one part: nodes, elements, element sets and surfaces."""

import itertools
import re
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.meshes.contents import Block, Contents, Numbering
from dolfinx_el.meshes.formats.abaqus_syntax import Card, normalised, read_cards
from dolfinx_el.meshes.messages import (
    damaged,
    high_order_error,
    left_out,
    unsupported,
    volume_mesh_error,
)
from dolfinx_el.meshes.number_tables import as_integers, padded, parse, parse_lines
from dolfinx_el.meshes.source import Source

_PLANE = r"(?:CP[SE]G?|CG?AX|[DA]C(?:2D|AX)E?|COH(?:2D|AX)|(?:SF)?M3D|R3D|D?S|STRI)"
_SHAPES = {
    "vertex": r"MASS|ROTARYI|HEATCAP|SPRING.|DASHPOT.|CONN[23]D2",  # These are not cells.
    "line": r"T[23]D[23]\D*|(?:B|PIPE)[23][123]\D*|RB?[23]D2|RAX2|[DA]C1D[23]|[SM]AX[12]",
    "triangle": _PLANE + r"[36]\D*|STRI65",
    "quad": _PLANE + r"[489].*",
}
_SIDES = {"S1": [0, 1], "S2": [1, 2], "S3": [2, 0], "E1": [0, 1], "E2": [1, 2], "E3": [2, 0]}


# Whether a set is the assembly's rather than the part's, and its name as Abaqus compares it.
type _Key = tuple[bool, str]


class _Set(NamedTuple):
    """A set's name as it was first spelt, and its members' indices among all elements or nodes."""

    name: str
    members: IntArray = np.empty(0, np.int64)


def read_abaqus(source: Source) -> Contents:
    """Read a flat input file, or one with a single instance of a part."""
    contents = Contents()
    cards, instance = _one_part(list(read_cards(source, contents)))
    model = _Model(cards, instance.options.get("NAME", "") if instance else "")
    contents.points = _placed(model.points, instance)
    contents.blocks = list(model.blocks)
    model.add_groups(contents)
    if not source.data.rpartition(b"\n")[2].strip().startswith(b"*"):
        contents.warnings += source.unended_line()
    return contents


def _one_part(cards: list[Card]) -> tuple[list[Card], Card | None]:
    """Return the cards that describe the mesh, and its *INSTANCE if it has one."""
    instances = [card for card in cards if card.keyword == "INSTANCE"]
    parts = [card.key("NAME") for card in cards if card.keyword == "PART"]
    if len(instances or parts) > 1:
        raise ValueError(
            f"it is an Abaqus assembly of {len(instances or parts)} parts, whose nodes are not "
            "joined. Merge them into one part (Instance > Merge/Cut), and write it again."
        )
    if not parts:
        return cards, None
    wanted = instances[0].key("PART") if instances else parts[0]
    kept, inside = [], None
    for card in cards:
        if card.keyword in ("PART", "INSTANCE"):
            inside = wanted if card.keyword == "INSTANCE" else card.key("NAME")
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            inside = None
        elif inside == wanted:
            kept.append(card)
        elif inside is None and card.keyword == "ELEMENT" and _shape(card) != "vertex":
            raise ValueError("it has elements outside its part. Merge them into that part.")
        elif inside is None and card.keyword not in ("NODE", "ELEMENT"):  # Skip reference points.
            kept.append(card._replace(in_assembly=True))
    return kept, instances[0] if instances else None


def _placed(points: FloatArray, instance: Card | None) -> FloatArray:
    """Shift the part, and then turn it about an axis, as its instance asks."""
    if instance is None or not (motion := _numbers(instance, "instance")).size:
        return points
    if len(motion) <= 3:
        return points + np.pad(motion, (0, 3 - len(motion)))
    if len(motion) != 10 or not 0 < np.linalg.norm(axis := motion[6:9] - motion[3:6]) < np.inf:
        raise damaged("the position of its instance is not a shift and a rotation")
    turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * motion[9], degrees=True)
    return turn.apply(points + motion[:3] - motion[3:6]) + motion[3:6]


def _shape(card: Card) -> str:
    kind = card.key("TYPE")
    for shape, pattern in _SHAPES.items():
        if re.fullmatch(pattern, kind):
            return shape
    if re.match(r"[DAF]?C3D|SC\d|COH3D", kind):
        raise volume_mesh_error(kind)
    raise unsupported(f"has Abaqus elements of type {kind!r}, which is not supported")


class _Model:
    """A part's nodes and elements, and the sets and surfaces that are defined on them."""

    def __init__(self, cards: list[Card], instance: str) -> None:
        self._cards = cards
        self._instance = instance
        nodes: list[np.ndarray] = [_node_table(card) for card in cards if card.keyword == "NODE"]
        if not nodes:
            raise unsupported("has no *NODE, as an Abaqus mesh has")
        elements = [card for card in cards if card.keyword == "ELEMENT"]
        tables: list[np.ndarray] = [_element_table(card) for card in elements]
        self._numbering = {}
        self._starts = {}
        for kind, what, parts in [("NSET", "node", nodes), ("ELSET", "element", tables)]:
            ids = np.concatenate([np.empty(0, np.int64), *(part[:, 0] for part in parts)])
            self._numbering[kind] = Numbering(as_integers(ids, f"{what}s"), what)
            self._starts[kind] = np.cumsum([0, *map(len, parts)])  # each card's first index
        self._sets: dict[str, dict[_Key, _Set]] = {"NSET": {}, "ELSET": {}}
        self.points = np.vstack(nodes)[:, 1:]
        self.blocks = [
            Block(_shape(card), self._numbering["NSET"].find(table[:, 1:]))
            for card, table in zip(elements, tables, strict=True)
        ]
        self._put_ends_first()

    def add_groups(self, contents: Contents) -> None:
        """Number the sets from 1: those of *ELSET, those named by *ELEMENT, then the surfaces."""
        surfaces = self._read_sets()
        sets = self._sets["ELSET"]
        listed = [(c.in_assembly, c.key("ELSET")) for c in self._cards if c.keyword == "ELSET"]
        keys = dict.fromkeys([*listed, *sets])
        groups = [(key, sets[key].name, self._elements(sets[key].members)) for key in keys]
        groups += [(key, name, lines) for key, name, lines in surfaces if lines is not None]

        assembly_names = {name for (in_assembly, name), _, _ in groups if in_assembly}
        nodes_of: dict[_Key, list[IntArray]] = {}
        for number, (key, name, blocks) in enumerate(groups, start=1):
            if not key[0] and key[1] in assembly_names:  # Tell the part's set from the assembly's.
                name = self._instance.strip('"') + f".{name}"
            for block in blocks:
                contents.blocks.append(block.in_group(number))
                contents.names[block.dim, number] = name
                nodes_of.setdefault(key, []).append(block.nodes.ravel())

        unread = [name for _, name, lines in surfaces if lines is None]
        remedy = "List them as elements and sides, as in 7, S2."
        contents.warnings += left_out("surfaces", unread, remedy)
        # Nothing is lost with a set of all nodes, or of just those of the group of the same name.
        lost = [
            nodes.name
            for key, nodes in self._sets["NSET"].items()
            if 0 < len(nodes.members) < len(self.points)
            and not np.array_equal(nodes.members, np.unique(np.hstack(nodes_of.get(key, [-1]))))
        ]
        contents.warnings += left_out("node sets", lost, "Define a surface for each boundary.")

    def _read_sets(self) -> list[tuple[_Key, str, list[Block] | None]]:
        """Fill the sets in the cards' order, and return each surface's key, name and lines."""
        surfaces = []
        spans = {kind: itertools.pairwise(starts) for kind, starts in self._starts.items()}
        for card in self._cards:
            if kind := {"NODE": "NSET", "ELEMENT": "ELSET"}.get(card.keyword):
                self._add(card, kind, np.arange(*next(spans[kind])))
            elif card.keyword in self._sets:
                self._add(card, card.keyword, self._members(card))
            elif card.keyword == "SURFACE":
                name = card.options.get("NAME", "").strip('"')
                surfaces.append(((card.in_assembly, card.key("NAME")), name, self._surface(card)))
        return surfaces

    def _put_ends_first(self) -> None:
        """Abaqus puts the middle node of a line second, and meshio writes it last."""
        is_corner = np.zeros(len(self.points), bool)
        for block in self.blocks:
            is_corner[block.nodes[:, :3]] |= block.dim == 2
        for block in self.blocks:
            if block.dim == 1 and block.nodes.shape[1] == 3:
                swap = ~is_corner[block.nodes[:, 1]]
                block.nodes[swap] = block.nodes[swap][:, [0, 2, 1]]

    def _add(self, card: Card, kind: str, members: IntArray) -> None:
        if name := card.options.get(kind):
            key = card.in_assembly, card.key(kind)
            known = self._sets[kind].get(key, _Set(name.strip('"')))
            self._sets[kind][key] = _Set(known.name, np.union1d(known.members, members))
        elif card.keyword == kind:
            raise damaged(f"an *{kind} has no name")

    def _members(self, card: Card) -> IntArray:
        """Return the indices that an *NSET or *ELSET lists, by number, range or set."""
        kind, numbering = card.keyword, self._numbering[card.keyword]
        found: list[IntArray] = [np.empty(0, np.int64)]
        if kind == "NSET" and "ELSET" in card.options:
            elements = self._elements(self._look_up(card, "ELSET", card.options["ELSET"]))
            found += [block.nodes.ravel() for block in elements]
        elif re.search(rb"[^\d\s,]", card.data):
            found += [self._look_up(card, kind, word) for row in card.rows() for word in row]
        elif card.in_assembly and "INSTANCE" not in card.options:
            pass  # The assembly's own nodes and elements are reference points and connectors.
        elif "GENERATE" in card.options:
            for line in card.data.splitlines():
                if row := parse(line.replace(b",", b" "), "sets", np.int64).tolist():
                    if len(row) not in (2, 3) or row[1] < row[0] or min(row[2:], default=1) < 1:
                        raise damaged("a set is not generated from a start, an end and a step")
                    found.append(numbering.between(*[*row, 1][:3]))
        else:
            found.append(numbering.find(_numbers(card, "sets", np.int64)))
        return np.concatenate(found)

    def _look_up(self, card: Card, kind: str, word: str) -> IntArray:
        """Return what a number or a set's name stands for, with or without the instance's name."""
        key = normalised(word).removeprefix(f"{normalised(self._instance)}.")
        if re.fullmatch(r"[0-9]{1,18}", key):
            return self._numbering[kind].find(np.array([int(key)]))
        outer = card.in_assembly and key == normalised(word) and "INSTANCE" not in card.options
        if known := self._sets[kind].get((outer, key)) or self._sets[kind].get((not outer, key)):
            return known.members
        raise damaged(f"it uses the set {word[:80]!r} before it defines it")

    def _elements(self, members: IntArray) -> list[Block]:
        """Return the elements that have these sorted indices."""
        starts = self._starts["ELSET"]
        cuts = members.searchsorted(starts)
        found = []
        for i in np.flatnonzero(np.diff(cuts)):
            rows = members[cuts[i] : cuts[i + 1]] - starts[i]
            found.append(Block(self.blocks[i].type, self.blocks[i].nodes[rows]))
        return found

    def _surface(self, card: Card) -> list[Block] | None:
        """Return the lines of a surface, or None unless it lists elements and their sides."""
        if not "ELEMENT".startswith(card.key("TYPE")) or {"COMBINE", "CROP"} & set(card.options):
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


def _node_table(card: Card) -> FloatArray:
    """Return rows of a number and three coordinates. Those that are not given are zero."""
    if re.search(rb"[\d.][ \t]+[-+\d.]", card.data):
        raise damaged("the numbers of its nodes are not set apart by commas")
    text = re.sub(rb",(?=[ \t]*,)", b",0", card.data).replace(b",", b" ")
    return padded(*parse_lines(text, "nodes"), width=4)


def _numbers(card: Card, what: str, dtype: type = np.float64) -> np.ndarray:
    return parse(card.data.replace(b",", b" "), what, dtype)


def _element_table(card: Card) -> IntArray:
    """Return rows of an element's number and its nodes' numbers."""
    values, lengths = parse_lines(card.data.replace(b",", b" "), "elements", np.int64)
    shape = _shape(card)
    width = int(lengths[:1].sum())
    if shape in ("triangle", "quad"):  # A row may span several lines, so go by the type.
        width = 1 + int(re.findall(r"(?<!\d)\d(?!D)", card.key("TYPE") + " 3")[0])
        if lengths[:1].sum() > max(width, 9):  # Gmsh lists nine nodes or more under a linear type.
            raise high_order_error("Abaqus")
    width = max(width, 3 if shape == "line" else 2)
    if len(values) % width:
        raise damaged(f"an element of type {card.options['TYPE']} lacks nodes")
    return values.reshape(-1, width)
