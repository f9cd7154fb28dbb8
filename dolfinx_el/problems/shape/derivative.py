"""The derivative of a goal J(u, p) of a steady flow by the positions of the vertices.

With the adjoint velocity z, it is that of J − F(u; z). UFL differentiates this with the carrier's
DOFs held fixed, under which (p, div z) and (q, div u) do not change. What it cannot see is added
here: the data, which the forms hold as sampled numbers, and the motion of the space in its carrier.
"""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_el.arrays import FloatArray, sum_by_index
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import Triangulation, cell_of
from dolfinx_el.parallel import anywhere
from dolfinx_el.problems.convection.inflow import Inflow
from dolfinx_el.problems.estimators.polynomials import legendre_field
from dolfinx_el.problems.flow.adjoint import Subsystem, remove_level, solve_adjoint
from dolfinx_el.problems.flow.solution import SteadySolution
from dolfinx_el.problems.gradients.goal import Goal, evaluate_goal
from dolfinx_el.problems.gradients.partials import Partials
from dolfinx_el.problems.gradients.viscosity import by_viscosity_samples
from dolfinx_el.problems.shape.gradient import ShapeGradient, Terms, depends_on_cells
from dolfinx_el.problems.shape.moving_constraints import MovingConstraints
from dolfinx_el.problems.shape.upwind_edges import add_upwind_term
from dolfinx_el.solvers.assembly.compiler import with_common_tags, with_fixed_degrees
from dolfinx_el.solvers.assembly.reduced import assemble_carrier_vector, compile_form
from dolfinx_el.spaces.data import Sampler
from dolfinx_el.spaces.joined import dirichlet_among
from dolfinx_el.spaces.load import Load


def shape_derivative(flow: SteadySolution, goal: Goal, system: Subsystem) -> fem.Function:
    """Return the derivative, given the momentum equation as the solve has left it."""
    subspace = flow.subspace
    u = flow.u
    p = flow.p
    triangulation = subspace.triangulation
    _require_differentiable(flow)
    J = with_fixed_degrees(evaluate_goal(goal, u, p))
    in_cells = p.function_space.dofmap.list[: triangulation.size]
    on_pressure = _derivative(J, p)
    gradient = ShapeGradient(triangulation)
    gradient.add_dilations(-np.sum(remove_level(flow, on_pressure) * p.x.array[in_cells], axis=1))
    flow.filter.pull_back(on_pressure, gradient)
    on_velocity = _derivative(J, u) * subspace.space.dofs.owned
    z = fem.Function(subspace.space)
    z.x.array[:], dual = solve_adjoint(
        system.equations, [system], on_velocity, on_pressure[in_cells]
    )

    residual = with_common_tags(flow.momentum.as_ufl())
    work = with_fixed_degrees(-ufl.replace(residual, {residual.arguments()[0]: z}))
    gradient.add_form(J)
    gradient.add_form(work)
    add_upwind_term(flow.momentum, -z.x.array, gradient)
    _add_data_in_cells(flow, z, work, gradient)
    _add_slip_work(flow, z, gradient)

    pairs = [(dual, u), (-flow.reaction(), z), *gradient.unconstrained]
    constraints = MovingConstraints(subspace, gradient, pairs)
    parts = [constraints.on_boundary, _tractions(flow, z, gradient)]
    if flow.convection:
        parts.append(_inlets(flow.convection.inflow, work, triangulation))
    _add_data_on_boundary(flow, parts, gradient)
    return gradient.function()


def _require_differentiable(flow: SteadySolution) -> None:
    family = flow.subspace.space.family
    bcs = dirichlet_among(flow.subspace.bcs)
    flow.require_unchanged()
    if flow.boundary.fluxes:
        raise ValueError(
            "shape_derivative cannot account for the `flux` of a Periodic condition. Drive the "
            "flow by a body force instead."
        )
    if flow.boundary.flow_rates or flow.momentum.low_rank:
        raise ValueError(
            "shape_derivative cannot account for a FlowRate, a `resistance`, or slip all round a "
            "disc or a ring. Give a Velocity or a plain Pressure instead."
        )
    if flow.subspace.triangulation.map.is_quadratic:
        raise ValueError(
            "shape_derivative needs straight triangles, but this mesh has curved geometry. Mesh at "
            "first order, or read the file by read_mesh without curved=True."
        )
    if family.at_vertices and any(bc.corner_angle == 0 for bc in bcs):
        raise ValueError(
            f"With {family.name}, Slip(corner_angle=0) has no shape derivative: the least bend of "
            "its wall stops the fluid there. Give a small positive corner_angle."
        )


