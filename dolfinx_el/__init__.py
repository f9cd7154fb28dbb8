"""Liu and Zhang's lowest-degree, exactly divergence-free Stokes pair for DOLFINx."""

from dolfinx_el import compatibility  # noqa: F401  (first, since it loads MPI and checks DOLFINx)
from dolfinx_el.geometry.periodic import Periodic
from dolfinx_el.meshes.curve import curve
from dolfinx_el.meshes.read import read_mesh
from dolfinx_el.meshes.refine import refine
from dolfinx_el.output.checkpoint import read_checkpoint, write_checkpoint
from dolfinx_el.output.write import TimeSeries, write
from dolfinx_el.plotting.plot import plot
from dolfinx_el.problems.conditions import (
    Clamped,
    FlowRate,
    Free,
    Pressure,
    SimplySupported,
    Slip,
    Traction,
    Velocity,
)
from dolfinx_el.problems.inf_sup import inf_sup
from dolfinx_el.problems.navier_stokes import NavierStokesProblem
from dolfinx_el.problems.plates import BiharmonicEigenproblem, BiharmonicProblem
from dolfinx_el.problems.quantities import flux, norm, stream_function, vorticity
from dolfinx_el.problems.scalars.scalar import Scalar
from dolfinx_el.problems.stokes import StokesProblem
from dolfinx_el.problems.stokes_eigenvalues import StokesEigenproblem
from dolfinx_el.problems.unsteady import UnsteadyNavierStokesProblem
from dolfinx_el.solvers.linear import LinearProblem
from dolfinx_el.solvers.nonlinear import NonlinearProblem
from dolfinx_el.spaces.conditions import dirichletbc
from dolfinx_el.spaces.create import interpolate, transformation_matrix
from dolfinx_el.spaces.dolfinx_problems import guard_dolfinx_problems
from dolfinx_el.spaces.function_space import functionspace
from dolfinx_el.spaces.points import evaluate

__all__ = [
    "BiharmonicEigenproblem",
    "BiharmonicProblem",
    "Clamped",
    "FlowRate",
    "Free",
    "LinearProblem",
    "NavierStokesProblem",
    "NonlinearProblem",
    "Periodic",
    "Pressure",
    "Scalar",
    "SimplySupported",
    "Slip",
    "StokesEigenproblem",
    "StokesProblem",
    "TimeSeries",
    "Traction",
    "UnsteadyNavierStokesProblem",
    "Velocity",
    "curve",
    "dirichletbc",
    "evaluate",
    "flux",
    "functionspace",
    "inf_sup",
    "interpolate",
    "norm",
    "plot",
    "read_checkpoint",
    "read_mesh",
    "refine",
    "stream_function",
    "transformation_matrix",
    "vorticity",
    "write",
    "write_checkpoint",
]

__version__ = "0.4.0"

guard_dolfinx_problems()
