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
# # A narrowed artery
#
# With `axisymmetric=True`, the mesh is half of a cut along a body of revolution: $x$ runs along
# the axis, and $y$ is the radius. The facets on $y = 0$ are the axis, and need no condition.
#
# Blood flows through an artery of 6 mm, whose diameter halves at a stenosis. All units are SI.

# %%
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np

import dolfinx_el as el

n = 10  # cells across the radius
R, rho, nu = 3e-3, 1060.0, 3.3e-6
start, end = -4 * R, 14 * R
rate = 1.5e-6  # 90 ml a minute, at which Re is about 100


def radius(z, narrowing):
    return R * (1 - narrowing * np.cos(np.pi / 4 * np.clip(z / R, -2, 2)) ** 2)


def artery(narrowing):
    """Return the solved problem, its velocity, and the pressure that drives the flow."""
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(start, 0), (end, 1)], (9 * n, n))
    z, r = mesh.geometry.x.T[:2]
    r *= radius(z, narrowing)
    bcs = [
        el.FlowRate(lambda x: np.isclose(x[0], start), -rate),
        el.Pressure(lambda x: np.isclose(x[0], end), 0),
    ]
    problem = el.NavierStokesProblem(mesh, nu=nu, rho=rho, bcs=bcs, element="E3", axisymmetric=True)
    u, p = problem.solve()
    return problem, u, el.evaluate(p, (start, R / 2))


# %% [markdown]
# A healthy artery has Hagen and Poiseuille's drop in pressure. The stenosis more than trebles it.

# %%
exact = 8 * rho * nu * (end - start) * rate / (np.pi * R**4)
_, _, healthy = artery(narrowing=0.0)
problem, u, narrowed = artery(narrowing=0.5)
if MPI.COMM_WORLD.rank == 0:
    print(f"drop {healthy:.4f} Pa, exactly {exact:.4f} Pa; with the stenosis, {narrowed:.2f} Pa")

# %% [markdown]
# A jet leaves the throat, and the flow beside it runs backwards. So the shear on the wall has a
# sharp peak, and then changes its sign.

# %%
z = np.linspace(start, end, 9 * n + 1)
shear = -el.evaluate(problem.wall_shear(signed=True), np.column_stack([z, radius(z, 0.5)]))

figure, (above, below) = plt.subplots(2, figsize=(9, 4.5), height_ratios=(1, 2), layout="tight")
el.plot(u, ax=above, title="velocity, m/s")
below.plot(z, shear)
below.axhline(0, color="gray", linewidth=0.5)
below.set(xlabel="z, m", ylabel="wall shear, Pa", xlim=(start, end))
if MPI.COMM_WORLD.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/pipe.png", dpi=150)
