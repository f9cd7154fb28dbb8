"""Problems that have been dropped give back all that they took."""

import gc
from contextlib import suppress

from mpi4py import MPI

import meshes
import numpy as np
import pytest
import ufl

import dolfinx_el as el

LID = el.Velocity(lambda x: np.isclose(x[1], 1), (1, 0))


def free_communicators():
    """MPICH has 2,048 of them."""
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 2048:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


def heated(kind, mesh, **settings):
    T = el.Scalar(mesh, values=[(LID.where, 1.0)])
    return kind(mesh, (0, T), nu=1.0, bcs=[LID], scalars=[T], **settings)


def stokes(mesh):
    el.StokesProblem(mesh, bcs=[LID]).solve()


def iterative(mesh):
    el.StokesProblem(mesh, bcs=[LID], method="iterative").solve()


def steady(mesh):
    problem = heated(el.NavierStokesProblem, mesh)
    problem.solve()
    problem.eigenvalues(1)


def in_time(mesh):
    heated(el.UnsteadyNavierStokesProblem, mesh, dt=0.1, inertia=False).step()


def own_forms(mesh):
    V = el.functionspace(mesh, "EL")
    u, v = el.interpolate((0, 0), V), ufl.TestFunction(V)
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(u, v) - v[0]) * ufl.dx
    el.NonlinearProblem(F, u, petsc_options_prefix="own_").solve()


def eigenvalues(mesh):
    el.StokesEigenproblem(mesh).solve(1)
    el.inf_sup(mesh)


@pytest.mark.parametrize("solve", [stokes, iterative, steady, in_time, own_forms, eigenvalues])
def test_a_loop_of_solves_uses_up_no_communicators_on_any_rank(solve):
    counts = []
    for _ in range(7):
        solve(meshes.plain_square(4))
        gc.collect()
        counts.append(free_communicators())
    assert MPI.COMM_WORLD.allreduce(counts[-1] >= counts[-4], MPI.LAND)
