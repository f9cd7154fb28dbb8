"""Exact flows for meshes with a layer of thin cells."""

import numpy as np
from support import bottom, everywhere, sample

import dolfinx_el as el


class OverFloor:
    """The curl of sin(2x + 0.3) y² e⁻ʸ, which does not slip on y = 0."""

    @staticmethod
    def psi(x, by_x, by_y):
        y = x[1]
        factor = [y**2, 2 * y - y**2, 2 - 4 * y + y**2, -6 + 6 * y - y**2][by_y] * np.exp(-y)
        return 2**by_x * np.sin(2 * x[0] + 0.3 + by_x * np.pi / 2) * factor

    @classmethod
    def u(cls, x, by_x=0, by_y=0):
        return np.array([cls.psi(x, by_x, by_y + 1), -cls.psi(x, by_x + 1, by_y)])

    @staticmethod
    def p(x):
        return np.cos(np.pi * x[0]) * np.exp(x[1])

    @classmethod
    def f(cls, x):
        grad_p = np.array([-np.pi * np.sin(np.pi * x[0]) * np.exp(x[1]), cls.p(x)])
        return grad_p - cls.u(x, 2, 0) - cls.u(x, 0, 2)

    @classmethod
    def shear(cls, x):
        return cls.u(x, 0, 1)[0] + cls.u(x, 1, 0)[1]

    @classmethod
    def force(cls, axis, length):
        """That on the wall where x[axis] = 0, from the origin up to a length."""
        s, weights = np.polynomial.legendre.leggauss(12)
        normal = np.eye(2)[axis]
        x = np.outer(1 - normal, length * (s + 1) / 2)
        return (cls.u(x, 1 - axis, axis) - np.outer(normal, cls.p(x))) @ weights * length / 2

    @classmethod
    def solve(cls, mesh, element, **options):
        bcs = [el.Velocity(everywhere, cls.u)]
        problem = el.StokesProblem(mesh, cls.f, bcs=bcs, element=element, **options)
        return problem, problem.solve()[1]


class ThroughFloor(OverFloor):
    """The curl of sin(2x + 0.3) e⁻ʸ, which crosses y = 0 and slides along it, both unevenly."""

    @staticmethod
    def psi(x, by_x, by_y):
        return 2**by_x * np.sin(2 * x[0] + 0.3 + by_x * np.pi / 2) * (-1) ** by_y * np.exp(-x[1])


def worst(field, exact):
    """The largest error at the quadrature points of all cells."""
    mesh = field.function_space.mesh
    x, _, values = sample(field, mesh)
    return max(mesh.comm.allgather(np.abs(values - exact(x)).max(initial=0)))


def half_floor(x):
    return bottom(x) & (x[0] < 0.5 + 1e-9)


def inner_wall(x):
    return np.hypot(x[0], x[1]) < 1 + 1e-9


def couette(x):
    return (4 / (x[0] ** 2 + x[1] ** 2) - 1) / 3 * np.array([-x[1], x[0]])


def quarter(x):
    return inner_wall(x) & (x[0] > -1e-9) & (x[1] > -1e-9)
