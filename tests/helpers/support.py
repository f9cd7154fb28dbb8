"""Exact flows, markers and error norms that the tests share."""

from petsc4py import PETSc

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_el as el

VELOCITY_ELEMENTS = ["EL", "EQ", "sBDFM", "MTW", "GN", "ZZZ"]
POINTS, WEIGHTS = basix.make_quadrature(basix.CellType.triangle, 10)


def everywhere(x):
    return np.ones(x.shape[1], dtype=bool)


def at(axis, value):
    return lambda x: np.isclose(x[axis], value, rtol=0, atol=1e-12)


left, right, bottom, top = at(0, 0), at(0, 1), at(1, 0), at(1, 1)


class Smooth:
    """The curl of sin(2x + 0.3) eʸ, with a pressure of mean zero on the unit square."""

    @staticmethod
    def u(x):
        return np.exp(x[1]) * np.array([np.sin(2 * x[0] + 0.3), -2 * np.cos(2 * x[0] + 0.3)])

    @classmethod
    def grad_u(cls, x):
        u = cls.u(x)
        return np.array([[-u[1], u[0]], [4 * u[0], u[1]]])

    @staticmethod
    def p(x):
        return np.cos(np.pi * x[0]) * np.exp(x[1])

    @classmethod
    def f(cls, nu=1.0, inertia=0.0):
        def force(x):
            grad_p = np.array([-np.pi * np.sin(np.pi * x[0]) * np.exp(x[1]), cls.p(x)])
            convection = np.einsum("ijn,jn->in", cls.grad_u(x), cls.u(x))
            return 3 * nu * cls.u(x) + grad_p + inertia * convection

        return force


def sample(expression, mesh):
    """Quadrature points (2, n), weights (n,) and an expression's values (..., n) on this rank."""
    cells = np.arange(mesh.topology.index_map(2).size_local)
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :2]
    lagrange = basix.ufl.element("Lagrange", "triangle", nodes.shape[1] // 3)
    x, *slopes = lagrange.tabulate(1, POINTS)[:, None] @ nodes
    weights = np.abs(np.linalg.det(np.stack(slopes, axis=2))) * WEIGHTS
    values = fem.Expression(expression, POINTS).eval(mesh, cells)
    values = np.moveaxis(values.reshape(-1, *expression.ufl_shape), 0, -1)
    return x.reshape(-1, 2).T, weights.ravel(), values


def error(u, exact=lambda x: 0.0, operator=lambda u: u):
    """The L² norm of operator(u) less a function of x."""
    mesh = u.function_space.mesh
    x, weights, values = sample(operator(u), mesh)
    return np.sqrt(mesh.comm.allreduce(np.sum((values - exact(x)) ** 2 * weights)))


def distance(u, v):
    """The L² distance between two functions on one mesh, relative to the first."""
    return error(u, lambda x: sample(v, v.function_space.mesh)[2]) / error(u)


def factorisations():
    """How many LU factorisations PETSc has made since the first call."""
    PETSc.Log.begin()
    return PETSc.Log.Event("MatLUFactorNum").getPerfInfo()["count"]


def divergence_ratio(u):
    """‖div u‖ / ‖∇u‖."""
    mesh = u.function_space.mesh
    _, weights, gradient = sample(ufl.grad(u), mesh)
    sums = [np.trace(gradient) ** 2 @ weights, np.sum(gradient**2 * weights)]
    return np.sqrt(np.divide(*mesh.comm.allreduce(np.array(sums))))


def rate(coarse, fine):
    """The order of convergence between two meshes, one twice as fine as the other."""
    return np.log2(np.divide(coarse, fine))


def solve_by_both_methods(mesh, *args, **options):
    """Solve Stokes in the divergence-free basis, checked against the saddle-point form."""
    problem = el.StokesProblem(mesh, *args, **options)
    u, p = problem.solve()
    other_u, other_p = el.StokesProblem(mesh, *args, method="saddle-point", **options).solve()
    gradient = error(u, operator=ufl.grad)
    assert distance(u, other_u) < 1e-8
    assert error(p, lambda x: sample(other_p, mesh)[2]) < 1e-8 * (error(p) + gradient)
    assert divergence_ratio(u) < 1e-10
    assert divergence_ratio(other_u) < 1e-10
    return problem, u, p


def solve_flow(kind, mesh, f=None, *, dt, until, **options):
    """Return a problem of a kind, with its velocity and pressure. Only "unsteady" takes steps."""
    if kind == "unsteady":
        flow = el.UnsteadyNavierStokesProblem(mesh, f, dt=dt, **options)
        list(flow.run(until, progress=False))
        return flow, flow.u, flow.p
    if kind == "steady":
        problem = el.NavierStokesProblem(mesh, f, **options)
    else:
        problem = el.StokesProblem(mesh, f, method=kind, **options)
    return problem, *problem.solve()
