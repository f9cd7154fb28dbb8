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
# # The onset of vortex shedding
#
# In Schäfer and Turek's channel, the flow past the cylinder is steady at Reynolds
# number 20 and sheds vortices at 100. A steady flow exists at both, but at some number in between,
# small disturbances of it begin to grow. We find that number without a single time step.
#
# The Reynolds number is a `Constant` in the viscosity. The mean speed is 1, and the diameter 0.1.

# %%
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_el as el

HERE = Path(__file__).parent if "__file__" in globals() else Path.cwd()
data = el.read_mesh(HERE / "meshes/channel_curved.msh", curved=True)
reynolds = fem.Constant(data.mesh, 40.0)


def inflow(x):
    return 6 * x[1] * (0.41 - x[1]) / 0.41**2, 0


bcs = [el.Velocity(data.boundary("inlet"), inflow), el.Traction(data.boundary("outlet"))]
problem = el.NavierStokesProblem(data.mesh, nu=0.1 / reynolds, bcs=bcs, element="E3")

# %% [markdown]
# A disturbance goes as $e^{\lambda t}$. `critical` finds the Reynolds number at which the rightmost
# eigenvalue $\lambda$ crosses the imaginary axis, and leaves the problem solved there. It needs no
# guess of the frequency.

# %%
onset, eigenvalue = problem.critical(reynolds, (40, 60))
strouhal = 0.1 * eigenvalue.imag / (2 * np.pi)
if MPI.COMM_WORLD.rank == 0:
    print(f"Shedding sets in at Re {onset:.2f}, with the Strouhal number {strouhal:.4f}.")

# %% [markdown]
# Just one conjugate pair has reached the axis, so this is a Hopf bifurcation.

# %%
k = 12  # eigenvalues
values, modes = problem.eigenvalues(k)
if MPI.COMM_WORLD.rank == 0:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(5, 3.5), layout="constrained")
    ax.axvline(0, color="grey", linewidth=1)
    ax.plot(np.tile(values.real, 2), np.append(values.imag, -values.imag), "o")
    ax.set(xlabel="growth rate, Re λ", ylabel="angular frequency, Im λ", title=f"Re {onset:.2f}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/onset_spectrum.png", dpi=150)

# %% [markdown]
# The mode is a street of vortices. The adjoint mode shows where a force would excite it most. Where
# the two overlap, just behind the cylinder, a small change of the flow moves the eigenvalue most.

# %% tags=["gallery"]
mode, (adjoint,) = modes[0], problem.eigenvalues(1, adjoint=True)[1]


def amplitude(mode):
    return ufl.sqrt(ufl.dot(mode.real.u, mode.real.u) + ufl.dot(mode.imag.u, mode.imag.u))


el.plot(
    mode.real.u[1],
    amplitude(adjoint),
    amplitude(mode) * amplitude(adjoint),
    title=[
        "the mode's cross flow",
        "the adjoint mode's amplitude",
        "the product of the amplitudes",
    ],
    path="output/onset.png",
)
