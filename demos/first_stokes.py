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
# # A first Stokes solve
#
# We solve $-\nu \Delta u + \nabla p = f$ and $\operatorname{div} u = 0$ in a channel. Fluid enters
# on the left with a parabolic profile, and leaves freely on the right. The exact answer is
# Poiseuille's: the profile never changes, and the pressure falls in a straight line.

# %%
from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import dolfinx_el as el

n = 24  # cells across the channel
crossed = dolfinx.mesh.DiagonalType.crossed
mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (3, 1)], (3 * n, n), diagonal=crossed)

# %% [markdown]
# A condition says where it holds, and with what value. Any boundary left unnamed is a no-slip wall.


# %%
def parabola(x):
    return 4 * x[1] * (1 - x[1]), 0


def inlet(x):
    return np.isclose(x[0], 0)


def outlet(x):
    return np.isclose(x[0], 3)


problem = el.StokesProblem(mesh, nu=1.0, bcs=[el.Velocity(inlet, parabola), el.Traction(outlet)])
u, p = problem.solve()
el.plot(u, p, path="output/first_stokes.png")

# %% [markdown]
# `u` and `p` are ordinary DOLFINx functions, so they go into any UFL expression. The velocity's
# error falls as $h^2$, but its divergence is zero to round-off on any mesh. This is the default
# element, `"EL"`. With `element="EQ"` the error falls as $h^3$, and a parabola is exact.

# %%
error = el.norm(u - ufl.as_vector(parabola(ufl.SpatialCoordinate(mesh))))
divergence = el.norm(ufl.div(u))
outflow = el.flux(u, outlet)
drag, _ = problem.force(lambda x: np.isclose(x[1], 0))
if mesh.comm.rank == 0:
    print(f"velocity error {error:.1e}, divergence {divergence:.1e}")
    print(f"outflow {outflow:.12f} (exactly 2/3), drag on the floor {drag:.3f} (exactly 12)")

# %% [markdown]
# To look at the flow in ParaView, open this file.

# %%
path = el.write("output/first_stokes.pvd", u, p)
