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
    if flow.is_exact:
        return [given]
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

    def constant(self, u, value):
        """Return a number for use in an exact velocity, which needs no form of its own."""
        return fem.Constant(u.function_space.mesh, float(value))


@dataclass(frozen=True)
class Ours(OnDolfinx):
    """One of this package's elements, with default settings."""

    element: str
    convection: str = "upwind"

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
        options = {"u0": flow.velocity if flow.is_exact else None, **vars(self), **options}
        return el.UnsteadyNavierStokesProblem(
            mesh, nu=flow.nu, dt=dt, bcs=conditions(flow), **options
        )

    def steps(self, mesh, flow, dt):
        """Yield after each step the velocity of an exact flow, or the force on the cylinder."""
        problem = self.unsteady(mesh, flow, dt)
        while True:
            problem.step()
            yield problem.u if flow.is_exact else problem.force(cases.on_cylinder)
