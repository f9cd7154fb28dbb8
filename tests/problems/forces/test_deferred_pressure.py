"""A flow in time gives its forces without its pressure, and they are the same as with it."""

from unittest import mock

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import bottom, distance, everywhere, left, right, top

import dolfinx_el as el
from dolfinx_el.problems.flow.boundary import Boundary
from dolfinx_el.solvers.assembly.reduced import assemble_carrier_vector
from dolfinx_el.spaces.divergence_free import DivergenceFreeSubspace

ELEMENTS = ["EL", "sBDFM", "GN", "EQ", "E3", "E5"]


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


@pytest.mark.serial
@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize("element", ELEMENTS)
def test_forces_are_the_same_whether_or_not_the_pressure_is_read(element, is_open):
    convection = "rotational" if element == "EQ" else "upwind"
    read, unread = (ring(element, is_open, scheme="bdf3", convection=convection) for _ in range(2))
    held = read.p
    for _ in range(6):
        read.step(), unread.step()
        assert unread.force(hole) == pytest.approx(read.force(hole), abs=1e-11)
    assert np.abs(read.force(hole)).max() > 0.1
    assert loads(unread) == pytest.approx(loads(read), abs=1e-11)
    assert distance(held, unread.p) < 1e-11


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(4))
def test_so_are_those_on_a_wall_that_the_pressure_pushes(seed):
    """The test function then has a net flux, which leaves by an outlet or feels the mean of p."""
    rng, element = np.random.default_rng(seed), ["EL", "EQ", "E3", "E5"][seed]
    mesh = meshes.square(3, seed, middles=meshes.partly_curved if seed else None)
    wall, force = rng.choice([top, bottom]), rng.normal(size=(2, 2))
    for bcs in ([], [el.Traction(right)], [el.Periodic(left, (1, 0))]):
        options = {"nu": 0.05, "dt": 0.1, "bcs": bcs, "element": element}
        read, unread = (
            el.UnsteadyNavierStokesProblem(mesh, lambda x: force @ x[:2], **options)
            for _ in range(2)
        )
        assert read.p is not None
        for _ in range(3):
            read.step(), unread.step()
        assert unread.force(wall) == pytest.approx(read.force(wall), abs=1e-12)


@pytest.mark.serial
@pytest.mark.parametrize("element", ["EL", "E5"])
def test_the_force_on_a_body_computes_no_pressure(element):
    recover = DivergenceFreeSubspace.recover_pressure
    with mock.patch.object(
        DivergenceFreeSubspace, "recover_pressure", autospec=True, side_effect=recover
    ) as calls:
        flow = ring(element, is_open=True)
        assert len([flow.force(hole) for _ in flow.run(0.25, progress=False)]) == 5
        assert calls.call_count == 0
        assert el.norm(flow.p) > 0.1
        assert calls.call_count > 0


def test_a_late_pressure_keeps_the_viscosity_of_its_own_step():
    """The terms on fluid that enters by an opening depend on it."""
    read, unread = (ring("E3", is_open=True, scheme="midpoint") for _ in range(2))
    held = read.p
    for flow in (read, unread):
        flow.nu = 1e-3
        list(flow.run(0.3, progress=False))
        flow.nu = 0.02
        flow.step()
    assert distance(held, unread.p) < 1e-11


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
    for cells in (None, np.flatnonzero(is_loaded)):
        z = subspace.lift_divergence(on_pressure, cells)
        assert mesh.comm.allreduce(-residual @ (z * V.dofs.owned)) == pytest.approx(
            expected, abs=1e-10
        )


def test_a_late_pressure_is_that_of_the_mesh_as_it_was():
    read, unread = (ring("E3", is_open=True) for _ in range(2))
    held = read.p
    for flow in (read, unread):
        list(flow.run(0.3, progress=False))
    unread.V.mesh.geometry.x[:] *= 2
    np.testing.assert_allclose(unread.p.x.array, held.x.array, rtol=0, atol=1e-11)
    np.testing.assert_array_equal(unread.V.mesh.geometry.x, 2 * read.V.mesh.geometry.x)


def test_the_force_on_an_opening_compiles_its_terms_only_once():
    flow, counts = ring("EQ", is_open=True), []
    with mock.patch.object(fem, "Expression", side_effect=fem.Expression) as compiled:
        for _ in flow.run(0.2, progress=False):
            flow.force(everywhere)
            counts.append(compiled.call_count)
    assert counts[0] > 0
    assert counts == counts[:1] * 4