def _derivative(functional: ufl.Form, function: fem.Function) -> FloatArray:
    """Return the derivative of a form by each of a function's local DOFs."""
    form = compile_form(ufl.derivative(functional, function))
    return assemble_carrier_vector(form, function.function_space)


def _add_data_in_cells(
    flow: SteadySolution, z: fem.Function, work: ufl.Form, gradient: ShapeGradient
) -> None:
    """Add the change of the force and the viscosity at the points where they are sampled."""
    fluid = flow.fluid
    _add_force(flow.f, flow.forcing.load, work, gradient)
    if isinstance(fluid.profile, fem.Function):
        by_value = -by_viscosity_samples(flow.momentum, z, Partials(z.function_space.mesh))
        points = fluid.profile.function_space.element.interpolation_points
        gradient.add_data(flow.nu, points, np.eye(len(points)), by_value)


def _add_force(f: Sampler, load: Load, work: ufl.Form, gradient: ShapeGradient) -> None:
    """Add the change of a force at its points, given a form that holds its load's density."""
    if not f.is_uniform:
        points, weights = load.quadrature
        by_density = fem.Function(load.density.function_space)
        by_density.x.array[:] = _derivative(work, load.density)
        moments = (ref.orthonormal(by_density.ufl_element().degree, points) * weights).T
        gradient.add_data(f, points, moments, legendre_field(by_density, f.triangulation.size))


def _add_slip_work(flow: SteadySolution, z: fem.Function, gradient: ShapeGradient) -> None:
    """Add the change of the force's work on the lift of z, whose DOFs no movement changes."""
    slip, space = flow.forcing.slip, z.function_space
    if slip is None or flow.momentum.data.f is None:
        return
    w = fem.Function(space)
    w.x.array[:] = slip.lift.matrix @ z.x.array
    if slip.implicit:
        gradient.add_form(-slip.work_of(flow.f, w))
    else:
        load = Load(space, flow.forcing.load.quadrature_degree)
        load.reset(flow.f)
        work = with_fixed_degrees(-ufl.inner(load.density, w) * ufl.dx)
        gradient.add_form(work)
        _add_force(flow.f, load, work, gradient)


def _add_data_on_boundary(
    flow: SteadySolution, parts: list[Terms], gradient: ShapeGradient
) -> None:
    """Add the change of some terms on the boundary, unless it has neither data nor a slip wall."""
    subspace = flow.subspace
    bcs = dirichlet_among(flow.subspace.bcs)
    has_slip = any(bc.part == "normal" for bc in bcs)
    data = [Sampler(subspace.triangulation, bc.value, (2,), "The boundary value") for bc in bcs]
    data += [traction for traction, _ in flow.tractions]
    has_data = any(not d.is_uniform or np.asarray(d.data).any() for d in data)
    if has_slip or anywhere(subspace.comm, has_data):
        gradient.add_boundary_terms(
            lambda moved: np.sum([part(moved) for part in parts], axis=0),
            # A vertex's value depends on both its sides, and so does a curve's tangent.
            reach=subspace.space.family.at_vertices + has_slip,
            whole_cells=depends_on_cells(data),
            hubs=subspace.ramps.at_stops if subspace.ramps else None,
        )


def _tractions(flow: SteadySolution, z: fem.Function, gradient: ShapeGradient) -> Terms:
    """Return the tractions' work on z.

    The forms hold them as a force per unit area, so UFL has let them grow with their cells' areas.
    This takes that out of the gradient.
    """
    triangulation = flow.subspace.triangulation
    adjoint = Sampler(triangulation, z, (2,), "The adjoint velocity")
    speeds = [adjoint.on_sides(sides) * ref.EDGE_WEIGHTS for _, sides in flow.tractions]

    def work(moved: Triangulation) -> FloatArray:
        terms = np.zeros(len(moved.boundary))
        for (traction, sides), speed in zip(flow.tractions, speeds, strict=True):
            values = replace(traction, triangulation=moved).on_sides(sides)
            terms[moved.select(sides)] = moved.lengths(sides) * np.sum(values * speed, axis=(0, 2))
        return terms

    cells = cell_of(triangulation.boundary)
    gradient.add_dilations(-sum_by_index(cells, work(triangulation), triangulation.size))
    return work


def _inlets(inflow: Inflow, work: ufl.Form, triangulation: Triangulation) -> Terms:
    """Return the work on z of the momentum that is carried in from the inlets' data."""
    on_boundary = ufl.Form(work.integrals_by_type("exterior_facet"))
    by_data = _derivative(on_boundary, inflow.inlet_data)
    dofs = inflow.inlet_data.function_space.edge_dofs(triangulation.boundary)
    return lambda moved: np.sum(by_data[dofs] * inflow.inlet_data_on(moved)[dofs], axis=1)
