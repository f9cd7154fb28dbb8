"""The start of a run: the given fields, projected in L² onto those that the equations allow."""

from dolfinx import fem

from dolfinx_el.parallel import anywhere
from dolfinx_el.problems.flow.equations import FlowEquations
from dolfinx_el.problems.flow.time_dependence import at_time
from dolfinx_el.snapshot import terminals
from dolfinx_el.solvers.projection import project
from dolfinx_el.spaces.data import Data
from dolfinx_el.spaces.function_space import FunctionSpace
from dolfinx_el.spaces.load import Load
from dolfinx_el.spaces.transfer import interpolate_from_any_mesh, on_this_mesh

_NAME = "The initial velocity u0"


def project_initial_values(equations: FlowEquations, u0: Data | None, t: float) -> None:
    """Set the velocity to the projection of u0, and each scalar to that of its present values.

    Without inertia, u0 is only a guess, and is interpolated.
    """
    momentum = equations.momentum
    space = momentum.u.function_space
    given = Load(space, momentum.forcing.load.quadrature_degree)
    if u0 is not None and not momentum.has_mass:
        interpolate_from_any_mesh(at_time(u0, t, _NAME), momentum.u, _NAME)
    elif u0 is not None:
        _require_unmoved(u0)
        given.reset(momentum.boundary.sample(on_this_mesh(u0, space, _NAME), t, _NAME))
    targets = equations.split(equations.moments(equations.values()))
    targets[0] = given.on_velocities()
    for field, target in zip(equations.fields, targets, strict=True):
        if not field.has_mass:
            continue
        subspace, function = field.subspace, field.function
        subspace.impose_constraints(function)
        residual = subspace.assemble(field.moments(function.x.array) - target)
        if anywhere(equations.comm, residual):
            project(subspace, field.gram_matrix(), residual, function, "u0_")


def _require_unmoved(u0: Data) -> None:
    """Refuse a velocity whose mesh has moved, since the Piola map has then changed it."""
    spaces = [item.function_space for item in terminals(u0) if isinstance(item, fem.Function)]
    if any(isinstance(space, FunctionSpace) and space.has_moved() for space in spaces):
        raise ValueError(
            f"{_NAME} lies on a mesh that has moved since its space was made, which has changed "
            "its values. Moving meshes are not supported. To go on from a flow in another domain, "
            "leave its mesh as it is, and make the new problem on a new mesh."
        )
