# ---
# jupyter:
#   jupytext:
#     formats: py:percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Topology optimisation: the best way to join two pipes
#
# Two streams enter a box on the left, and leave it on the right. Only a third of the box may be
# fluid. Which channels waste the least power? This is the double pipe of Borrvall and Petersson
# (2003). Each cell holds a fraction $\phi$ of fluid, and the rest is a porous solid with the drag
# $\alpha(\phi)\, u$. The power is $\int |\nabla u|^2 + \alpha |u|^2$, and `gradient` gives its
# derivatives by all the fractions at once.

# %%
from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem
from scipy.optimize import Bounds, minimize
from ufl import dot, dx, grad, inner

import dolfinx_el as el

n = 48  # cells across the box, a multiple of 6
iterations = 30  # in each round of the optimiser
length = 1.5
allowed = 1 / 3  # the fluid's share of the box

comm = MPI.COMM_WORLD
mesh = dolfinx.mesh.create_rectangle(comm, [(0, 0), (length, 1)], (int(length * n), n))
fluid = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="fraction of fluid")
q = fem.Constant(mesh, 0.01)  # the larger it is, the less a half-solid cell is worth
alpha = 2.5e4 * q * (1 - fluid) / (fluid + q)


def streams(x):
    from_middle = np.abs(np.abs(x[1] - 0.5) - 0.25)
    return np.maximum(1 - (12 * from_middle) ** 2, 0), 0


def power(u, p):
    return (inner(grad(u), grad(u)) + alpha * dot(u, u)) * dx


ends = el.Velocity(lambda x: np.isclose(x[0], 0) | np.isclose(x[0], length), streams)
problem = el.StokesProblem(mesh, bcs=[ends], terms=lambda u, v: alpha * dot(u, v) * dx)

# %% [markdown]
# SciPy's optimiser wants one array of all the fractions. Under MPI, each rank runs it on the same
# numbers, and passes its own part to the flow. L-BFGS-B keeps the fractions between 0 and 1, and an
# augmented Lagrangian holds their mean. We minimise the power's logarithm, which has no units.

# %%
index_map = fluid.function_space.dofmap.index_map
owned = index_map.size_local
u = fem.Function(problem.V)
compiled_power = fem.form(power(u, None))
penalty = 100.0


def solve(design):
    """Solve for the flow through a design, and return its power."""
    fluid.x.array[:owned] = design[slice(*index_map.local_range)]
    fluid.x.scatter_forward()
    u.x.array[:] = problem.solve()[0].x.array
    return comm.allreduce(fem.assemble_scalar(compiled_power))


def objective(design, multiplier):
    """Return the augmented Lagrangian and its gradient."""
    value = solve(design)
    (by_fluid,) = problem.gradient(power, [fluid])
    slopes = np.concatenate(comm.allgather(by_fluid.x.array[:owned]))
    excess = design.mean() - allowed
    lagrangian = np.log(value) + multiplier * excess + penalty / 2 * excess**2
    return lagrangian, slopes / value + (multiplier + penalty * excess) / len(design)


# %% [markdown]
# A small $q$ lets the channels move freely through grey material, and a larger one then gives them
# sharp walls.

# %%
design = np.full(index_map.size_global, allowed)
multiplier = 5.0
for q.value in (0.01, 0.01, 0.03, 0.1, 0.1):
    options = {"maxiter": iterations, "gtol": 0}
    design = minimize(
        objective, design, (multiplier,), "L-BFGS-B", jac=True, bounds=Bounds(0, 1), options=options
    ).x
    multiplier += penalty * (design.mean() - allowed)
    least = solve(design)
    if comm.rank == 0:
        print(f"q = {float(q):<4g}  power {least:.2f}, with {design.mean():.1%} of fluid")

# %% tags=["gallery"]
el.plot(fluid, u, title=["fraction of fluid", "velocity"], path="output/topology.png")

# %% [markdown]
# In a box this long, the streams do best to merge: one wide channel has less friction than two
# narrow ones. Two separate pipes are a local minimum, in which shorter rounds can end.
