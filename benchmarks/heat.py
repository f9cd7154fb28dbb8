"""Buoyant flows with a temperature, beside exact and published values, and the cost of a scalar.

python benchmarks/heat.py [--quick] [heated-cavity rolls at-rest scalar-step]
"""

import argparse
import time
from functools import partial
from itertools import product

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import published
import ufl
from cases import graded_square
from dolfinx import fem
from race import header, row, target

import dolfinx_el as el

COMM, PRANDTL = MPI.COMM_WORLD, 0.71


def at(axis, value):
    """Return a marker of a straight side."""
    return lambda x: np.isclose(x[axis], value)


def buoyancy(T, strength):
    """Return the force on a fluid that is lighter where it is warm."""
    return ufl.as_vector([0, fem.Constant(T.function_space.mesh, float(strength)) * T])


def cavity(n, rayleigh):
    """Return the heat that enters a cavity by its hot side, and that leaves by its cold one."""
    mesh, hot, cold = graded_square(n), at(0, 0), at(0, 1)
    T = el.Scalar(mesh, values=[(hot, 0.5), (cold, -0.5)])
    f = buoyancy(T, rayleigh * PRANDTL)
    el.NavierStokesProblem(mesh, f, nu=PRANDTL, element="EQ", scalars=[T]).solve()
    return -T.flux(hot), T.flux(cold)


def growth_rates(mesh, rayleigh, dt):
    """Return the computed and the exact growth rate of rolls between slip walls.

    The mesh is one unit high, and periodic over the wavelength 2.
    """
    k2, q2 = np.pi**2, 2 * np.pi**2  # the squares of the horizontal and the whole wave number
    exact = np.roots([1, (1 + PRANDTL) * q2, PRANDTL * (q2**2 - rayleigh * k2 / q2)]).max()
    T = el.Scalar(
        mesh,
        values=[(at(1, 0), 1.0), (at(1, 1), 0.0)],
        initial=lambda x: 1 - x[1] + 1e-6 * np.cos(np.pi * x[0] + 1) * np.sin(np.pi * x[1]),
    )
    bcs = [el.Periodic(at(0, 0), (2, 0)), el.Slip(at(1, 0)), el.Slip(at(1, 1))]
    options = {"nu": PRANDTL, "dt": dt, "bcs": bcs, "element": "EQ", "scalars": [T]}
    flow = el.UnsteadyNavierStokesProblem(mesh, buoyancy(T, rayleigh * PRANDTL), **options)
    sizes = []
    for until in (0.25, 0.35):  # by the first, the decaying mode has gone
        list(flow.run(until, progress=False))
        sizes.append(el.norm(flow.u))
    return np.log(sizes[1] / sizes[0]) / 0.1, exact


def over_a_bump(n):
    """Return a mesh of quadratic triangles between a bump and the line y = 1."""
    flat = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, n, n)
    nodes = fem.functionspace(flat, ("P", 2))
    points, cells = nodes.tabulate_dof_coordinates()[:, :2], nodes.dofmap.list.astype(np.int64)
    points[:, 1] += 0.3 * np.sin(np.pi * points[:, 0]) ** 4 * (1 - points[:, 1])
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    kept = slice(0 if COMM.rank else None)
    return dolfinx.mesh.create_mesh(COMM, cells[kept], element, points[kept])


def stratified(mesh, frequency, dt, nu=1e-3, **options):
    """Return a fluid at rest with T = y, whose buoyancy frequency is given, and T."""
    T = el.Scalar(mesh, nu, values=[(lambda x: x[0] > -1, lambda x: x[1])], initial=lambda x: x[1])
    options |= {"nu": nu, "dt": dt, "element": "EQ", "scalars": [T]}
    return el.UnsteadyNavierStokesProblem(mesh, buoyancy(T, frequency**2), **options), T


def taylor_hood_at_rest(mesh, frequency, dt, steps, nu=1e-3):
    """Return the velocity of that fluid by P2–P1 and P2, after some backward Euler steps."""
    V, Q, S = (fem.functionspace(mesh, e) for e in [("P", 2, (2,)), ("P", 1), ("P", 2)])
    (u, p, T), (v, q, s) = (
        [kind(X) for X in (V, Q, S)] for kind in (fem.Function, ufl.TestFunction)
    )
    T.interpolate(lambda x: x[1])
    old_u, old_T, grad, dx = u.copy(), T.copy(), ufl.grad, ufl.dx(degree=6)
    forces = (u - old_u) / dt + grad(u) * u - buoyancy(T, frequency**2)
    F = [
        (ufl.dot(forces, v) + nu * ufl.inner(grad(u), grad(v)) - p * ufl.div(v)) * dx,
        q * ufl.div(u) * dx,
        (((T - old_T) / dt + ufl.dot(u, grad(T))) * s + nu * ufl.dot(grad(T), grad(s))) * dx,
    ]
    mesh.topology.create_connectivity(1, 2)
    walls = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    bcs = [
        fem.dirichletbc(w.copy(), fem.locate_dofs_topological(w.function_space, 1, walls))
        for w in (u, T)
    ]
    corner = fem.locate_dofs_geometrical(Q, lambda x: np.isclose(x[0] + x[1], 0))
    bcs.append(fem.dirichletbc(0.0, corner, Q))
    problem = el.NonlinearProblem(F, [u, p, T], bcs=bcs, petsc_options_prefix="taylor_hood_")
    for _ in range(steps):
        problem.solve()
        old_u.x.array[:], old_T.x.array[:] = u.x.array, T.x.array
    return u


