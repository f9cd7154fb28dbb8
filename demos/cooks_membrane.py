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
# # Cook's membrane: nearly incompressible elasticity
#
# A tapered panel is clamped on the left and sheared on the right, with $\lambda / \mu = 2 \cdot
# 10^7$. Linear Lagrange elements lock: they have too few divergence-free displacements. The
# enriched linear space has plenty, so the plain displacement form works.

# %%
from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from ufl import div, ds, dx, grad, inner, sym

import dolfinx_el as el

n = 64  # cells along a side
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n)
s, t = mesh.geometry.x[:, :2].T.copy()
s, t = s**2, 1 - (1 - t) ** 2  # finer towards the upper left corner, where the stress is singular
mesh.geometry.x[:, :2] = np.column_stack([48 * s, 44 * s + (44 - 28 * s) * t])

V = el.functionspace(mesh, "EL")
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
mu, lam = 0.375, 0.75e7
a = (2 * mu * inner(sym(grad(u)), sym(grad(v))) + lam * div(u) * div(v)) * dx
L = ufl.conditional(x[0] > 48 - 1e-9, 1 / 16, 0) * v[1] * ds
clamp = el.dirichletbc((0, 0), lambda x: np.isclose(x[0], 0), V)
displacement = el.LinearProblem(a, L, bcs=[clamp], petsc_options_prefix="cook_").solve()

rise = el.evaluate(displacement, (48, 52))[1]
if mesh.comm.rank == 0:
    print(f"the loaded edge's middle rises by {rise:.3f}; reference: 16.433")
el.plot(displacement, title="displacement", path="output/cooks_membrane.png")
