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
# # A heated solid in a channel
#
# Water flows over a steel plate, in which a heater is buried. One temperature covers both
# materials, each with its own heat capacity $c = \rho c_p$ and conductivity $k$:
#
# $$c \, u \cdot \nabla T - \operatorname{div}(k \nabla T) = q.$$
#
# All units are SI, and $T$ is the rise above the inlet's temperature.

# %%
from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_el as el

n = 4  # cells in a millimetre
mm = 1e-3
flow_rate = 1e-5  # in m²/s, for a mean speed of 5 mm/s
power = 100.0  # in W for each metre of depth

corners = [(0, -1 * mm), (12 * mm, 2 * mm)]
mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, corners, (12 * n, 3 * n))


def by_cell(values):
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    function.interpolate(values)
    return function


def by_material(steel, water):
    return by_cell(lambda x: np.where(x[1] < 0, steel, water))


heater = by_cell(lambda x: (np.abs(x[0] - 5 * mm) < mm) & (x[1] < -0.5 * mm))

# %% [markdown]
# The solid is a part of the flow's mesh. A `Velocity` of zero on the interface walls it off, and
# nothing then moves in it, provided that no force acts there. So the buoyancy is given only in the
# water. The interface is named by its facets' indices, since a marker selects only the boundary.


# %%
def inlet(x):
    return np.isclose(x[0], 0) & (x[1] > -1e-9)


def outlet(x):
    return np.isclose(x[0], 12 * mm) & (x[1] > -1e-9)


interface = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[1], 0))
bcs = [el.Velocity(interface, (0, 0)), el.FlowRate(inlet, -flow_rate), el.Pressure(outlet)]

T = el.Scalar(
    mesh,
    diffusivity=by_material(steel=16.0, water=0.6),
    capacity=by_material(steel=4.0e6, water=4.18e6),
    values=[(inlet, 0.0)],
    source=power / mm**2 * heater,
    name="temperature",
)
buoyancy = ufl.as_vector([0, by_material(steel=0.0, water=1000 * 9.81 * 2.1e-4) * T])
problem = el.NavierStokesProblem(
    mesh, buoyancy, nu=1e-6, rho=1000, bcs=bcs, element="EQ", scalars=[T]
)
u, p = problem.solve()

# %% [markdown]
# The steel spreads the heat along the plate, and the water takes it up in a boundary layer.

# %% tags=["gallery"]
el.plot(u, T, path="output/heated_solid.png")

# %% [markdown]
# All the heat leaves by the two openings, and that balance is exact. `T.flux` also gives what
# crosses the interface, towards larger y. That number has the error of the temperature's gradient.

# %%
leaving = T.flux(inlet) + T.flux(outlet)
crossing = T.flux(interface)
speed_in_solid = el.norm(by_material(steel=1.0, water=0.0) * u)
if mesh.comm.rank == 0:
    print(f"Of {power:g} W/m, {crossing:.2f} cross the interface, and {leaving:.6f} leave.")
