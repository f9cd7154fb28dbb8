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
# # Natural convection
#
# Air in a box is heated from the left and cooled from the right. In the Boussinesq approximation
#
# $$u \cdot \nabla u / \mathrm{Pr} - \Delta u + \nabla p = \mathrm{Ra}\, T e_y, \qquad
#   u \cdot \nabla T - \Delta T = 0.$$
#
# Most of the buoyancy is a gradient, which a divergence-free velocity ignores as it should. The
# temperature is an ordinary Lagrange function, with DOLFINx's own conditions.

# %%
from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl import avg, dot, dS, dx, grad, inner, jump

import dolfinx_el as el

n = 48  # cells along a side
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V, S = el.functionspace(mesh, "EL"), fem.functionspace(mesh, ("Lagrange", 2))
u, T = fem.Function(V, name="velocity"), fem.Function(S, name="temperature")
v, s = ufl.TestFunction(V), ufl.TestFunction(S)
prandtl, rayleigh = 0.71, fem.Constant(mesh, 0.0)

# %% [markdown]
# The tangential part of an `"EL"` velocity jumps across edges, so its convection needs an upwind
# term there.

# %%
speed = dot(u, ufl.FacetNormal(mesh))("+")
upwind = dot(jump(u), abs(speed) / 2 * jump(v) - speed * avg(v)) * dS
convection = dot(grad(u) * u, v) * dx + upwind
momentum = (1 / prandtl) * convection + (inner(grad(u), grad(v)) - rayleigh * T * v[1]) * dx
energy = (dot(u, grad(T)) * s + inner(grad(T), grad(s))) * dx

bcs = [el.dirichletbc((0, 0), lambda x: np.full(x.shape[1], True), V)]
for side in (0.0, 1.0):
    dofs = fem.locate_dofs_geometrical(S, lambda x, side=side: np.isclose(x[0], side))
    bcs.append(fem.dirichletbc(0.5 - side, dofs, S))
problem = el.NonlinearProblem(
    [momentum, energy], [u, T], bcs=bcs, divergence_free=True, petsc_options_prefix="convection_"
)

# %% [markdown]
# Each Rayleigh number starts from the one before. The heat that crosses the box, the Nusselt
# number, equals $\|\nabla T\|^2$.

# %%
nusselt = {}
for value, published in ((1e3, 1.118), (1e4, 2.243), (1e5, 4.519)):
    rayleigh.value = value
    problem.solve()
    nusselt[value] = el.norm(grad(T)) ** 2
    if mesh.comm.rank == 0:
        print(f"Ra = {value:.0e}: Nusselt number {nusselt[value]:.3f}; de Vahl Davis: {published}")
el.plot(u, T, path="output/natural_convection.png")
