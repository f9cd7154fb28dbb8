"""Small flows that combine the package's features at random, in any units."""

from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import meshes
import numpy as np
import ufl
from dolfinx import fem
from ufl import dot

import dolfinx_el as el

SIDES = {"left": (0, 0.0), "right": (0, 1.0), "bottom": (1, 0.0), "top": (1, 1.0)}
OPENINGS = ("pressure", "outflow", "traction", "backflow")
CLOSED = ("wall", "lid", "slip")


class Forms(NamedTuple):
    """The features that change the compiled forms."""

    element: str
    curved: bool = False
    inertia: str | None = None  # a form of convection, or None for Stokes flow
    varying_nu: bool = False
    symmetric: bool = False
    terms: bool = False
    scalar: int = 0  # its degree, if there is one
    axisymmetric: bool = False  # around an axis that lies one side's length below the square


class Units(NamedTuple):
    """The size of the square, and the scales of speed, density and temperature."""

    length: float = 1.0
    speed: float = 1.0
    density: float = 1.0
    temperature: float = 1.0


@dataclass(frozen=True)
class Case:
    """Those, and the features that cost no compilation."""

    forms: Forms
    seed: int
    sides: dict
    flux: bool
    baffle: bool
    bump: float
    rho: float
    scheme: str
    tolerance: float | None
    method: str
    partition: str
    resistance: float = 0.0  # at each Pressure
    capacity: float = 1.0

    @classmethod
    def draw(cls, forms, seed):
        """Successive seeds go through the layouts, schemes and partitions. The rest is random."""
        rng = np.random.default_rng(seed)

        def pick(*options):
            return options[rng.integers(len(options))]

        layout = ("open", "open and periodic", "flux", "closed")[seed % 4]
        is_open, is_periodic = "open" in layout, layout in ("open and periodic", "flux")
        names = [str(name) for name in rng.permutation(list(SIDES)[2 * is_periodic :])]
        sides = {name: pick(*CLOSED, *(*OPENINGS, "inlet") * is_open) for name in names}
        if is_open:
            sides[names[0]] = pick(*OPENINGS)
        if not forms.terms:  # something must hold the fluid
            sides[names[1]] = "inlet" if is_open else "lid"
        return cls(
            forms,
            seed,
            sides,
            flux=layout == "flux",
            baffle=pick(False, True),
            bump=pick(0.0, 0.05),
            rho=pick(0.3, 4.0),
            scheme=("bdf2", "esdirk4", "midpoint")[seed % 3],
            tolerance=pick(None, 0.01),
            method="saddle-point" if layout != "flux" and seed % 2 else "divergence-free",
            partition=list(meshes.PARTITIONS)[(seed + seed // 4) % 4],
        )


def potential(x):
    """A periodic pressure, whose gradient may be added to the force."""
    return x[0] * (1 - x[0]) * (1 + x[1]) + x[1] ** 2


def grad_potential(x):
    return np.array([(1 - 2 * x[0]) * (1 + x[1]), x[0] * (1 - x[0]) + 2 * x[1]])


class Flow:
    """A case's mesh, data and problem, on a square with a wavy top and bottom.

    Args:
        case: The features.
        comm: The ranks.
        units: Those in which the data is given and the results are read.
        gradient: The factor of `potential` in the force and in the pressure at the openings.
        level: What is added to the pressure at the openings.
        zero: What is added to all temperatures.
    """

    def __init__(self, case, comm=MPI.COMM_WORLD, units=None, gradient=0.0, level=0.0, zero=0.0):
        self.units = units = units or Units()
        self.case, self._gradient, self._level, self._zero = case, gradient, level, zero
        self.period = units.length / units.speed
        self.stress = units.density * units.speed**2
        self._lift = float(case.forms.axisymmetric)
        self._area = units.length ** (1 + self._lift)
        self.mesh = mesh = self._create_mesh(comm)
        self.rho, self.pace = case.rho * units.density, fem.Constant(mesh, 0.0)
        self.porosity = fem.Constant(mesh, 2.0)
        self.time, self.T, self.scalars = fem.Constant(mesh, 0.0), None, []
        self.where = {name: self._facets(*SIDES[name]) for name in case.sides}
        if case.baffle:
            self.where["baffle"] = self._facets(1, 0.5, until=0.5)
        if case.forms.scalar:
            self._create_scalar()
        self.bcs = [self._condition(name, kind) for name, kind in case.sides.items()]
        if case.baffle:
            self.bcs.append(el.Velocity(self.where["baffle"], (0, 0)))
        self._create_force_and_viscosity()

    def steady(self):
        """Make the Stokes or the steady Navier–Stokes problem, and solve it."""
        if self.case.forms.inertia:
            self.problem = el.NavierStokesProblem(**self._arguments(False))
        else:
            self.problem = el.StokesProblem(**self._arguments(False), method=self.case.method)
        self.u, self.p = self.problem.solve()
        return self

    def unsteady(self, u0=None, pace=1.0):
        """Make the problem in time, whose data changes at some pace."""
        tolerance, self.pace.value = self.case.tolerance, pace / self.period
        self.problem = el.UnsteadyNavierStokesProblem(
            **self._arguments(True),
            u0=u0,
            dt=0.02 * self.period,
            time=self.time,
            scheme=self.case.scheme,
            tolerance=tolerance,
        )
        self.u = self.problem.u
        return self

    def run(self, until):
        list(self.problem.run(until, progress=False))
        self.p = self.problem.p
        return self

    def step(self, count):
        for _ in range(count):
            self.problem.step()
        self.p = self.problem.p
        return self

    def results(self):
        """Return the fields at some points and the loads on each part of the boundary, unscaled."""
        length, speed, _, temperature = self.units
        points = self._bend(np.random.default_rng(0).uniform(0.05, 0.95, (30, 2)))
        problem, parts, area = self.problem, self.where.values(), self._area
        results = {
            "u": el.evaluate(self.u, points) / speed,
            "p": el.evaluate(self.p, points) / self.stress,
            "force": np.array([problem.force(w) for w in parts]) / (self.stress * area),
            "gradient": problem.pressure_gradient() * length / self.stress,
        }
        if not self.case.forms.axisymmetric:
            torque = problem.torque(self.where["bottom"], (0, 0))
            results["torque"] = torque / (self.stress * length**2)
        if self.T is not None:
            results["T"] = (el.evaluate(self.T, points) - self._zero) / temperature
            heat = [self.T.flux(where) for where in parts]
            results["heat"] = np.array(heat) / (temperature * speed * area)
        return results

    def velocity(self, name):
        """Return the velocity that a lid or an inlet has at first."""
        axis, end = SIDES[name]
        across = (1 - 2 * end) * 0.6 if self.case.sides[name] == "inlet" else 0.0
        along = 0.5 if across or not (axis and self.case.bump) else 0.0  # a wavy lid cannot slide
        return self.units.speed * np.array([along, across] if axis else [across, along])

    def drag(self, u, v):
        """Return the terms in the cells: Coriolis's, Brinkman's and, with inertia, a cubic drag."""
        rate = self.constant(self.rho / self.period)
        form = rate * dot(ufl.perp(u), v) * ufl.dx + self.porosity * rate * dot(u, v) * self._porous
        if self.case.forms.inertia:
            factor = dot(u, u) / self.constant(self.units.speed**2) * (1 + self._warmth**2)
            form += rate * factor * dot(u, v) * self._porous(degree=4)
        return form

    def constant(self, value):
        return fem.Constant(self.mesh, np.asarray(value, dtype=float))

    def _terms(self, u, v):
        tags = dolfinx.mesh.meshtags(self.mesh, 1, self.where["bottom"], 7)
        friction = self.constant(0.5 * self.rho * self.units.speed)
        return self.drag(u, v) + friction * dot(u, v) * ufl.ds(7, subdomain_data=tags)

    def _arguments(self, in_time):
        forms, bcs = self.case.forms, [*self.bcs]
        if "left" not in self.case.sides:
            mean = 0.4 * self._area * self.units.speed
            flux = (lambda t: mean * self._pulse(t)) if in_time else mean
            seam = self._facets(0, 0.0), (self.units.length, 0)
            bcs.append(el.Periodic(*seam, flux=flux if self.case.flux else None))
        inertia = {"convection": forms.inertia, "scalars": self.scalars} if forms.inertia else {}
        return inertia | {
            "mesh": self.mesh,
            "f": self.f,
            "nu": self.nu,
            "rho": self.rho,
            "bcs": bcs,
            "element": forms.element,
            "symmetric_gradient": forms.symmetric,
            "terms": self._terms if forms.terms else None,
            "axisymmetric": forms.axisymmetric,
        }

    def _pulse(self, t):
        return 1 + np.sin(3 * float(self.pace) * t)

    def _condition(self, name, kind):
        where, length = self.where[name], self.units.length
        axis, end = SIDES[name]
        if kind == "wall":
            return el.Velocity(where, (0, 0))
        if kind in ("lid", "inlet"):
            return el.Velocity(where, lambda x, t=0.0: (*self.velocity(name) * self._pulse(t),))
        if kind == "slip":
            return el.Slip(where)

        def pressure(x, t=0.0):
            given = 0.3 * (axis - end) * self._pulse(t) * (kind != "outflow")
            return self.stress * (given + self._level + self._gradient * potential(x / length))

        if kind == "pressure":
            resistance = self.case.resistance * self.stress / (self.units.speed * self._area)
            return (
                el.Pressure(where, pressure, resistance)
                if resistance
                else el.Pressure(where, pressure)
            )
        if kind == "outflow" and not (self._gradient or self._level):
            return el.Traction(where)
        x, n = ufl.SpatialCoordinate(self.mesh) / self.constant(length), ufl.FacetNormal(self.mesh)
        pull = self.constant(self.stress * np.array([0.1, -0.2]) * (kind != "outflow"))
        added = self.constant(self._gradient) * potential(x) + self.constant(self._level)
        value = pull - self.constant(self.stress) * added * n
        return el.Traction(where, value, backflow=True if kind == "backflow" else None)

    def _create_scalar(self):
        length, speed, _, temperature = self.units
        zero = self._zero
        self.source = 0.5 * temperature / self.period
        self.T = T = el.Scalar(
            self.mesh,
            0.1 * speed * length,
            values=[(self.where["bottom"], lambda x, t=0.0: zero + temperature * self._pulse(t))],
            source=self.source,
            initial=lambda x: zero + temperature * (1 - x[1] / length),
            degree=self.case.forms.scalar,
            capacity=self.case.capacity,
        )
        T.fluxes = [
            (
                self.where.get("baffle", self.where["top"]),
                self.constant(0.2 * speed) * (T - self.constant(zero)),
            )
        ]
        self.scalars = [T]

    def _create_force_and_viscosity(self):
        length, speed, _, temperature = self.units
        mesh, nu, scale = self.mesh, 0.06 * speed * length, self.stress / length
        x = ufl.SpatialCoordinate(mesh) / self.constant(length)
        self._warmth = (
            0
            if self.T is None
            else (self.T - self.constant(self._zero)) / self.constant(temperature)
        )
        push = ufl.as_vector([x[1] * (1 + self.pace * self.time), self._warmth - x[0] * x[1]])
        self.f = self.constant(3 * self.case.rho * scale) * push
        self.f += self.constant(scale * self._gradient) * ufl.as_vector(grad_potential(x))
        self.nu = nu
        if self.case.forms.varying_nu and self.T is None:
            self.nu = lambda x: nu * (1 + x[1] / length)
        elif self.case.forms.varying_nu:
            self.nu = self.constant(nu) * (1 + self._warmth**2 / 4)
        cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[1] < (0.62 + self._lift) * length)
        self._porous = ufl.dx(3, subdomain_data=dolfinx.mesh.meshtags(mesh, 2, cells, 3))

    def _create_mesh(self, comm):
        case, partition = self.case, meshes.PARTITIONS[self.case.partition]
        points, cells = meshes.grid(4, seed=case.seed)
        points[np.isclose(meshes.grid(4, jitter=0)[0], 0.5)] = 0.5  # for the baffle

        def middles(starts, ends):
            return self._bend(meshes.wavy(self._flatten(starts), self._flatten(ends)))

        return meshes.build(
            self._bend(points),
            cells,
            comm,
            case.seed,
            ghosts=case.seed % 3 > 0,
            owners=partition and (lambda x: partition(x / self.units.length)),
            middles=middles if case.forms.curved else None,
        )

    def _bend(self, points):
        x, y = points.T
        y = y + self._lift + self.case.bump * np.sin(2 * np.pi * x)
        return self.units.length * np.column_stack([x, y])

    def _flatten(self, points):
        x, y = points.T[:2] / self.units.length
        return np.column_stack([x, y - self._lift - self.case.bump * np.sin(2 * np.pi * x)])

    def _facets(self, axis, value, until=1.0):
        def marker(x):
            flat = self._flatten(x.T).T
            return np.isclose(flat[axis], value) & (flat[0] < until + 1e-9)

        self.mesh.topology.create_connectivity(1, 2)
        return np.sort(dolfinx.mesh.locate_entities(self.mesh, 1, marker))
