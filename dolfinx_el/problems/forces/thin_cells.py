"""The local steps that mend a first-order element's stress in thin cells and in corner cells.

A test function w d, with a continuous linear w and the short edges' direction d, has a gradient no
larger than its divergence ∂w/∂d. So the equations fix the stress's moments against all such ∂w/∂d
as well as on any mesh. Those are the constants on each *pair* of cells that share their short edge.
The other moments carry the velocity's error times the aspect ratio, and a mean removes them.

Two kinds of cell get their values by `Extrapolation` instead: a thin one whose short edge no test
function crosses, and a corner cell. Thin quadrilaterals that are cut into four are paired as two
`Halves`.
"""

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.geometry.triangulation import THIN, Triangulation, cell_of
from dolfinx_el.parallel import anywhere
from dolfinx_el.problems.forces.blend import Blend, Groups, MeanByArea
from dolfinx_el.problems.forces.crossed_cells import Caps, Crosses, Halves, find_centres
from dolfinx_el.problems.forces.extrapolation import Extrapolation


class SuspectCells:
    """The cells in which a first-order element's own stress cannot be trusted.

    Args:
        triangulation: The mesh.
        held: The sides whose velocity is given.

    Attributes:
        is_thin: Which cells are thin, or belong to a thin quadrilateral that is cut into four.
        is_corner: Which are corner cells.
    """

    def __init__(self, triangulation: Triangulation, held: IntArray) -> None:
        self._triangulation = triangulation
        self._held = held
        self._is_centre = find_centres(triangulation)
        is_crossed = self._is_centre[triangulation.cell_vertices].any(axis=1)
        self.is_thin: BoolArray = (triangulation.aspect_ratios > THIN) | is_crossed
        self.is_corner: BoolArray = np.bincount(cell_of(held), minlength=triangulation.size) > 1

    def steps(self, space: fem.FunctionSpace, cuts: IntArray) -> list[Blend | Extrapolation]:
        """Return the steps for a space's fields, which may jump across some sides."""
        triangulation = self._triangulation
        comm, areas = triangulation.comm, triangulation.areas
        is_paired, is_target = self._sort(cuts)
        steps: list[Blend | Extrapolation] = []
        if anywhere(comm, is_paired):
            shared = triangulation.cell_faces.ravel()[triangulation.shortest[is_paired]]
            pairs = Groups(np.flatnonzero(is_paired), shared, triangulation.faces, space)
            steps.append(MeanByArea(pairs, areas))
        is_centre = self._is_centre & ~triangulation.vertices.mark(triangulation.end_vertices(cuts))
        if anywhere(comm, is_centre):
            crosses = Crosses(triangulation, is_centre, space)
            steps = [Halves(crosses, areas), *steps, Caps(crosses, ~is_target)]
        if anywhere(comm, is_target):
            steps.append(Extrapolation(triangulation, is_target, cuts, space))
        return steps

    def _sort(self, cuts: IntArray) -> tuple[BoolArray, BoolArray]:
        """Return which cells are paired, and which are extrapolated."""
        triangulation, faces = self._triangulation, self._triangulation.faces
        side_faces = triangulation.cell_faces.ravel()
        short = side_faces[triangulation.shortest]

        def over_short_edge(values: np.ndarray) -> FloatArray:
            """Return for each cell the sum over the cells that have the same shortest edge."""
            return faces.sum_at(short, values)[short]

        # No test function crosses a wall or a corner cell, and an interface hides what one finds.
        is_blocked = faces.mark(
            side_faces[self._held], side_faces[cuts], triangulation.cell_faces[self.is_corner]
        )[short]
        is_paired = (over_short_edge(np.ones(len(short))) == 2) & ~is_blocked
        is_paired &= over_short_edge(self.is_thin) > 0
        # A much smaller cell beyond the short edge is nearly as stiff as a wall.
        areas = triangulation.areas
        beyond = faces.sum_at(triangulation.cell_faces, areas[:, None].repeat(3, 1))[short] - areas
        is_inner = faces.sum_at(triangulation.cell_faces)[short] == 2
        is_blocked |= is_inner & ~is_paired & (THIN * beyond < areas)
        return is_paired, self.is_corner | (self.is_thin & is_blocked)
