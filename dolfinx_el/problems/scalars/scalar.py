"""A temperature or a concentration, with the data of its equation."""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_el.attributes import settable
from dolfinx_el.geometry.exchange import Exchange
from dolfinx_el.geometry.markers import Where
from dolfinx_el.geometry.triangulation import Triangulation, check_kind
from dolfinx_el.parallel import warn
from dolfinx_el.problems.flow.time_dependence import at_time
from dolfinx_el.problems.scalars.terms import ScalarTermsFunction
from dolfinx_el.snapshot import holds, terminals
from dolfinx_el.spaces.data import Data, Sampler
from dolfinx_el.spaces.transfer import on_this_mesh

type BoundaryData = Sequence[tuple[Where, Data]]

_HIGHEST_DEGREE = 6  # for which the Gauss rule on the boundary is exact


@settable("diffusivity", "values", "fluxes", "source", "name", "capacity", "terms")
class Scalar(fem.Function):
    """A field T with c (∂T/∂t + u·∇T) − div(κ ∇T) + terms = source, for a problem's `scalars`.

    It is a continuous Lagrange `Function`, which the problem overwrites, and which may appear in
    the problem's `f`, `nu` and `terms`. Its own data may be of any kind that those take. Data that
    holds T itself, such as `T.source = -k * T`, is assigned before the problem is made.

    Args:
        mesh: The flow's mesh.
        diffusivity: κ, a scalar or a symmetric 2 × 2 tensor.
        values: Pairs of boundary facets and the value of T on them, which is imposed weakly. Where
            they overlap, the later one wins.
        fluxes: Pairs of other boundary facets and the diffusive flux −κ ∇T·n out of the domain.
            A facet that no pair names has none.
        source: The source per unit volume.
        initial: The value at the start, or the guess for a steady problem. It is interpolated,
            and may be a function on another mesh.
        degree: The polynomial degree.
        name: The name in pictures and files.
        capacity: c, such as ρcₚ for a temperature. It may vary in space, but not in time.
        terms: Gives further terms of the left side from T, its test function and the velocity, as
            in `lambda T, s, u: -dot(u, u) * s * dx`. A factor of ∇s counts as diffusion.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
        >>> hot, cold = (lambda x: np.isclose(x[0], 0)), (lambda x: np.isclose(x[0], 1))
        >>> T = el.Scalar(mesh, diffusivity=2.0, values=[(hot, 1.0), (cold, 0.0)])
        >>> u, p = el.NavierStokesProblem(mesh, nu=1.0, scalars=[T]).solve()
        >>> print(f"{T.flux(cold):.6f}")
        2.000000
    """

    def __new__(cls, *_: object, **__: object) -> "Scalar":
        """Skip UFL's constructor, which takes the first argument for a function space."""
        return object.__new__(cls)

    def __init__(
        self,
        mesh: Mesh,
        diffusivity: Data = 1.0,
        values: BoundaryData = (),
        fluxes: BoundaryData = (),
        source: Data | None = None,
        initial: Data = 0,
        degree: int = 2,
        name: str = "scalar",
        *,
        capacity: Data = 1.0,
        terms: ScalarTermsFunction | None = None,
    ) -> None:
        check_kind(mesh)
        if not isinstance(degree, int | np.integer) or not 1 <= degree <= _HIGHEST_DEGREE:
            raise ValueError(
                f"A scalar's degree must be an integer from 1 to {_HIGHEST_DEGREE}, not {degree!r}."
            )
        super().__init__(fem.functionspace(mesh, ("Lagrange", int(degree))), name=name)
        self.diffusivity = diffusivity
        self.capacity = capacity
        self.terms = terms
        self.source = source
        self.values = as_pairs(values, "values")
        self.fluxes = as_pairs(fluxes, "fluxes")
        self._flux: Callable[[Where], float] | None = None
        self._interpolate_data(initial, "The initial value")

    def flux(self, where: Where) -> float:
        """Return ∫ (c T u − κ ∇T)·n over facets, in the last problem made with this scalar.

        On the boundary, and on an inner wall that has a value or a flux, it is what leaves the
        domain. That is the flux of the discrete equation, so the fluxes through all sides balance
        the source and the change of ∫ c T. Across any other line of interior facets, it is the mean
        of both sides' fluxes, in the direction in which `dolfinx_el.flux` counts.
        """
        if self._flux is None:
            raise RuntimeError(
                "This scalar has no flow yet. Give it to a problem in `scalars=[...]`, and solve."
            )
        return self._flux(where)

    def _interpolate_data(self, data: Data, name: str) -> None:
        space = self.function_space
        triangulation = Triangulation(space.mesh)
        data = on_this_mesh(data, space, name)
        sampler = Sampler(triangulation, at_time(data, None, name), (), name)
        values = sampler.in_cells(space.element.interpolation_points)
        dofs = space.dofmap.list[: triangulation.size]
        exchange = Exchange(space.mesh.comm, space.dofmap.index_map)
        self.x.array[:] = exchange.sum_at(dofs, values) / exchange.sum_at(dofs)


def as_pairs(pairs: BoundaryData, name: str) -> list[tuple[Where, Data]]:
    """Return a scalar's `values` or `fluxes` as a list, or raise TypeError."""
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
    ):
        raise TypeError(f"`{name}` must be a list of pairs, as in {name}=[(where, 1.0)].")
    return [(where, data) for where, data in pairs]


def checked_scalars(scalars: Sequence[Scalar], mesh: Mesh) -> list[Scalar]:
    """Return a problem's `scalars` as a list, or raise an error."""
    if not isinstance(scalars, list | tuple) or not all(isinstance(T, Scalar) for T in scalars):
        raise TypeError("`scalars` must be a list of dolfinx_el.Scalar, as in scalars=[T].")
    if any(T.function_space.mesh is not mesh for T in scalars):
        raise ValueError("A scalar lives on another mesh. Make it on the problem's mesh.")
    if len(set(map(id, scalars))) < len(scalars):
        raise ValueError("`scalars` lists the same scalar twice.")
    return list(scalars)


def warn_of_forgotten(scalars: Sequence[Scalar], *data: object) -> None:
    """Warn if some data holds a scalar that is among no problem's `scalars`."""
    for T in terminals(data):
        if isinstance(T, Scalar) and T._flux is None and not holds(scalars, [T]):
            message = f"The scalar '{T.name}' is not in `scalars`, so it will never change."
            warn(T.function_space.mesh.comm, message)
