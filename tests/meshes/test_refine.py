"""Refinement marks the bulk of the error, and keeps groups, ghosts, seams and curves."""

from mpi4py import MPI

import dolfinx
import meshes
import numpy as np
import pytest
import ufl
from adaptive import by_position, graded, size
from dolfinx import fem
from paths import ROOT
from support import bottom, distance, left, top

import dolfinx_el as el
from dolfinx_el.meshes.refine import mark_bulk
from dolfinx_el.solvers.assembly.reduced import integrate, require_ghost_cells

COMM = MPI.COMM_WORLD
CHANNEL = ROOT / "demos/meshes/channel.msh"


def rough(x):
    return np.sin(97 * x[0] + 31 * x[1]) ** 8


def onto_cylinder(x):
    return 0.2 + 0.05 * (x[:2] - 0.2) / np.hypot(x[0] - 0.2, x[1] - 0.2)


def facet_ends(mesh, facets):
    return mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, 1, facets), :2]


@pytest.mark.parametrize("fraction", [1e-3, 0.3, 0.5, 0.99])
def test_marking_takes_the_fewest_cells_over_all_ranks(fraction):
    values = 1e-170 * np.random.default_rng(0).lognormal(0, 1, 200)
    descending = np.sort(1e170 * values)[::-1]
    count = 1 + np.searchsorted(np.cumsum(descending**2), fraction * descending @ descending)
    mine = (
        np.array_split(values, COMM.size)[COMM.rank]
        if COMM.size < 3
        else values[: 200 * (COMM.rank == 1)]
    )
    assert np.array_equal(mark_bulk(COMM, mine, fraction), 1e170 * mine >= descending[count - 1])


@pytest.mark.parametrize("partition", meshes.PARTITIONS)
@pytest.mark.parametrize("ghosts", [False, True])
def test_the_refined_mesh_has_ghosts_and_does_not_depend_on_the_ranks(partition, ghosts):
    results = []
    for mesh in (
        meshes.square(4, ghosts=ghosts, owners=meshes.PARTITIONS[partition]),
        meshes.square(4, comm=MPI.COMM_SELF),
    ):
        fine = el.refine(mesh, by_position(mesh, rough))
        assert isinstance(fine, dolfinx.mesh.Mesh)
        require_ghost_cells(fine)
        results.append((size(fine), integrate(ufl.CellDiameter(fine) * ufl.dx)))
    assert 32 < results[0][0] < 128
    assert results[0] == pytest.approx(results[1])


def test_no_error_or_the_whole_fraction_refines_every_cell():
    mesh = meshes.square(1)
    assert size(el.refine(mesh, by_position(mesh, lambda x: 0 * x[0]))) == 8
    assert size(el.refine(mesh, by_position(mesh, lambda x: x[0] > x[1]), 1)) == 8


def test_grading_keeps_the_cells_shapely():
    mesh = graded(22, (0.43, 0.57))
    triangulation = el.functionspace(mesh).triangulation()
    areas = np.concatenate(COMM.allgather(triangulation.areas))
    assert areas.min() < 1e-12 * areas.max()
    assert np.all(
        triangulation.areas > 0.05 * np.square(triangulation.map.chords()).sum(axis=2).max(axis=1)
    )


def test_groups_are_kept_and_new_vertices_lie_on_the_curve():
    data = coarse = el.read_mesh(CHANNEL)
    for _ in range(2):
        indicators = by_position(
            data.mesh, lambda x: rough(x) / np.hypot(x[0] - 0.2, x[1] - 0.2) ** 2
        )
        data = el.refine(
            data, indicators, 0.8, curve=onto_cylinder, where=data.boundary("cylinder")
        )
    mesh = data.mesh
    assert data.physical_groups == coarse.physical_groups
    assert len(data.cells("fluid")) == len(mesh.geometry.dofmaps[0])
    assert np.array_equal(data.facets("inlet"), meshes.facets(mesh, left))
    walls = meshes.facets(mesh, lambda x: bottom(x) | np.isclose(x[1], 0.41))
    assert np.array_equal(data.facets("walls"), walls)
    ends = facet_ends(mesh, data.facets("cylinder"))
    assert np.linalg.norm(ends - 0.2, axis=2) == pytest.approx(0.05, abs=1e-14)
    lengths = [
        integrate(1 * ufl.ds(4, domain=d.mesh, subdomain_data=d.facet_tags)) for d in (coarse, data)
    ]
    assert 0 < 0.1 * np.pi - lengths[1] < 0.3 * (0.1 * np.pi - lengths[0])
    u, _ = el.StokesProblem(
        mesh,
        bcs=[el.Velocity(data.boundary("inlet"), (1, 0)), el.Traction(data.boundary("outlet"))],
    ).solve()
    assert el.flux(u, data.boundary("outlet")) == pytest.approx(0.41)


