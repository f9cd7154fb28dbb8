"""A distributed mesh with its groups of facets and cells."""

from collections.abc import Callable, Mapping, Sequence

import dolfinx
import numpy as np
from dolfinx.io.gmsh import PhysicalGroup

from dolfinx_el.arrays import IntArray
from dolfinx_el.geometry.exchange import Exchange
from dolfinx_el.parallel import anywhere

_KINDS = {1: "facet", 2: "cell"}


class MeshData:
    """What `read_mesh` returns.

    A group is picked by its name, by its number, or by its number as a string.

    Attributes:
        mesh: The mesh, with ghost cells across shared facets.
        cell_tags: The group number of each cell that has one.
        facet_tags: The group number of each facet that has one. MeshTags hold one value per
            entity, here the lowest: where groups overlap, use `facets` and `cells`.
        physical_groups: The dimension and number of each named group.
    """

    def __init__(
        self,
        source: str,
        mesh: dolfinx.mesh.Mesh,
        layers: Mapping[int, Sequence[dolfinx.mesh.MeshTags]],
        numbers: Mapping[int, Sequence[int]],
        names: Mapping[tuple[int, int], str],
    ) -> None:
        """Collect the parts.

        Args:
            source: The file's name, for messages.
            mesh: The mesh.
            layers: By dimension, tags with each entity's first group, its second, and so on.
            numbers: By dimension, the groups that have a member on some rank.
            names: The name of each (dimension, number) that has one.
        """
        self.mesh = mesh
        self.facet_tags = layers[1][0]
        self.cell_tags = layers[2][0]
        self.physical_groups = {name: PhysicalGroup(*key) for key, name in sorted(names.items())}
        self._source = source
        self._layers = layers
        self._numbers = numbers
        self._names = names

    def facets(self, *groups: str | int) -> IntArray:
        """Return the sorted local facets, ghosts included, that are in any of the groups."""
        return self._find(1, groups)

    def cells(self, *groups: str | int) -> IntArray:
        """Return the sorted local cells, ghosts included, that are in any of the groups."""
        return self._find(2, groups)

    def boundary(self, *groups: str | int) -> IntArray:
        """Return those of `facets(*groups)` that lie on the boundary. Collective.

        Raises:
            ValueError: If the groups hold interior facets only.
        """
        facets = self.facets(*groups)
        topology = self.mesh.topology
        owned = dolfinx.mesh.exterior_facet_indices(topology)
        facets = facets[Exchange(self.mesh.comm, topology.index_map(1)).mark(owned)[facets]]
        if not anywhere(self.mesh.comm, len(facets)):
            raise ValueError(
                f"{self._source} has no boundary facet in {', '.join(map(repr, groups))}, only "
                f"interior ones. Pick another group. {self._listing(1)}"
            )
        return facets

    def transferred(
        self,
        mesh: dolfinx.mesh.Mesh,
        transfer: Callable[[dolfinx.mesh.MeshTags], dolfinx.mesh.MeshTags],
    ) -> "MeshData":
        """Return the same groups on another mesh, such as a refinement of this one.

        Args:
            mesh: The other mesh.
            transfer: Carries tags of facets or of cells to it. Groups that overlap take several
                sets of tags, and it is called for each, in the same order on all ranks.
        """
        layers = {dim: list(map(transfer, own)) for dim, own in self._layers.items()}
        for dim, own in layers.items():
            own[0].name = self._layers[dim][0].name
        return MeshData(self._source, mesh, layers, self._numbers, self._names)

    def _find(self, dim: int, groups: Sequence[str | int]) -> IntArray:
        if not groups:
            raise ValueError(f"Name at least one group of {self._source}. {self._listing(dim)}")
        numbers = [number for group in groups for number in self._look_up(dim, group)]
        found = [tags.indices[np.isin(tags.values, numbers)] for tags in self._layers[dim]]
        return np.unique(np.concatenate(found))

    def _look_up(self, dim: int, group: str | int) -> list[int]:
        """Return the numbers that a group stands for. A group named "3" wins over number 3."""
        if not isinstance(group, str | int | np.integer):
            raise TypeError(
                f"A group is a name or a number, not {group!r}. Pass several groups as separate "
                "arguments."
            )
        known = self._numbers[dim]
        named = [number for number in known if self._names.get((dim, number)) == group]
        if numbers := named or [number for number in known if str(number) == str(group)]:
            return numbers
        raise ValueError(
            f"{self._source} has no {_KINDS[dim]} group {group!r}. {self._listing(dim)}"
        )

    def _listing(self, dim: int) -> str:
        names = {number: self._names.get((dim, number)) for number in self._numbers[dim]}
        if known := [f"{name!r} ({n})" if name else str(n) for n, name in names.items()]:
            return f"Its {_KINDS[dim]} groups are: {', '.join(known)}."
        return (
            f"It has no {_KINDS[dim]} groups: add physical groups to it, or select by position "
            "with a marker function of x."
        )
