"""The derivative of a goal J(u, p) of a steady flow by the positions of the vertices.

With the adjoint velocity z, it is that of J − F(u; z). UFL differentiates this with the carrier's
DOFs held fixed, under which (p, div z) and (q, div u) do not change. What it cannot see is added
here: the data, which the forms hold as sampled numbers, and the motion of the space in its carrier.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_el.arrays import FloatArray, sum_by_index
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import Triangulation, cell_of
from dolfinx_el.parallel import anywhere, collective
from dolfinx_el.problems.convection.inflow import Inflow
from dolfinx_el.problems.estimators.polynomials import legendre_field
from dolfinx_el.problems.flow.adjoint import Preconditioner, remove_level, solve_adjoint
from dolfinx_el.problems.flow.solution import SteadySolution
from dolfinx_el.problems.shape.gradient import ShapeGradient, Terms, depends_on_cells
from dolfinx_el.problems.shape.moving_constraints import MovingConstraints
from dolfinx_el.problems.shape.upwind_edges import add_upwind_term
from dolfinx_el.solvers.assembly.compiler import with_common_tags
from dolfinx_el.solvers.assembly.reduced import assemble_carrier_vector, compile_form, integrate
from dolfinx_el.solvers.equations.equations import Equations
from dolfinx_el.spaces.data import Sampler
from dolfinx_el.spaces.joined import dirichlet_among

type Goal = Callable[[fem.Function, fem.Function], ufl.Form]


def shape_derivative(flow: SteadySolution, goal: Goal, old: Preconditioner | None) -> fem.Function:
    """Return the derivative, given about the transposed inverse that the solve has left."""
    subspace = flow.subspace
    u, p, triangulation = flow.u, flow.p, subspace.triangulation
    _require_differentiable(flow)
    J = _evaluate(goal, u, p)
    in_cells = p.function_space.dofmap.list[: triangulation.size]
    on_pressure = _derivative(J, p)
    gradient = ShapeGradient(triangulation)
    gradient.add_dilations(-np.sum(remove_level(flow, on_pressure) * p.x.array[in_cells], axis=1))
    flow.filter.pull_back(on_pressure, gradient)
    on_velocity = _derivative(J, u) * subspace.space.dofs.owned
    z = fem.Function(subspace.space)
    equations = Equations([flow.momentum])
    z.x.array[:], dual = solve_adjoint(equations, on_velocity, on_pressure[in_cells], old)

    residual = with_common_tags(flow.momentum.as_ufl())
    work = _with_fixed_degrees(-ufl.replace(residual, {residual.arguments()[0]: z}))
    gradient.add_form(J)
    gradient.add_form(work)
    add_upwind_term(flow.momentum, -z.x.array, gradient)
    _add_data_in_cells(flow, work, gradient)

    constraints = MovingConstraints(subspace, gradient, [(dual, u), (-flow.reaction(), z)])
    parts = [constraints.on_boundary, _tractions(flow, z, gradient)]
    if flow.convection:
        parts.append(_inlets(flow.convection.inflow, work, triangulation))
    _add_data_on_boundary(flow, parts, gradient)
    return gradient.function()


def _require_differentiable(flow: SteadySolution) -> None:
    family, bcs = flow.subspace.space.family, dirichlet_among(flow.subspace.bcs)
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


def _evaluate(goal: Goal, u: fem.Function, p: fem.Function) -> ufl.Form:
    mesh = u.function_space.mesh
    with collective(mesh.comm):
        if isinstance(goal, ufl.Form | Expr) or not callable(goal):
            raise TypeError(
                "The goal must be a function of u and p that returns a form, as in `lambda u, p: "
                f"inner(grad(u), grad(u)) * dx`, not {type(goal).__name__}."
            )
    form = goal(u, p)  # which may communicate
    with collective(mesh.comm):
        if not isinstance(form, ufl.Form) or form.arguments() or form.empty():
            raise TypeError(
                "The goal must return an integral without test or trial functions, as in "
                f"`inner(grad(u), grad(u)) * dx`, not {form}."
            )
        if set(ufl.domain.extract_domains(form)) != {mesh.ufl_domain()}:
            raise ValueError(
                "The goal holds a function or measure of another mesh. Use this one's."
            )
        for listed in form.subdomain_data()[mesh.ufl_domain()].values():
            if len({id(tags) for tags in listed if tags is not None}) > 1:
                raise ValueError(
                    "The goal's measures of one kind have different subdomain_data. Give them the "
                    "same tags, or add up the derivatives of the goal's parts."
                )
    return _with_fixed_degrees(form)


def _with_fixed_degrees(form: ufl.Form) -> ufl.Form:
    """Return a form whose derivatives all keep the quadrature rules that it has itself."""
    data = ufl.algorithms.compute_form_data(form, do_append_everywhere_integrals=False)
    integrals = []
    for integral in (integral for group in data.integral_data for integral in group.integrals):
        metadata = dict(integral.metadata())
        metadata.setdefault("quadrature_degree", metadata.pop("estimated_polynomial_degree"))
        listed = form.subdomain_data()[integral.ufl_domain()][integral.integral_type()]
        tags = next((tags for tags in listed if tags is not None), None)
        names = ["everywhere" if name == "otherwise" else name for name in integral.subdomain_id()]
        integrals += [
            integral.reconstruct(metadata=metadata, subdomain_id=name, subdomain_data=tags)
            for name in names
        ]
    return ufl.Form(integrals)


def _derivative(functional: ufl.Form, function: fem.Function) -> FloatArray:
    """Return the derivative of a form by each of a function's local DOFs."""
    form = compile_form(ufl.derivative(functional, function))
    return assemble_carrier_vector(form, function.function_space)


