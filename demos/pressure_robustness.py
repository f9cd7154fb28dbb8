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
# # Pressure-robustness, beside Taylor–Hood
#
# A force that is a gradient should change the pressure and move nothing. Taylor–Hood velocities
# are only weakly divergence-free, so they feel such a force, and the more so the smaller the
# viscosity. An exactly divergence-free velocity does not feel it at all.

# %%
from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import dolfinx_el as el

n = 24  # cells along a side
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n)
x, y = ufl.SpatialCoordinate(mesh)
nu = fem.Constant(mesh, 1.0)
exact = ufl.curl((x * (1 - x) * y * (1 - y)) ** 2)
f = -nu * div(grad(exact)) + grad(x**5 + y**5)

ours = el.StokesProblem(mesh, f, nu=nu, element="EQ")

# %% [markdown]
# `el.LinearProblem` takes ordinary spaces too. Here is Taylor–Hood, with one pressure pinned.

# %%
V, Q = fem.functionspace(mesh, ("Lagrange", 2, (2,))), fem.functionspace(mesh, ("Lagrange", 1))
u, v, p, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(Q)
walls = fem.locate_dofs_topological(V, 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
origin = fem.locate_dofs_geometrical(Q, lambda x: x[0] + x[1] < 1e-12)
taylor_hood = el.LinearProblem(
    [[nu * inner(grad(u), grad(v)) * dx, -p * div(v) * dx], [-q * div(u) * dx, None]],
    [inner(f, v) * dx, None],
    bcs=[fem.dirichletbc(fem.Function(V), walls), fem.dirichletbc(0.0, origin, Q)],
    petsc_options_prefix="taylor_hood_",
)

# %%
viscosities = [1.0, 1e-2, 1e-4, 1e-6]
errors, flows = {"EQ": [], "Taylor–Hood": []}, {}
for nu.value in viscosities:
    for name, problem in zip(errors, (ours, taylor_hood), strict=True):
        flows[name], _ = problem.solve()
        errors[name].append(el.norm(flows[name] - exact))

if mesh.comm.rank == 0:
    _, ax = plt.subplots()
    for name, values in errors.items():
        ax.loglog(viscosities, values, "o-", label=name)
    ax.set(xlabel="viscosity", ylabel="velocity error in L²")
    ax.legend()

# %% [markdown]
# The two are of the same order, and at $\nu = 1$ Taylor–Hood's error is the smaller one. At
# $\nu = 10^{-6}$ its flow is noise.

# %% tags=["gallery"]
el.plot(*flows.values(), title=list(flows), path="output/pressure_robustness.png")
