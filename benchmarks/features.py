"""What each feature costs through its public call, in steps of the same flow.

    python benchmarks/features.py [--quick] [features axisymmetric]

The flow is a stirred cavity with E3. Each call is made twice, and the second one counts.
"""

import argparse
import tempfile
import time
from pathlib import Path

import cases
import numpy as np
import ufl
from dolfinx import fem, geometry
from race import header, row, target

import dolfinx_el as el

LID = el.Velocity(lambda x: np.isclose(x[1], 1), lambda x: (16 * (x[0] * (1 - x[0])) ** 2, 0))
POINTS = np.random.default_rng(0).random((10, 2))


def seconds(call, count=1):
    """Return the mean time of some calls, after one more."""
    call()
    start = time.perf_counter()
    for _ in range(count):
        call()
    return (time.perf_counter() - start) / count


def stirred(mesh, dt, nu=2e-3, element="E3", **settings):
    """Return the flow after its first steps."""
    flow = el.UnsteadyNavierStokesProblem(
        mesh, nu=nu, dt=dt, bcs=[LID], element=element, **settings
    )
    for _ in range(4):
        flow.step()
    return flow


def temperature(mesh):
    """Return a scalar that is hot on the lid."""
    return el.Scalar(mesh, 2e-3, [(LID.where, 1.0), (lambda x: np.isclose(x[1], 0), 0.0)])


def by_dolfinx(u, tree):
    """Evaluate at one point as a DOLFINx script does, with a tree that it has kept."""
    point = np.array([[0.3, 0.4, 0.0]])
    candidates = geometry.compute_collisions_points(tree, point)
    cells = geometry.compute_colliding_cells(u.function_space.mesh, candidates, point)
    return u.eval(point, cells.links(0)[:1])


def in_time(n, folder):
    """Yield the names and the seconds of the calls on a flow in time."""
    mesh = cases.square(n, jitter=0.2)
    flow = stirred(mesh, 1 / n)
    yield "a step", seconds(flow.step, 10)
    yield "a force", seconds(lambda: flow.force(LID.where))
    yield "the wall shear", seconds(flow.wall_shear)
    yield "the stream function", seconds(lambda: el.stream_function(flow.u))
    yield "`evaluate` at ten points", seconds(lambda: el.evaluate(flow.u, POINTS), 10)
    tree = geometry.bb_tree(mesh, 2)
    yield "DOLFINx's own search and `eval` at one", seconds(lambda: by_dolfinx(flow.u, tree), 10)
    yield "a checkpoint", seconds(lambda: el.write_checkpoint(folder / "flow", flow))
    yield "reading it", seconds(lambda: el.read_checkpoint(folder / "flow", flow))
    for suffix in ".pvd", ".bp":
        with el.TimeSeries(folder / f"flow{suffix}", flow.u, flow.p) as series:
            yield f"a `{suffix}` frame", seconds(lambda s=series: s.write(time.perf_counter()))
    yield "a picture", seconds(lambda: el.plot(flow.u, path=folder / "flow.png"))
    T = temperature(mesh)
    yield "a step with a buoyant T", seconds(stirred(mesh, 1 / n, f=(0, T), scalars=[T]).step, 10)
    T = temperature(mesh)
    heated = stirred(mesh, 1 / n, nu=2e-3 * ufl.exp(-T), scalars=[T])
    yield "a step with ν(T)", seconds(heated.step, 10)


def steady(n):
    """Yield the same for a steady flow at Re 100."""
    mesh = cases.square(n, jitter=0.2)
    nu, problems = fem.Constant(mesh, 0.01), []

    def solve(*scalars):
        problems[:] = [
            el.NavierStokesProblem(mesh, nu=nu, bcs=[LID], element="E3", scalars=scalars)
        ]
        problems[0].solve()

    def dissipation(u, p):
        return ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx

    yield "a steady solve with a passive scalar", seconds(lambda: solve(temperature(mesh)))
    yield "a steady solve", seconds(solve)
    yield "its gradient", seconds(lambda: problems[0].gradient(dissipation, [nu]))
    yield "its error indicators", seconds(problems[0].error_indicators)
    yield "its shape derivative", seconds(lambda: problems[0].shape_derivative(dissipation))


def features(quick):
    """Milliseconds, and in brackets steps of the plain flow."""
    sizes, columns = (4, 6) if quick else (16, 103), []
    for n in sizes:
        with tempfile.TemporaryDirectory() as folder:
            columns.append(dict([*in_time(n, Path(folder)), *steady(n)]))
    yield header("Call", *(f"{2 * n**2:,} cells" for n in sizes))
    for name in columns[0]:
        yield row(name, *(f"{1e3 * c[name]:,.1f} ({c[name] / c['a step']:.2g})" for c in columns))


def axisymmetric(quick):
    """A step of the stirred flow in a body of revolution, over one in the plane on that mesh."""
    for element, n in ("EQ", 64), ("E3", 48), ("E5", 32):
        n = 4 if quick else n
        flows = [
            stirred(cases.square(n, jitter=0.2), 1 / n, element=element, axisymmetric=is_revolved)
            for is_revolved in (False, True)
        ]
        plane, revolved = np.sum([[seconds(f.step, 4) for f in flows] for _ in range(5)], axis=0)
        yield target(f"{element} on {2 * n**2:,} cells", revolved / plane, most=1.5)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (features, axisymmetric)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=parts, help="by default, all of them")
    parser.add_argument("--quick", action="store_true", help="coarser meshes")
    options = parser.parse_args()
    for name in options.parts or parts:
        print(f"\n{parts[name].__doc__}\n", flush=True)
        for line in parts[name](options.quick):
            print(line, flush=True)
