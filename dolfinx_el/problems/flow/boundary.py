"""The boundary of a flow: which sides have which condition, and the conditions' present values."""

from collections import deque
from collections.abc import Iterator, Sequence
from numbers import Real

import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray, sum_by_index
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.forest import Forest
from dolfinx_el.geometry.markers import Where, locate_sides
from dolfinx_el.geometry.periodic import Periodic
from dolfinx_el.geometry.triangulation import as_entities
from dolfinx_el.parallel import anywhere, largest, total
from dolfinx_el.problems.conditions import (
    Condition,
    FixedSettings,
    FlowRate,
    Pressure,
    Slip,
    Traction,
    Velocity,
    divide_boundary,
)
from dolfinx_el.problems.flow.inputs import Input
from dolfinx_el.problems.flow.numbers import read_number
from dolfinx_el.problems.flow.periodic_flux import PeriodicFluxes
from dolfinx_el.problems.flow.time_dependence import at_time
from dolfinx_el.spaces.basis.curves import Curves
from dolfinx_el.spaces.conditions import Constraints, DirichletBC, GivenOutflows
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.function_space import FunctionSpace
from dolfinx_el.spaces.joined import Essential, dirichlet_among, join, values_among

_AT_REST = (0.0, 0.0)
_SQUARE = np.radians(2)  # by which the end of a channel may be bent or oblique
# In radians. Slip walls that turn by less in all are straight but for their rounded coordinates,
# and the choice of the stress changes the flow by about as much as this.
_STRAIGHT = 1e-3
_ROUND_OFF = 1e-9  # of a given velocity's largest value


class _PressureTraction(Sampler):
    """A pressure p, whose values on sides are those of its traction −p n."""

    def on_sides(self, sides: IntArray, parameters: FloatArray = ref.EDGE_PARAMETERS) -> FloatArray:
        """Return the traction at `parameters` along each side, shape (2, sides, points)."""
        normals = self.triangulation.normals_along(sides, parameters)
        return -super().on_sides(sides, parameters) * normals / np.hypot(*normals)

    def as_ufl(self) -> Expr:
        """Return the traction of a pressure that is a UFL expression."""
        return -super().as_ufl() * ufl.FacetNormal(self.triangulation.mesh)


