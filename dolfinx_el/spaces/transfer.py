"""A function from another mesh, as a starting value."""

import numpy as np
from dolfinx import fem

from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import collective, same_ranks
from dolfinx_el.spaces.create import interpolate_carrier
from dolfinx_el.spaces.data import Data
from dolfinx_el.spaces.points import extrapolate, is_searchable


def on_this_mesh(value: Data, space: fem.FunctionSpace, name: str) -> Data:
    """Return data as it is, or a Function on another mesh as one on a space's mesh.

    It is extrapolated a little beyond its own mesh, as far as a refined wall moves, and is zero
    farther out.
    """
    if not isinstance(value, fem.Function) or value.function_space.mesh is space.mesh:
        return value
    source = value.function_space
    shape = tuple(space.value_shape)
    with collective(space.mesh.comm):
        if tuple(source.value_shape) != shape or not same_ranks(source.mesh.comm, space.mesh.comm):
            kind = "a velocity" if shape else "a scalar"
            raise ValueError(f"{name} must be {kind}, on a mesh with this one's ranks.")
    # A Lagrange space has far fewer points than a carrier, and each has to be searched for.
    nodal = fem.functionspace(
        space.mesh, ("Lagrange", space.ufl_element().embedded_subdegree, shape)
    )
    moved = fem.Function(nodal)
    if is_searchable(source.mesh):
        moved.x.array[:] = extrapolate(value, nodal.tabulate_dof_coordinates()[:, :2]).ravel()
    else:
        cells = np.arange(len(nodal.dofmap.list), dtype=np.int32)
        padding = 1e-10 * np.sqrt(Triangulation(space.mesh).area)
        located = fem.create_interpolation_data(nodal, source, cells, padding=padding)
        moved.interpolate_nonmatching(value, cells, located)
    moved.x.scatter_forward()
    return moved


def interpolate_from_any_mesh(value: Data, u: fem.Function, name: str) -> None:
    """Interpolate data into a velocity's carrier."""
    interpolate_carrier(on_this_mesh(value, u.function_space, name), u, name)
