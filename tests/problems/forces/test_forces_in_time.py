"""Forces and pressures of flows in time."""

from unittest import mock

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import distance, everywhere, right

import dolfinx_el as el
from dolfinx_el.problems.flow.boundary import Boundary
from dolfinx_el.solvers.assembly.reduced import assemble_carrier_vector
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace


def hole(x):
    return np.hypot(x[0], x[1]) < 1.01


def rim(x):
    return np.hypot(x[0], x[1]) > 1.99


def ring(element, is_open, **options):
    """A shaft that turns ever faster, in a casing that may be partly open."""
    middles = meshes.on_circles(1, 2) if element in ("EQ", "E3", "E5") else None
    bcs = [el.Velocity(hole, lambda x, t: (-t * x[1], t * x[0]))]
    bcs += [el.Pressure(lambda x: rim(x) & (x[0] > 0.5), lambda x: x[1])] * is_open
    mesh, f = meshes.annulus(2, uneven=0.1, middles=middles), lambda x, t: (x[1] ** 2, t * x[0])
    return el.UnsteadyNavierStokesProblem(
        mesh, f, nu=0.01, rho=1.7, dt=0.05, bcs=bcs, element=element, **options
    )


def loads(flow):
    parts = hole, lambda x: hole(x) & (x[1] > -0.1), everywhere
    return [*np.ravel([flow.force(part) for part in parts]), flow.torque(hole, (0.2, 0.1))]


@pytest.mark.parametrize("scheme", ["bdf2", "esdirk4", "midpoint"])
def test_reading_results_or_writing_a_checkpoint_changes_no_later_bit(scheme, folder):
    read, unread = (ring("EQ", is_open=True, scheme=scheme) for _ in range(2))
    for _ in range(4):
        read.step(), unread.step()
        loads(read), el.write_checkpoint(folder / "flow", read)
    assert np.abs(read.force(hole)).max() > 0.01
    # On several ranks, SCOTCH orders each matrix at random, so no two runs share their round-off.
    round_off = 1e-12 * (read.V.mesh.comm.size > 1)
    assert loads(unread) == pytest.approx(loads(read), rel=0, abs=round_off)
    assert max(distance(read.p, unread.p), distance(read.u, unread.u)) <= round_off


@pytest.mark.parametrize("scheme", ["bdf2", "esdirk4", "midpoint"])
def test_forces_just_after_a_restart_are_those_of_the_first_run(scheme, folder):
    first, second = (ring("EQ", is_open=True, scheme=scheme) for _ in range(2))
    list(first.run(0.2, progress=False))
    el.write_checkpoint(folder / "flow", first)
    el.read_checkpoint(folder / "flow", second)
    size = np.abs(loads(first)).max()  # of which a solve of BDF2 may leave 1e-5
    assert loads(second) == pytest.approx(loads(first), abs=1e-5 * size)


@pytest.mark.parametrize(("seed", "partition"), list(enumerate(meshes.PARTITIONS)))
@pytest.mark.parametrize("is_open", [False, True])
def test_the_lift_is_the_transpose_of_the_pressure_on_any_partition(is_open, seed, partition):
    mesh = meshes.square(4, seed, owners=meshes.PARTITIONS[partition], middles=meshes.wavy)
    V, rng = el.functionspace(mesh, "E3"), np.random.default_rng([seed, mesh.comm.rank])
    subspace = DivergenceFreeSubspace(V, Boundary(V, [el.Traction(right)] * is_open).essential)
    p, found = fem.Function(V.pressures), fem.Function(V.pressures)
    p.x.array[:] = rng.normal(size=len(p.x.array))
    p.x.scatter_forward()
    work = p * ufl.div(ufl.TestFunction(V)) * ufl.dx(degree=6)
    residual = assemble_carrier_vector(fem.form(work), V)
    subspace.recover_pressure(residual, found)

    dofs = V.pressures.dofmap.list[: len(V.cell_dofs)]
    is_loaded = rng.random(len(dofs)) < 0.6
    on_pressure = rng.normal(size=dofs.shape) * is_loaded[:, None]
    expected = mesh.comm.allreduce(np.sum(on_pressure * found.x.array[dofs]))
    z = subspace.lift_divergence(on_pressure)
    assert mesh.comm.allreduce(-residual @ (z * V.dofs.owned)) == pytest.approx(expected, abs=1e-10)


def test_the_force_on_an_opening_compiles_its_terms_only_once():
    flow, counts = ring("EQ", is_open=True), []
    with mock.patch.object(fem, "Expression", side_effect=fem.Expression) as compiled:
        for _ in flow.run(0.2, progress=False):
            flow.force(everywhere)
            counts.append(compiled.call_count)
    assert counts[0] > 0
    assert counts == counts[:1] * 4
