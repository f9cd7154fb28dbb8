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
# # Your own UFL forms: Brinkman flow
#
# The equation $-\varepsilon^2 \Delta u + u + \nabla p = 0$, with $\operatorname{div} u = 0$, runs
# from Stokes flow at large $\varepsilon$ to Darcy flow through porous rock at $\varepsilon = 0$.
# Few elements are stable at both ends. A unit pressure drop along a channel drives the flux
# $1 - 2\varepsilon \tanh(1 / 2\varepsilon)$. We write the forms ourselves, so that $\varepsilon$
# may be zero. To add a porous region to an ordinary flow, give a ready-made problem `terms`.

# %%
from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, ds, dx, grad, inner

import dolfinx_el as el

n = 48  # cells along a side
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n)

# %% [markdown]
# This is a DOLFINx script with three names changed: `functionspace`, `dirichletbc` and
# `LinearProblem` come from `el`. DOLFINx's own problem sees only a larger space, the carrier, and
# refuses. As in DOLFINx, a boundary with no condition is natural.

# %%
V, Q = el.functionspace(mesh, "EL"), fem.functionspace(mesh, ("DG", 0))
u, v, p, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(Q)
x, normal = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
epsilon = fem.Constant(mesh, 1.0)

a = (epsilon**2 * inner(grad(u), grad(v)) + inner(u, v)) * dx
L = -(1 - x[0]) * dot(v, normal) * ds
walls = el.dirichletbc((0, 0), lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1), V)
blocks = [[a, -p * div(v) * dx], [-q * div(u) * dx, None]]
problem = el.LinearProblem(blocks, [L, None], bcs=[walls], petsc_options_prefix="brinkman_")

flows, fluxes = {}, {}
for value in (1.0, 0.1, 0.01, 0.0):
    epsilon.value = value
    velocity, pressure = problem.solve()
    flows[f"ε = {value:g}"] = velocity.copy()
    fluxes[value] = el.flux(velocity, lambda x: np.isclose(x[0], 1))
    exact = 1 - 2 * value * np.tanh(0.5 / value) if value else 1
    if mesh.comm.rank == 0:
        print(f"ε = {value:<4g}  flux {fluxes[value]:.5f}, exactly {exact:.5f}")
el.plot(*flows.values(), title=list(flows), path="output/brinkman.png")

# %% [markdown]
# A boundary layer that is thinner than a cell causes an error of order $h$ in the flux, and the
# flow stays stable.
#
# The divergence-free basis is faster, and the forms are shorter: leave the pressure out, and
# recover it afterwards.

# %%
direct = el.LinearProblem(a, L, bcs=[walls], divergence_free=True, petsc_options_prefix="direct_")
gaps = el.norm(direct.solve() - velocity), el.norm(direct.pressure() - pressure)
if mesh.comm.rank == 0:
    print(f"the two ways differ by {gaps[0]:.0e} in velocity and {gaps[1]:.0e} in pressure")