def heated_cavity(quick):
    """The cavity heated from one side, with EQ and from the default start."""
    n = 12 if quick else 31
    yield header(
        "Ra", "Cells", "Nusselt number", "Published", "Off by", "Heat in over heat out, less 1"
    )
    for rayleigh, reference in published.HEATED_CAVITY.items():
        entering, leaving = cavity(n, rayleigh)
        gaps = f"{abs(leaving / reference - 1):.4%}", f"{entering / leaving - 1:.0e}"
        yield row(f"{rayleigh:.0e}", f"{2 * n**2:,}", f"{leaving:.5f}", reference, *gaps)


def rolls(quick):
    """The growth rate of Rayleigh–Bénard rolls between slip walls, with EQ and BDF2."""
    n = 4 if quick else 12
    yield header("Ra", "Cells", "Δt", "Rate", "Exact", "Off by")
    for rayleigh in (1000, 2000):
        mesh = dolfinx.mesh.create_rectangle(COMM, [(0, 0), (2, 1)], (2 * n, n))
        rate, exact = growth_rates(mesh, rayleigh, dt := 0.0025)
        yield row(
            rayleigh, 4 * n**2, dt, f"{rate:.4f}", f"{exact:.4f}", f"{abs(rate / exact - 1):.3%}"
        )


def at_rest(quick):
    """A stably stratified fluid over a curved bump, with N = 10 and ν = κ = 1e-3: ‖u‖ at t = 1."""
    mesh, dt = over_a_bump(4 if quick else 16), 0.02
    flow, _ = stratified(mesh, 10, dt)
    list(flow.run(1.0, progress=False))
    speeds = el.norm(flow.u), el.norm(taylor_hood_at_rest(mesh, 10, dt, 50))
    yield header("EQ", "Taylor–Hood")
    yield row(*(f"{speed:.1e}" for speed in speeds))


def scalar_step(quick):
    """A step in a stirred cavity at Re 1000, with a buoyant temperature over one without."""
    n, settling, timed = (8, 4, 4) if quick else (48, 20, 20)

    def stirred(element, is_heated):
        mesh = dolfinx.mesh.create_unit_square(COMM, n, n)
        T = el.Scalar(
            mesh, 1e-3, values=[(at(0, 0), 0.5), (at(0, 1), -0.5)], initial=lambda x: 0.5 - x[0]
        )
        heat = {"f": buoyancy(T, 0.1), "scalars": [T]} if is_heated else {}
        lid = el.Velocity(at(1, 1), lambda x: (16 * (x[0] * (1 - x[0])) ** 2, 0))
        return el.UnsteadyNavierStokesProblem(
            mesh, nu=1e-3, dt=1 / n, bcs=[lid], element=element, **heat
        )

    def seconds(flow, steps):
        start = time.perf_counter()
        for _ in range(steps):
            flow.step()
        return time.perf_counter() - start

    for element in ("EL", "EQ", "E3"):
        flows, totals = [stirred(element, is_heated) for is_heated in (False, True)], np.zeros(2)
        for flow in flows:
            seconds(flow, settling)
        for _, index in product(range(4), range(2)):  # in turns, since the machine's speed varies
            totals[index] += seconds(flows[index], timed // 2)
        plain, heated = 1e3 * totals / (2 * timed)
        label = f"{element} on {2 * n**2:,} cells, {heated:.1f} ms over {plain:.1f} ms"
        yield target(label, heated / plain, most=2)


if __name__ == "__main__":
    parts = [heated_cavity, rolls, at_rest, scalar_step]
    parts = {part.__name__.replace("_", "-"): part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=parts, help="by default, all of them")
    parser.add_argument("--quick", action="store_true", help="coarser meshes")
    options = parser.parse_args()
    show = partial(print, flush=True) if COMM.rank == 0 else lambda _: None
    for name in options.parts or parts:
        show(f"\n{parts[name].__doc__}\n")
        for line in parts[name](options.quick):
            show(line)
