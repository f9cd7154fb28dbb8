"""The start of a run: the given fields, projected in L² onto those that the equations allow."""

from dolfinx_el.parallel import anywhere
from dolfinx_el.problems.flow.equations import FlowEquations
from dolfinx_el.problems.flow.time_dependence import at_time
from dolfinx_el.solvers.projection import project
from dolfinx_el.spaces.data import Data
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
