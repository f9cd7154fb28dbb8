"""Liu and Zhang's lowest-degree, exactly divergence-free Stokes pair for DOLFINx."""

from dolfinx_el import compatibility  # noqa: F401  (first, since it loads MPI and checks DOLFINx)
from dolfinx_el.problems.conditions import Slip, Traction, Velocity
from dolfinx_el.problems.stokes import StokesProblem
from dolfinx_el.solvers.linear import LinearProblem
from dolfinx_el.solvers.nonlinear import NonlinearProblem
from dolfinx_el.spaces.conditions import dirichletbc
from dolfinx_el.spaces.create import interpolate, transformation_matrix
from dolfinx_el.spaces.function_space import functionspace
from dolfinx_el.spaces.points import evaluate
