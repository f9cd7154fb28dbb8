"""Gmsh's .msh files: versions 1 to 4.1, text or binary, whole or partitioned.

Versions 1 and 2 give each element its group, and repeat an element that has several. Later ones
give each element its geometrical entity, and list the groups of each entity.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.meshes.contents import Block, Contents, Numbering
from dolfinx_el.meshes.messages import damaged, left_out, volume_mesh_error
from dolfinx_el.meshes.number_tables import TableReader, parse
from dolfinx_el.meshes.source import Source, decoded

# For each shape, Gmsh's numbers for its types and their numbers of nodes.
_SHAPES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    "triangle": {2: 3, 9: 6, 21: 10, 23: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66},
    "incomplete triangle": {20: 9, 22: 12, 24: 15, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20, 47: 49, 48: 64}
    | {49: 81, 50: 100, 51: 121, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
}
_VOLUMES = {*range(4, 8), *range(11, 15), 17, 18, 19, *range(29, 34), *range(71, 84)}
_VOLUMES |= {*range(90, 133), 137}
_INT = ("int", 1)
_KEY = ("key", 1)
_XYZ = ("real", 3)
# The sections that are read, and those that hold neither cells nor groups.
_SECTIONS = (
    "MeshFormat|PhysicalNames|(Partitioned)?Entities|NOD|ELM|(Parametric)?Nodes|(Ghost)?Elements|"
    "Periodic(Nodes)?|Parametrizations|(Element|Node|ElementNode)Data|InterpolationScheme|Comments?"
)
_SPLIT = "Save the mesh in one file, without Mesh.PartitionSplitMeshFiles."

# Elements of one type: Gmsh's type, their node numbers, and each one's group or entity.
type _Run = tuple[int, IntArray, IntArray]


def read_gmsh(source: Source) -> Contents:
    """Read a Gmsh file."""
    file = _File(source.data)
    numbers, points = map(np.concatenate, zip(*file.nodes(), strict=True))
    numbering = Numbering(numbers.ravel())
    groups = file.groups_of_entities()
    by_type = defaultdict(list)
    for kind, nodes, labels in file.elements():
        by_type[kind].append((numbering.find(nodes), labels))

    contents = Contents(points, [], file.names())
    for kind, runs in by_type.items():
        nodes, labels = map(np.concatenate, zip(*runs, strict=True))
        block = Block(_element(kind)[0], nodes)
        if groups is None:
            contents.blocks += block.tagged(labels, labels > 0)
            continue
        contents.blocks.append(block)
        order = np.argsort(labels, kind="stable")
        entities, starts = np.unique(labels[order], return_index=True)
        for entity, members in zip(entities.tolist(), np.split(order, starts)[1:], strict=True):
            contents.blocks += [block.in_group(n, members) for n in groups[block.dim, entity]]
    unknown = [f"${name}" for name in file.sections if not re.fullmatch(_SECTIONS, name)]
    contents.warnings += left_out("unknown sections", unknown, "Save the mesh from Gmsh again.")
    if len(file.partitions_seen) == 1:
        if len(file.partitions_listed) > 1:
            raise ValueError(f"it holds one part of a partitioned mesh. {_SPLIT}")
        if file.version < 4:
            contents.warnings.append(
                f"all its triangles lie in one partition, so the others may be missing. {_SPLIT}"
            )
    return contents


def _element(kind: int) -> tuple[str, int]:
    """Return the shape and the number of nodes of an element type."""
    for shape, counts in _SHAPES.items():
        if kind in counts:
            return shape, counts[kind]
    if kind in _VOLUMES:
        raise volume_mesh_error(f"Gmsh's element type {kind}")
    raise ValueError(
        f"it holds elements of type {kind}, which are not Gmsh's points, lines or triangles. Mesh "
        "it again with triangles."
    )


class _File:
    """The sections of a file, and the layout of their numbers.

    Attributes:
        sections: Where the bodies of the sections lie, by name.
        version: The format's version.
        partitions_listed: The partitions that should have triangles, once the groups are read.
        partitions_seen: The partitions that do have triangles, once the elements are read.
    """

    def __init__(self, data: bytes) -> None:
        self._data = data
        self.sections = _sections(data)
        self.version = 1.0
        self._types = None
        self.partitions_listed: set[int] = set()
        self.partitions_seen: set[int] = set()
        self._partition_of_surface: dict[int, int] = {}
        if "NOD" in self.sections:
            return
        header = b"".join(data[span] for span in self.sections["MeshFormat"][:1])
        found = re.match(rb"\s*(\d(?:\.\d+)?)\s+([01])\s+([48])\s*?\n(.{4})?", header, re.DOTALL)
        if found is None:
            raise damaged("its $MeshFormat header is not a version, 0 or 1, and a size")
        self.version = float(found[1])
        if not 2 <= self.version <= 4.1:
            raise ValueError(f"it has Gmsh's format {self.version:g}. Save it as version 4.1.")
        if found[2] == b"1":
            order = ">" if found[4] == b"\0\0\0\1" else "<"
            types = {"int": "i4", "key": "i4", "size": f"i{found[3].decode()}", "real": "f8"}
            self._types = {kind: order + name for kind, name in types.items()}

    def names(self) -> dict[tuple[int, int], str]:
        """Return the groups' names. The earliest files give no dimension with them."""
        names = {}
        for span in self.sections["PhysicalNames"]:
            rows = rb"(?m)^[ \t]*(?:(\d)[ \t]+)?(\d{1,10})[ \t]+(\S.*)"
            found = re.findall(rows, self._data[span])
            if len(found) < len(re.findall(rb"\S.*", self._data[span])) - 1:
                raise damaged("a line of its $PhysicalNames is not a dimension, number and name")
            for dim, number, name in found:
                if name := name.strip().removeprefix(b'"').removesuffix(b'"'):
                    for each in [int(dim)] if dim else [1, 2]:
                        names[each, int(number)] = decoded(name)
        return names

    def nodes(self) -> Iterator[tuple[IntArray, FloatArray]]:
        """Yield node numbers, shape (nodes, 1), and coordinates, shape (nodes, 3)."""
        yield np.empty((0, 1), np.int64), np.empty((0, 3))
        for name in ("NOD", "Nodes", "ParametricNodes"):
            for count, numbers in self._open(name, "nodes", counted=self.version < 4):
                # Version 1 has no flag for parametric nodes, but they have more numbers.
                is_parametric = name == "NOD" and len(numbers) >= 6 * count
                if self.version >= 4:
                    yield from self._nodes_by_entity(numbers)
                elif self.version >= 3 or name == "ParametricNodes" or is_parametric:
                    yield from self._parametric_nodes(numbers, count)
                else:
                    ids, points = numbers.table(count, _INT, _XYZ)
                    yield ids, points

    def elements(self) -> Iterator[_Run]:
        """Yield the elements, each with its group before version 3, and else its entity."""
        name = "ELM" if self.version < 2 else "Elements"
        if not self.sections[name]:
            raise damaged(f"it has no ${name} section")
        for count, numbers in self._open(name, "elements", self.version < 4, np.int64):
            if self.version >= 4:
                yield from self._elements_by_entity(numbers)
            elif 2 <= self.version < 3:
                yield from self._elements_of_version_2(numbers, count)
            else:
                yield from self._elements_of_version_1_or_3(numbers, count)

    def groups_of_entities(self) -> dict[tuple[int, int], set[int]] | None:
        """Return the groups of each (dimension, entity), or None if elements name their groups."""
        if self.version < 3:
            return None
        groups: dict[tuple[int, int], set[int]] = defaultdict(set)
        for name in ("Entities", "PartitionedEntities"):
            is_part = name != "Entities"
            for _, numbers in self._open(name, "entities", text=self.version < 4):
                if is_part:
                    numbers.row("size", 1)
                    numbers.table(numbers.row("size", 1)[0], ("int", 2))  # Skip the ghost entities.
                for dim, count in enumerate(numbers.row("size", 4)):
                    for _ in range(count):
                        entity, own = self._entity(numbers, dim, is_part)
                        groups[dim, entity] = own
        saved_all = not any(groups.values())  # Gmsh saves every element if there are no groups.
        self.partitions_listed = {
            partition
            for surface, partition in self._partition_of_surface.items()
            if saved_all or groups[2, surface]
        }
        return groups

    def _entity(self, numbers: TableReader, dim: int, is_part: bool) -> tuple[int, set[int]]:
        """Read one geometrical entity, and return its number and its groups."""
        (entity,) = numbers.row("int", 1)
        parent_dim = dim
        if is_part:
            parent_dim, _ = numbers.row("int", 2)
            if (partitions := numbers.counted_list()) and dim == 2:
                self._partition_of_surface[entity] = partitions[0]
        if self.version >= 4:
            numbers.table(1, ("real", 6 if dim or self.version < 4.1 else 3))  # Skip its box.
        elif dim:
            numbers.counted_list()  # Skip the entities that bound it.
        groups = numbers.counted_list()
        if dim and self.version >= 4:
            numbers.counted_list()  # From version 4 on, the bounding entities come last.
        # A sign gives the entity's orientation. A cut between partitions is in no group of its own.
        return entity, {abs(group) for group in groups if parent_dim == dim}

    def _nodes_by_entity(self, numbers: TableReader) -> Iterator[tuple[IntArray, FloatArray]]:
        for dim, _, parametric, count in self._entity_blocks(numbers, "nodes"):
            parameters = ("real", dim if parametric else 0)
            if self.version < 4.1:
                ids, points, _ = numbers.table(count, _INT, _XYZ, parameters)
            else:
                (ids,) = numbers.table(count, ("size", 1))
                points, _ = numbers.table(count, _XYZ, parameters)
            yield ids, points

    def _parametric_nodes(
        self, numbers: TableReader, count: int
    ) -> Iterator[tuple[IntArray, FloatArray]]:
        """Read rows of a node, its entity and dimension, and its parametric coordinates."""
        while count > 0:
            if self.version < 3:
                dim, _ = numbers.peek(_INT, _XYZ, ("int", 2))
                rest = [_KEY, _INT, ("real", dim % 3)]
            elif numbers.peek(_INT, _XYZ, _INT) == [0]:  # This node has no entity.
                rest = [_KEY]
            else:
                _, dim = numbers.peek(_INT, _XYZ, ("int", 2))
                rest = [("key", 2), ("real", dim % 3)]
            ids, points, *_ = numbers.run(count, _INT, _XYZ, *rest)
            count -= len(ids)
            yield ids, points

    def _elements_by_entity(self, numbers: TableReader) -> Iterator[_Run]:
        integer = "int" if self.version < 4.1 else "size"
        for dim, entity, kind, count in self._entity_blocks(numbers, "elements"):
            _, nodes = numbers.table(count, (integer, 1), (integer, _element(kind)[1]))
            if dim == 2 and count and entity in self._partition_of_surface:
                self.partitions_seen.add(self._partition_of_surface[entity])
            yield kind, nodes, np.full(count, entity)

    def _elements_of_version_1_or_3(self, numbers: TableReader, count: int) -> Iterator[_Run]:
        """Read rows of a number, type, label, (entity,) length, nodes and perhaps partitions."""
        start = [_INT, _KEY, ("int", 2 if self.version < 2 else 1), _KEY]
        while count > 0:
            (length,) = numbers.peek(*start)
            _, kinds, labels, _, rest = numbers.run(count, *start, ("int", length))
            kind = int(kinds[0, 0])
            shape, width = _element(kind)
            if length < width:
                raise damaged(f"an element of type {kind} has too few nodes")
            count -= len(rest)
            self._note_partitions(shape, rest[:, width:])
            yield kind, rest[:, :width], labels[:, 0]

    def _elements_of_version_2(self, numbers: TableReader, count: int) -> Iterator[_Run]:
        """Read rows of a header, tags and nodes. In binary files, rows may share a header."""
        while count > 0:
            if self._types:
                kind, sharing, tag_count = numbers.peek(("int", 3))
                header = ("key", 3), _INT
            else:
                kind, tag_count = numbers.peek(_INT, ("int", 2))
                sharing, header = 1, (_INT, ("key", 2))
            shape, width = _element(kind)
            if sharing == 1:
                *_, tags, nodes = numbers.run(count, *header, ("int", tag_count), ("int", width))
            else:
                numbers.row("int", 3)
                _, tags, nodes = numbers.table(sharing, _INT, ("int", tag_count), ("int", width))
            count -= len(nodes)
            self._note_partitions(shape, tags[:, 2:])
            yield kind, nodes, tags[:, 0].copy() if tag_count else np.zeros(len(tags), np.int64)

    def _note_partitions(self, shape: str, columns: IntArray) -> None:
        """Take note of elements' partitions, given as a count and then the owner."""
        if "triangle" in shape and columns.shape[1] > 1:
            self.partitions_seen.update(np.unique(columns[:, 1]).tolist())

    def _entity_blocks(
        self, numbers: TableReader, what: str
    ) -> Iterator[tuple[int, int, int, int]]:
        """Yield the header of each block: dimension, entity, type or flag, and length."""
        blocks, total, *_ = numbers.row("size", 2 if self.version < 4.1 else 4)
        for _ in range(blocks):
            dim, entity, kind = numbers.row("int", 3)
            (count,) = numbers.row("size", 1)
            total -= count
            yield (entity, dim, kind, count) if self.version < 4.1 else (dim, entity, kind, count)
        if total and what == "nodes":  # A false total of elements is harmless.
            raise damaged(f"the count of its {what} is false")

    def _open(
        self,
        name: str,
        what: str,
        counted: bool = False,
        dtype: type = np.float64,
        text: bool = False,
    ) -> Iterator[tuple[int, TableReader]]:
        """Yield the numbers of each section of a name, and then check that all were read.

        A section that is `counted` starts with a line of text, whose number is yielded too.
        """
        for span in self.sections[name]:
            start, count = span.start, 0
            if counted:
                line = re.compile(rb"\s*(\d{1,18})[ \t\r]*\n").match(self._data, start, span.stop)
                if line is None:
                    raise damaged(f"the count of its {what} is missing")
                start = line.end()
                count = int(line[1])
            if self._types and not text:
                values = np.frombuffer(self._data, np.uint8)[start : span.stop]
                numbers = TableReader(what, values, self._types)
            else:
                numbers = TableReader(what, parse(self._data[start : span.stop], what, dtype))
            yield count, numbers
            if what != "entities":  # Numbers left over after the entities are harmless.
                numbers.finish()


def _sections(data: bytes) -> dict[str, list[slice]]:
    """Return where the bodies of the sections lie, by name."""
    sections = defaultdict(list)
    position = 0
    opening = re.compile(rb"\$(\w+)[ \t\r]*(?:\n|\Z)")
    while found := opening.search(data, position):
        closing = (b"$END" if found[1] in (b"NOD", b"ELM") else b"$End") + found[1]
        end = data.find(closing, found.end())
        if end < 0:
            raise damaged(f"its section ${found[1].decode()[:40]} has no end")
        sections[found[1].decode()].append(slice(found.end(), end))
        position = end + len(closing)
    return sections
