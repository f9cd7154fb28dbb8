"""This package as a racer. The peers in `taylor_hood` and `hdg` have the same methods."""

from dataclasses import dataclass

import cases
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_el as el

EXACT_FOR_THE_VORTEX = {"EL": 7, "EQ": 9, "E3": 10, "E5": 12}  # degrees of quadrature


def vortex_force(mesh, nu):
    """Return the vortex's force over the viscosity, which every solver scales out."""
    _, viscous, gradient = map(ufl.as_vector, cases.vortex(*ufl.SpatialCoordinate(mesh)))
    return viscous + gradient / fem.Constant(mesh, float(nu))


def conditions(flow):
    """Return a flow's boundary conditions."""
    given = el.Velocity(lambda x: x[0] > -1, flow.velocity)
    if not flow.has_outlet:
        return [given] if flow.is_exact and flow is not cases.DIPOLE else []
    return [el.Velocity(lambda x: x[0] < 1e-9, flow.velocity), el.Traction(cases.on_outlet)]


class OnDolfinx:
    """What the racers share whose meshes and velocities are DOLFINx's."""

    is_explicit = False  # whether the convection limits the time step

    def convert(self, mesh):
        """Return a mesh as the other methods take it."""
        return mesh

    def error(self, u, exact):
        """Return the L² error of a velocity, given the exact one as a function like a profile."""
        x, y = ufl.SpatialCoordinate(u.function_space.mesh)
        return el.norm(u - ufl.as_vector(exact(x, y, ufl)), 14)

    def evaluate(self, u, points):
        """Return a velocity at points, shape (points, 2)."""
        return el.evaluate(u, points)

    def constant(self, u, value):
        """Return a number for use in an exact velocity, which needs no form of its own."""
        return fem.Constant(u.function_space.mesh, float(value))


@dataclass(frozen=True)
class Ours(OnDolfinx):
    """One of this package's elements, with default settings."""

    element: str
    convection: str = "upwind"
    is_adaptive: bool = False
    scheme: str | None = None

    def __str__(self):
        return f"**{self.element}**" + ", rotational" * (self.convection == "rotational")

    @property
    def degree(self):
        """The degree of the polynomials that the velocities contain."""
        return {"EL": 1, "EQ": 2, "E3": 3, "E5": 5}[self.element]

    @property
    def takes_curved_cells(self):
        """Whether the cylinder may be curved."""
        return self.element != "EL"

    def stokes(self, mesh, nu):
        """Return the velocity of the vortex."""
        options = {"element": self.element, "quadrature_degree": EXACT_FOR_THE_VORTEX[self.element]}

        def force(x):  # which, unlike UFL, needs no expression to be looked up in the cache
            _, viscous, gradient = cases.vortex(x[0], x[1])
            return np.add(viscous, np.divide(gradient, nu))

        return el.StokesProblem(mesh, force, **options).solve()[0]

    def steady(self, mesh, flow):
        """Return the force on the cylinder in a steady flow."""
        options = {"element": self.element, "convection": self.convection}
        problem = el.NavierStokesProblem(mesh, nu=flow.nu, bcs=conditions(flow), **options)
        problem.solve()
        return problem.force(cases.on_cylinder)

    def unsteady(self, mesh, flow, dt, **options):
        """Return the problem in time."""
        settings = {"element": self.element, "convection": self.convection, "bcs": conditions(flow)}
        settings["scheme"] = self.scheme
        if flow.is_exact:
            settings["u0"] = flow.velocity
        if flow.kappa:
            walls = [(on_hot_wall, 0.5), (lambda x: np.isclose(x[0], 1), -0.5)]
            T = el.Scalar(mesh, flow.kappa, walls, initial=lambda x: 0.5 - x[0], degree=self.degree)
            settings |= {"f": (0, T), "scalars": [T]}
        return el.UnsteadyNavierStokesProblem(mesh, nu=flow.nu, dt=dt, **settings | options)

    def steps(self, mesh, flow, pace, until):
        """Yield after each step the time and the flow's reading.

        That is the velocity of an exact flow, the Nusselt number of a heated one, or else the force
        on the cylinder. The pace is the tolerance of adaptive steps, or else the time step.
        """
        if self.is_adaptive:
            problem = self.unsteady(mesh, flow, until / 400, tolerance=pace)
        else:
            problem = self.unsteady(mesh, flow, pace)
        for t in problem.run(until, progress=False):
            if flow.kappa:
                yield t, np.array([-problem.scalars[0].flux(on_hot_wall) / flow.kappa])
            else:
                yield t, problem.u if flow.is_exact else problem.force(cases.on_cylinder)


def on_hot_wall(x):
    """Mark the heated flow's left wall."""
    return np.isclose(x[0], 0)