def _add_data_in_cells(flow: SteadySolution, work: ufl.Form, gradient: ShapeGradient) -> None:
    """Add the change of the force and the viscosity at the points where they are sampled."""
    fluid, load = flow.fluid, flow.forcing.load
    cells, comm = flow.subspace.triangulation.size, flow.subspace.comm
    if not flow.f.is_uniform:
        points, weights = load.quadrature
        by_density = fem.Function(load.density.function_space)
        by_density.x.array[:] = _derivative(work, load.density)
        moments = (ref.orthonormal(by_density.ufl_element().degree, points) * weights).T
        gradient.add_data(flow.f, points, moments, legendre_field(by_density, cells))
    if isinstance(fluid.profile, fem.Function):
        space = fluid.profile.function_space
        by_value = _derivative(work, fluid.profile)[space.dofmap.list[:cells]] / float(fluid.nu)
        on_boundary = ufl.Form(work.integrals_by_type("exterior_facet"))
        through_profile = 0.0  # the part of `by_mean` that the profile's own change cancels
        if fluid.acts_on_openings:
            polynomial = fluid.profile_at_openings
            at_openings, projections = fluid.projections_at_openings()
            dofs = polynomial.function_space.dofmap.list[at_openings]
            by_dof = _derivative(on_boundary, polynomial)[dofs] / float(fluid.nu)
            by_value[at_openings] += np.einsum("cpd,cd->cp", projections, by_dof)
            through_profile = comm.allreduce(np.sum(by_dof * polynomial.x.array[dofs]))
        if flow.convection:  # whose boundary terms depend on the viscosity's mean
            mean = ufl.variable(fluid.nu)
            by_mean = integrate(ufl.diff(ufl.replace(on_boundary, {fluid.nu: mean}), mean))
            by_value += (by_mean - through_profile) / comm.allreduce(by_value.size)
        points = space.element.interpolation_points
        gradient.add_data(flow.nu, points, np.eye(len(points)), by_value)


def _add_data_on_boundary(
    flow: SteadySolution, parts: list[Terms], gradient: ShapeGradient
) -> None:
    """Add the change of some terms on the boundary, unless it has neither data nor a slip wall."""
    subspace, bcs = flow.subspace, dirichlet_among(flow.subspace.bcs)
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
