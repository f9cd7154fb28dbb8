"""The terms on fluid that enters the domain, for which upwinding has no neighbouring cell.

At an inlet, the given velocity stands for that neighbour. At an open boundary nothing does, so the
first cells extrapolate, and their errors grow as they are carried in. The terms there say what the
entering fluid is like. For a given wind all are linear in u, and none can add energy.

Below, a = max(−w·n, 0) is the speed at which fluid enters, and h is the height of the cell.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from ufl.core.expr import Expr

from dolfinx_el.arrays import BoolArray, FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import anywhere, total
from dolfinx_el.problems.conditions import Pressure
from dolfinx_el.problems.flow.boundary import Boundary
from dolfinx_el.spaces.data import Sampler
from dolfinx_el.spaces.function_space import FunctionSpace

# The kinds of boundary facet. A default Traction is either of the last two.
_KINDS = _OTHER, _INLET, _BACKFLOW, _PRESSURE, _CHANNEL_END, _OPEN = 1, 2, 3, 4, 5, 6
_DRAGGING = {_BACKFLOW, _PRESSURE, _CHANNEL_END, _OPEN}  # they exert a force on entering fluid
_PENALTY = 10  # with less, pulsating inflow drifts sideways; more stiffens Newton's method
_STRETCH = 0.1  # weighs ∂ₙuₙ at first order: more makes unresolved wall layers unstable
_PECLET_PER_ORDER = 2  # up to this a h / ν times the element's order, viscosity needs no help
_HEAD_ON = 5  # at an open side. With 1, the fluid that a jet draws in does not settle
_FADE = 60  # h × this / order is the length of `_unevenness`. More upsets pulsating inflow


class Inflow:
    """Those terms, for a flow's conditions.

    Args:
        space: The velocity space.
        boundary: The conditions.
        nu: The mean viscosity.
        prediction: In a time step, the guess of the velocity, which then sets the switches at open
            sides. They are so steep that a step that solved for them might have no solution nearby.

    Attributes:
        ds: The measure of the boundary, without any seam or axis.
        inlet_data: A function whose normal trace, which is free on each edge, holds the inlets'
            tangential velocity.
        enters_squarely: Whether that is zero, so that nothing is `carried_in`.
    """

    def __init__(
        self,
        space: FunctionSpace,
        boundary: Boundary,
        nu: fem.Constant,
        prediction: fem.Function | None,
    ) -> None:
        self._space = space
        self._nu = nu
        self._prediction = prediction
        self._inlets = [(bc, space.edge_dofs(bc.sides)) for bc in boundary.velocities.values()]
        self._triangulation = triangulation = boundary.triangulation
        self._kinds = _classify(boundary, space.family.order)
        marks = triangulation.edges.sum_at(triangulation.boundary_edges, self._kinds)
        facets = np.flatnonzero(marks)
        tags = meshtags(space.mesh, 1, facets, marks[facets].astype(np.int32))
        element = space.family.element
        degree = 2 * element.embedded_superdegree + element.embedded_subdegree
        self._ds = ufl.ds(domain=space.mesh, subdomain_data=tags, degree=degree)
        # On open sides, the rule is the one at whose points `tractions` gives the forces.
        self._open = ufl.ds(space.mesh, subdomain_data=tags, degree=2 * len(ref.EDGE_WEIGHTS) - 1)
        is_whole = not (boundary.seam or triangulation.body.is_revolved)
        self.ds = self._ds if is_whole else self._ds(_KINDS)
        counts = total(triangulation.comm, np.bincount(self._kinds, minlength=_OPEN + 1))
        self._present = {kind for kind in _KINDS if counts[kind]}  # on any rank
        self.inlet_data = fem.Function(space)
        self.enters_squarely = True
        self._samplers: dict[tuple[fem.Function, int], Sampler] = {}  # by the kind of side

    def use_viscosity(self, nu: Expr) -> None:
        """Have later forms take another viscosity, such as one that holds an unknown."""
        self._nu = nu
        self._samplers.clear()

    def update(self) -> None:
        """Read the inlets' current velocities."""
        speeds = self._tangential_speeds(self._triangulation)
        is_slanted = anywhere(self._triangulation.comm, any(map(np.count_nonzero, speeds)))
        if is_slanted or not self.enters_squarely:
            self.inlet_data.x.array[:] = self._as_dofs(speeds)
        self.enters_squarely = not is_slanted

    def inlet_data_on(self, triangulation: Triangulation) -> FloatArray:
        """Return the DOFs that `inlet_data` would have on the mesh, perhaps after it has moved."""
        return self._as_dofs(self._tangential_speeds(triangulation))

    def by_velocities(self, by_inlet_data: FloatArray) -> FloatArray:
        """Turn an assembled derivative by `inlet_data` into that by the inlets' samples.

        Returns:
            Shape (2, boundary sides, Gauss points).
        """
        sides = self._triangulation.boundary
        by_moments = by_inlet_data[self._space.edge_dofs(sides)]
        by_speeds = by_moments @ ref.EDGE_MOMENTS[: by_moments.shape[1]]
        by_speeds *= self._triangulation.depths_along(sides)
        return self._triangulation.tangents_along(sides) * by_speeds

    def form(self, w: fem.Function, u: Expr, v: Expr) -> ufl.Form:
        """Return the part that is linear in u."""
        n, h, a, excess = self._scales(w)
        form = a * ufl.dot(u, ufl.perp(n)) * ufl.dot(v, ufl.perp(n)) * self._ds(_INLET)
        for kind, drag in self._drags(w, u).items():
            form += ufl.dot(drag, v) * self._open(kind)
        # These vanish on a uniform stream and on developed flow, and exert no net force.
        stretch = _STRETCH if self._space.family.order == 1 else 1
        for kind in sorted(self._present & {_PRESSURE, _CHANNEL_END, _OPEN}):
            du = ufl.grad(u) * n
            dv = ufl.grad(v) * n
            slopes = stretch * ufl.dot(du, n) * ufl.dot(dv, n)
            if kind == _OPEN:
                # A strong penalty keeps a stream uniform, but lets an unresolved eddy gain energy.
                shear = ufl.dot(du, ufl.perp(n)) * ufl.dot(dv, ufl.perp(n))
                length = _FADE / self._space.family.order * h
                guess = self._prediction  # A steady flow has none, and no energy to gain.
                uneven = 0 if guess is None else _unevenness(guess, n, length)
                slopes = uneven * slopes + (1 - uneven) * _PENALTY * (slopes + shear)
            form += excess * h**2 * slopes * self._open(kind)
        return form

    def carried_in(self, w: fem.Function, v: Expr) -> ufl.Form:
        """Return the momentum that a wind carries in from the inlets' data."""
        n, _, a, _ = self._scales(w)
        return a * ufl.dot(self.inlet_data, n) * ufl.dot(v, ufl.perp(n)) * self._ds(_INLET)

    def tractions(self, u: fem.Function, selected: BoolArray | bool = True) -> FloatArray:
        """Return the traction over the density on open sides, shape (2, boundary sides, points).

        It is zero on sides that are not `selected`.
        """
        triangulation = self._triangulation
        values = np.zeros((2, len(self._kinds), len(ref.EDGE_WEIGHTS)))
        if anywhere(triangulation.comm, selected & (self._kinds >= _BACKFLOW)):
            for kind in sorted(self._present & _DRAGGING):
                some = selected & (self._kinds == kind)
                if anywhere(triangulation.comm, some):
                    drag = self._sampler(u, kind)
                    values[:, some] = -drag.on_sides(triangulation.boundary[some])
        return values

    def _tangential_speeds(self, triangulation: Triangulation) -> list[FloatArray]:
        """Return each inlet's u·t times the sides' lengths and depths, shape (sides, points)."""
        speeds = []
        for inlet, _ in self._inlets:
            values = Sampler(triangulation, inlet.value, (2,), "The boundary value")
            along = values.on_sides(inlet.sides) * triangulation.tangents_along(inlet.sides)
            speeds.append((along[0] + along[1]) * triangulation.depths_along(inlet.sides))
        return speeds

    def _as_dofs(self, speeds: list[FloatArray]) -> FloatArray:
        data = np.zeros(self._space.dofs.size)
        for (_, dofs), along in zip(self._inlets, speeds, strict=True):
            data[dofs] = along @ ref.EDGE_MOMENTS[: dofs.shape[1]].T
        return self._space.dofs.sum(data, overwrite=True)

    def _scales(self, w: fem.Function) -> tuple[Expr, ...]:
        """Return n, h, a, and the excess e of a over the speed that viscosity can cope with."""
        mesh = self._space.mesh
        n = ufl.FacetNormal(mesh)
        h = abs(ufl.JacobianDeterminant(mesh) / ufl.classes.FacetJacobianDeterminant(mesh))
        entering = -ufl.dot(w, n)
        harmless = _PECLET_PER_ORDER * self._space.family.order
        excess = ufl.max_value(entering - harmless * self._nu / h, 0)
        return n, h, ufl.max_value(entering, 0), excess

    def _drags(self, w: fem.Function, u: Expr) -> dict[int, Expr]:
        """Return the force per length and density that holds entering fluid back, by kind."""
        if not (kinds := sorted(self._present & _DRAGGING)):
            return {}
        n, h, a, excess = self._scales(w)
        sideways = ufl.dot(u, ufl.perp(n)) * ufl.perp(n)
        # An eddy that the mesh does not resolve would draw in a narrow jet, which feeds on the
        # energy that it brings. Unlike developed flow, such a jet changes within one cell.
        s = w if self._prediction is None else self._prediction
        change = h**2 * ufl.dot(ufl.grad(s) * n, ufl.grad(s) * n)
        unresolved = excess * change / (change + ufl.dot(s, s) + 1e-100)
        head_on = unresolved * ufl.dot(u, n) * n
        drags = {
            _BACKFLOW: a / 2 * u,
            _PRESSURE: _PENALTY * a * sideways + head_on,
            _CHANNEL_END: _PENALTY * excess * sideways + head_on,
            # Half cancels the energy that comes in. More could stop a stream along the side.
            _OPEN: unresolved / 2 * sideways + _HEAD_ON * head_on,
        }
        return {kind: drags[kind] for kind in kinds}

    def _sampler(self, u: fem.Function, kind: int) -> Sampler:
        """Return the drag on a kind of side. It is built once, since UFL would index it anew."""
        if (u, kind) not in self._samplers:
            drag = self._drags(u, u)[kind]
            self._samplers[u, kind] = Sampler(self._triangulation, drag, (2,), "The inflow")
        return self._samplers[u, kind]


