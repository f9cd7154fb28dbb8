"""A flow's Jacobian, as an operator and as a matrix, against differences of the whole residual."""

import meshes
import numpy as np
import pytest
import ufl
from support import bottom, everywhere, left, top

import dolfinx_el as el
from dolfinx_el.solvers.equations.jacobian import Jacobian, JacobianMatrix
from dolfinx_el.solvers.implicit.lagged_lu import LaggedLU
from dolfinx_el.solvers.petsc.options import LU, Options


def plain(mesh, **options):
    bcs = [
        el.Traction(top),
        el.Traction(lambda x: top(x) & (x[0] < 0.3), backflow=True),
        el.Pressure(lambda x: bottom(x) & (x[0] < 0.3), options.pop("pressure", 0.0)),
        el.Velocity(lambda x: bottom(x) & (x[0] > 0.4), (0.3, 1.0)),
        el.Periodic(left, (1, 0)),
    ]
    return el.UnsteadyNavierStokesProblem(mesh, nu=0.01, rho=0.3, dt=0.1, bcs=bcs, **options)


def coupled(mesh, **options):
    """Every piece of data that may hold an unknown does."""
    T = el.Scalar(mesh, values=[(bottom, 0.5)], degree=1)
    c = el.Scalar(mesh, 0.01, fluxes=[(bottom, T)], degree=1)
    T.diffusivity, T.source, c.source = 0.1 + T**2, T * c, -c * c
    flow = plain(mesh, f=(0, T * T), pressure=c, scalars=[T, c], **options)
    flow.nu = 0.01 * (1 + T**2 + ufl.dot(flow.u, flow.u))
    return flow


def engineered(mesh, **options):
    """Two materials with a tensor and terms, between a resistance and a flow rate."""

    def terms(T, s, u):
        dispersion = (1 + T**2) * ufl.dot(u, ufl.grad(T)) * ufl.dot(u, ufl.grad(s))
        return (dispersion - ufl.inner(ufl.grad(u), ufl.grad(u)) * s) * ufl.dx(degree=2)

    T = el.Scalar(mesh, values=[(bottom, 0.5)], degree=1, capacity=lambda x: 1 + x[0], terms=terms)
    T.diffusivity = ufl.as_matrix([[1 + T**2, 0.2], [0.2, 0.5]])
    bcs = [
        el.Pressure(top, 1.0, resistance=30.0),
        el.FlowRate(lambda x: bottom(x) & (x[0] < 0.6), -0.4),
        el.Periodic(left, (1, 0)),
    ]
    return el.UnsteadyNavierStokesProblem(
        mesh, (0, T), nu=0.01, rho=0.3, dt=0.1, bcs=bcs, scalars=[T], **options
    )


def without_inertia(mesh, **options):
    return engineered(mesh, inertia=False, **options)


@pytest.mark.parametrize(
    ("create", "element", "middles", "convection"),
    [
        (plain, "EL", None, "upwind"),
        (plain, "EQ", None, "rotational"),
        (plain, "E3", meshes.partly_curved, "upwind"),
        (coupled, "EL", None, "upwind"),
        (engineered, "EL", None, "upwind"),
        (without_inertia, "EL", None, "upwind"),
    ],
)
def test_the_jacobian_is_exact_across_a_seam_and_ranks_and_on_every_boundary(
    create, element, middles, convection
):
    mesh = meshes.square(4, owners=meshes.PARTITIONS["scattered"], ghosts=False, middles=middles)
    flow = create(mesh, element=element, convection=convection)
    equations, rng = flow._equations, np.random.default_rng(mesh.comm.rank)
    change, other = rng.normal(size=(2, len(equations.row_weights)))
    x, shift = equations.constrained(0.3 * equations.noise), 7.0
    equations.read(0.0, x)
    jacobian, dx = Jacobian(equations, x, shift), equations.expand(change)

    after, before = (equations.left_side(x + step * dx, shift) for step in (1e-7, -1e-7))
    expected = equations.reduce(after - before) / 2e-7
    matrix = JacobianMatrix(jacobian).assemble(jacobian)
    vector, product = matrix.createVecs()
    vector.array[:] = change
    matrix.mult(vector, product)
    for found in equations.reduce(jacobian(dx)), product.array:
        gaps, sizes = map(equations.residual_norms, (found - expected, expected))
        assert np.all(gaps < 1e-7 * sizes)

    transposed = equations.reduce(jacobian.transposed(equations.expand(other)))
    works = mesh.comm.allreduce(np.array([transposed @ change, other @ product.array]))
    assert works[0] == pytest.approx(works[1], rel=1e-11)

    with_mass = equations.left_side(x, shift) - equations.left_side(x)
    gaps, sizes = (
        equations.residual_norms(equations.reduce(local))
        for local in (with_mass - shift * equations.mass(x), with_mass)
    )
    assert np.all(gaps <= 1e-10 * sizes)


def test_the_bordered_matrix_of_a_ring_with_slip_walls_inverts_its_jacobian():
    mesh = meshes.annulus(2, owners=meshes.PARTITIONS["scattered"])
    equations = el.NavierStokesProblem(mesh, nu=1.0, bcs=[el.Slip(everywhere)])._equations
    x = equations.constrained(0.01 * equations.noise)
    lu = LaggedLU(equations, Options("bordered_", LU, None))
    lu.factorise(x, 0.0, edges=True)
    for product, transposed in (lu.jacobian, False), (lu.jacobian.transposed, True):
        found = lu(equations.reduce(product(x)), transposed)
        assert equations.norms(found - x) < 1e-8 * equations.norms(x)