class Boundary:
    """A flow's conditions. A facet that none names is a no-slip wall.

    So is the axis, for the unknown 2πr u.

    Attributes:
        triangulation: The mesh, as it was when the problem was made, and as the conditions join it.
        essential: The walls, the `Velocity` and `Slip` conditions and any seam, for a solver.
        seam: The sides that `Periodic` conditions tie, if any.
        fluxes: The net flows that they give, if any.
        velocities: Each `Velocity`, with its member of `essential`.
        tractions: Each `Pressure` and `Traction`, with the boundary sides on which it holds. A
            `FlowRate` is among them as a pressure of zero, since it bears the same shear.
        flow_rates: Each `FlowRate` that holds on any side, with those sides.
        given_flows: Their present values, or else those of `fluxes`, as `essential` holds them.
    """

    def __init__(
        self, space: FunctionSpace, bcs: Sequence[Condition], t: float | None = None
    ) -> None:
        bcs = list(bcs) if isinstance(bcs, Iterator) else bcs  # since they are read twice
        kinds = Velocity, Slip, Pressure, FlowRate, Traction
        walls, named, seam = divide_boundary(space.triangulation(), bcs, kinds)
        self.essential: list[Essential] = [DirichletBC(_AT_REST, walls, space)]
        self.velocities: dict[Velocity, DirichletBC] = {}
        self.tractions: list[tuple[Pressure | Traction, IntArray]] = []
        self.flow_rates: dict[FlowRate, IntArray] = {}
        for bc, sides in named:
            if isinstance(bc, Pressure | Traction):
                self.tractions.append((bc, sides))
            elif isinstance(bc, FlowRate):
                if not anywhere(space.mesh.comm, len(sides)):
                    raise ValueError("Later conditions override all the facets of a FlowRate.")
                self.flow_rates[bc] = sides
                self.tractions.append((Pressure(bc.where), sides))
            elif isinstance(bc, Velocity):
                value = at_time(bc.value, t, "The boundary value")
                self.velocities[bc] = DirichletBC(value, sides, space)
                self.essential.append(self.velocities[bc])
            elif isinstance(bc, Slip):
                slip = DirichletBC(_AT_REST, sides, space, "normal", corner_angle=bc.corner_angle)
                self.essential.append(slip)
        self.essential += [seam] if seam else []
        self.seam = seam
        self.triangulation = join(space, self.essential)
        self.fluxes: PeriodicFluxes | None = None
        periodic = [bc for bc in bcs if isinstance(bc, Periodic)]
        if any(bc.flux is not None for bc in periodic):
            if self.tractions:
                raise ValueError(
                    "Periodic takes no `flux` beside a Pressure or Traction condition, or a "
                    "FlowRate, since a mean pressure gradient would contradict the pressure there. "
                    "Use a body force."
                )
            self.fluxes = PeriodicFluxes(self.triangulation, periodic)
            self.essential.append(self.fluxes.condition)
        self._outflows = GivenOutflows([*self.flow_rates.values()], np.zeros(len(self.flow_rates)))
        if self.flow_rates:
            self.essential.append(self._outflows)
        self.given_flows = (self.fluxes.condition if self.fluxes else self._outflows).values
        self.read_flows(t)
        # `locate` checks a marker for interior facets only once, since a run asks at every step.
        self._checked: deque[Where] = deque(maxlen=8)
        self._settings = FixedSettings([bc for bc, _ in named])
        self._at_first = {
            bc: self.sample(bc.value, t, "The boundary value") for bc in self.velocities
        }

    def update(self, t: float | None = None) -> None:
        """Give the essential conditions their values at time t."""
        self.require_unmoved()
        self._settings.warn_if_changed(self.triangulation.comm)
        self.read_flows(t)
        for given, essential in self.velocities.items():
            essential.value = at_time(given.value, t, "The boundary value")

    def read_flows(self, t: float | None) -> None:
        """Set `given_flows` to their values at time t."""
        if self.fluxes:
            self.fluxes.update(t)
        for i, (bc, sides) in enumerate(self.flow_rates.items()):
            value = read_number(self.triangulation, bc.value, sides, t, "The value of a FlowRate")
            self.given_flows[i] = value

    def values(self) -> list[Data | None]:
        """Return the values of the conditions, as the user has given them."""
        return [bc.value for bc in (*self.velocities, *(bc for bc, _ in self.tractions))]

    def inputs(self) -> list[Input]:
        """Return all the conditions' data, with the sides on which they are read."""
        inputs = self.fluxes.inputs() if self.fluxes else []
        for velocity, essential in self.velocities.items():
            inputs.append(Input("The boundary value", velocity.value, (2,), essential.sides))
        for bc, sides in self.tractions:
            shape = (2,) if isinstance(bc, Traction) else ()
            inputs.append(Input(f"The value of a {type(bc).__name__}", bc.value, shape, sides))
        for rate, sides in self.flow_rates.items():
            inputs.append(Input("The value of a FlowRate", rate.value, (), sides))
        for opening, sides in self.resisting():
            inputs.append(Input("The resistance", opening.resistance, (), sides))
        return inputs

    def essential_values(self) -> list[object]:
        """Return the values that `update` has given the essential conditions."""
        return [*values_among(self.essential), self.given_flows]

    def resisting(self) -> list[tuple[Pressure, IntArray]]:
        """Return each `Pressure` whose resistance is not a plain zero, with its sides."""
        return [
            (bc, sides)
            for bc, sides in self.tractions
            if isinstance(bc, Pressure)
            and not (isinstance(bc.resistance, Real) and bc.resistance == 0)
        ]

    def resistances(self, t: float | None) -> list[tuple[float, IntArray]]:
        """Return each resistance at time t with its sides, unless it is a plain zero."""
        found = []
        for bc, sides in self.resisting():
            if anywhere(self.triangulation.comm, len(sides)):
                value = read_number(self.triangulation, bc.resistance, sides, t, "The resistance")
                if value < 0:
                    raise ValueError(
                        f"The resistance of a Pressure is {value:g}, but cannot be negative. The "
                        "pressure is its value plus the resistance times the flow out, also at an "
                        "inlet."
                    )
                found.append((value, sides))
        return found

    def numbers(self) -> list[Data]:
        """Return the flow rates and the resistances, as the user has given them."""
        return [bc.value for bc in self.flow_rates] + [bc.resistance for bc, _ in self.resisting()]

    def sample(self, vector: Data, t: float | None, name: str) -> Sampler:
        """Return vector data at time t, after the checks that need no evaluation."""
        return Sampler(self.triangulation, at_time(vector, t, name), (2,), name)

    def given_tractions(self, t: float | None = None) -> list[tuple[Sampler, IntArray]]:
        """Return each traction that has a value at time t, with its boundary sides."""
        given: list[tuple[Sampler, IntArray]] = []
        for bc, sides in self.tractions:
            if isinstance(bc, Pressure):
                name = "The pressure"
                pressure = at_time(bc.value, t, name)
                given.append((_PressureTraction(self.triangulation, pressure, (), name), sides))
            elif bc.value is not None:
                given.append((self.sample(bc.value, t, "The traction"), sides))
        return given

    def openings(self, kinds: tuple[type, ...] = (Pressure, Traction)) -> IntArray:
        """Return the sides that have a condition of some kinds."""
        chosen = [sides for bc, sides in self.tractions if isinstance(bc, kinds)]
        return np.sort(np.concatenate([self.triangulation.boundary[:0], *chosen]))

    def ds(self, sides: IntArray) -> ufl.Measure:
        """Return the measure of some sides, with the points at which data is sampled on them."""
        tags = [(1, as_entities(sides).ravel())]
        degree = 2 * len(ref.EDGE_WEIGHTS) - 1
        return ufl.ds(1, domain=self.triangulation.mesh, subdomain_data=tags, degree=degree)

    def slips(self) -> BoolArray:
        """Return which boundary sides are slip walls."""
        given = Constraints.on(self.triangulation.boundary, dirichlet_among(self.essential))
        return given.normal & ~given.held

    def has_curved_slip_wall(self) -> bool:
        """Return whether a slip wall is curved, or is a polygon that stands for a curve."""
        triangulation = self.triangulation
        bcs = dirichlet_among(self.essential)
        slips = self.slips()
        if not anywhere(triangulation.comm, slips):
            return False
        starts, ends = Curves.of(triangulation, bcs).tangents[slips].swapaxes(0, 1)
        turns = np.linalg.norm(ends - starts, axis=1)
        return bool(total(triangulation.comm, turns.sum()) > _STRAIGHT)

    def channel_ends(self) -> BoolArray:
        """Return which boundary sides belong to the end of a channel.

        That is a straight opening that meets a wall at right angles at each of its ends. Neither a
        uniform stream nor developed flow can cross it at a slant.
        """
        triangulation, sides = self.triangulation, self.triangulation.boundary
        comm = triangulation.comm
        ends = triangulation.end_vertices(sides)
        is_open = triangulation.select(self.openings())
        if not anywhere(comm, is_open):
            return is_open
        is_wall = ~is_open
        for bc, essential in self.velocities.items():
            selected = triangulation.select(essential.sides)
            is_wall[selected] = self._lets_nothing_through(bc, sides[selected])
        openings = Forest(triangulation.vertices, *ends[is_open].T)
        labels = openings.labels[ends] + 1  # for each side's two ends, and 0 away from openings

        def by_opening(values: np.ndarray) -> FloatArray:
            return total(comm, sum_by_index(labels.ravel(), values.ravel(), openings.count + 1))

        normals = triangulation.normals_along(sides, ref.EDGE_ENDS)
        normals /= np.hypot(*normals)
        means = np.array([by_opening(component * is_open[:, None]) for component in normals])
        means = (means / np.maximum(np.hypot(*means), 1e-300))[:, labels]
        cosines = np.sum(normals * means, axis=0)
        is_square = is_wall[:, None] & (np.abs(cosines) < np.sin(_SQUARE))
        misfits = by_opening(~np.where(is_open[:, None], cosines > np.cos(_SQUARE), is_square))
        return is_open & ((misfits == 0) & (by_opening(is_square) >= 2))[labels[:, 0]]

    def require_unmoved(self) -> None:
        """Refuse to work on a mesh whose vertices have moved."""
        self.triangulation.require_unmoved()

    def locate(self, where: Where) -> BoolArray:
        """Return which boundary sides `where` selects. Both sides of an inner wall count."""
        triangulation = self.triangulation
        is_new = not any(where is known for known in self._checked)
        sides = locate_sides(triangulation, where, advise=is_new)
        if is_new:
            self._checked.append(where)
        selected = triangulation.select(sides)
        if anywhere(triangulation.comm, np.count_nonzero(selected) < len(sides)):
            raise ValueError(
                "`where` selects interior facets without a wall, or periodic ones, on which no "
                "force acts. Name boundary facets, or interior ones with a Velocity condition."
            )
        return selected

    def _lets_nothing_through(self, bc: Velocity, sides: IntArray) -> BoolArray | bool:
        """Return which sides of a `Velocity` are a wall, at rest or sliding along itself.

        Data that is zero at first may yet become an inflow, unless it is plain numbers.
        """
        values = self._at_first[bc].on_sides(sides)
        if not (speed := largest(self.triangulation.comm, values)):
            return isinstance(bc.value, tuple | list) and all(c == 0 for c in bc.value)
        normals = self.triangulation.normals_along(sides)
        across = np.sum(values * normals, axis=0) / np.hypot(*normals)
        return np.all(np.abs(across) < _ROUND_OFF * speed, axis=1)