def _unevenness(w: Expr, n: Expr, length: Expr) -> Expr:
    """Return a switch from 0 to 1, which is half where w changes by its own size over a length.

    The shear of developed flow does not count, since that flow crosses at right angles.
    """
    gradient = ufl.grad(w)
    square = ufl.dot(w, w) + 1e-100
    slant = ufl.dot(w, ufl.perp(n)) ** 2 / square
    change = ufl.dot(gradient * n, gradient * n) + slant * ufl.inner(gradient, gradient)
    return 1 - square**2 / (square**2 + (length**2 * change) ** 2)


def _classify(boundary: Boundary, order: int) -> IntArray:
    """Return the kind of each boundary side, or 0 on the axis and on inner walls.

    Upwinding sees to the latter.
    """
    triangulation = boundary.triangulation
    ends_channel = boundary.channel_ends()
    kinds = np.full(len(triangulation.boundary), _OTHER)
    for inlet in boundary.velocities.values():
        kinds[triangulation.select(inlet.sides)] = _INLET
    for bc, sides in boundary.tractions:
        selected = triangulation.select(sides)
        if isinstance(bc, Pressure):
            kinds[selected] = _PRESSURE
        elif bc.backflow is None:
            # A given traction may well drive fluid in at a slant. Only a higher order can follow.
            is_square = ends_channel[selected] & (bc.value is None or order == 1)
            kinds[selected] = np.where(is_square, _CHANNEL_END, _OPEN)
        elif bc.backflow:
            kinds[selected] = _BACKFLOW
    kinds[triangulation.select(triangulation.body.axis)] = 0
    return kinds * ~triangulation.is_inner