def test_a_disc_becomes_round():
    mesh = meshes.disc(2)
    for _ in range(3):
        mesh = el.refine(
            mesh, by_position(mesh, rough), 1, curve=lambda x: x / np.hypot(x[0], x[1])
        )
    assert integrate(1 * ufl.dx(domain=mesh)) == pytest.approx(np.pi, rel=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_periodic_sides_stay_matched(seed):
    bcs = [el.Periodic(left, (1, 0)), el.Periodic(bottom, (0, 1))]
    mesh = meshes.square(4, seed)

    def load(x):
        return np.exp(-200 * ((x[0] - 0.05) ** 2 + (x[1] - 0.1) ** 2))

    for _ in range(5):
        problem = el.BiharmonicEigenproblem(mesh, bcs=bcs)
        problem.solve(2)
        indicators = problem.error_indicators(1).copy()
        indicators.interpolate(load)
        mesh = el.refine(mesh, indicators, 0.9)
    mesh = el.refine(mesh, by_position(mesh, load), periodic=bcs)
    assert el.BiharmonicEigenproblem(mesh, bcs=bcs).solve(1)[0] == pytest.approx(0, abs=1e-4)
    assert COMM.allreduce(len(meshes.facets(mesh, top))) > 6


@pytest.mark.parametrize("element", ["EL", "EQ"])
def test_an_old_solution_spares_newton_its_continuation(element):
    def cavity(mesh, **options):
        lid = el.Velocity(top, lambda x: (16 * (x[0] * (1 - x[0])) ** 2, 0))
        return el.NavierStokesProblem(mesh, nu=1e-3, bcs=[lid], element=element, **options)

    coarse = cavity(meshes.square(12))
    old, _ = coarse.solve()
    mesh = el.refine(coarse.V.mesh, coarse.error_indicators())
    with pytest.raises(RuntimeError, match="Newton"):
        cavity(mesh, continuation=False, petsc_options={"snes_max_it": 6}).solve()
    u, _ = cavity(mesh, continuation=False, petsc_options={"snes_max_it": 6}).solve(guess=old)
    assert distance(u, cavity(mesh).solve()[0]) < 1e-8


def test_bad_arguments_are_refused_on_all_ranks():
    mesh, other = meshes.square(3), meshes.square(3)
    good, bad = by_position(mesh, rough), by_position(mesh, rough)
    if COMM.rank == 0:
        bad.x.array[0] = np.nan
    for error, match, arguments in [
        (ValueError, "another mesh", {"indicators": by_position(other, rough)}),
        (TypeError, "must be a Function", {"indicators": good.x.array}),
        (
            ValueError,
            "one number a cell",
            {"indicators": fem.Function(fem.functionspace(mesh, ("P", 1)))},
        ),
        (ValueError, "finite", {"indicators": bad}),
        (ValueError, "fraction", {"fraction": 50}),
        (ValueError, "Give both", {"where": left}),
        (TypeError, "`curve` must be", {"curve": (0, 0)}),
        (ValueError, "more than its length", {"curve": onto_cylinder}),
        (
            ValueError,
            "fold the mesh",
            {"curve": lambda x: (x[0] + 0.3, x[1]), "where": left, "fraction": 1},
        ),
        (TypeError, "must be a list", {"periodic": el.Periodic(left, (1, 0))}),
    ]:
        with pytest.raises(error, match=match):
            el.refine(mesh, **{"indicators": good} | arguments)
