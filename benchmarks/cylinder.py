"""Schäfer and Turek's channel with a cylinder, for the benchmarks. Meshing it needs Gmsh."""

import runpy
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_el as el

DEMOS = Path(__file__).parents[1] / "demos"
NU, DIAMETER, FRONT_AND_BACK = 1e-3, 0.1, [(0.15, 0.2), (0.25, 0.2)]
# Edge lengths on the cylinder, in its wake and far away, and their growth with distance.
GRADED = 0.0022, 0.02, 0.04, 0.118
FINE_WAKE = 0.005, 0.018, 0.05, 0.1


def channel(*sizes, comm=MPI.COMM_WORLD):
    """Return the demos' mesh, or one with the sizes that `make_channel` takes."""
    if not sizes:
        return el.read_mesh(DEMOS / "meshes/channel.msh", comm)
    with tempfile.TemporaryDirectory() as folder:
        path = comm.bcast(Path(folder) / "channel.msh")
        if comm.rank == 0:
            runpy.run_path(str(DEMOS / "meshes/make_channel.py"))["make_channel"](path, *sizes)
        return el.read_mesh(path, comm)


def parabola(x, mean):
    """Return the inflow of a mean speed."""
    return np.array([6 * mean * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[1]])


def rise_and_fall(t):
    """Return the mean speed of case 2D-3."""
    return np.sin(np.pi * t / 8)


def conditions(data, mean):
    """Return the conditions for a mean speed of inflow, which is a function of t."""
    inflow = el.Velocity(data.boundary("inlet"), lambda x, t=0.0: parabola(x, mean(t)))
    return [inflow, el.Traction(data.boundary("outlet"))]


def coefficients(force, mean=1.0):
    """Return the coefficients of drag and lift."""
    return 2 * np.asarray(force) / (mean**2 * DIAMETER)


def cell_count(mesh):
    """Return the number of cells on all ranks."""
    return mesh.topology.index_map(2).size_global
