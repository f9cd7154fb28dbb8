"""A load's vector, which needs no form, against DOLFINx's assembly of the force itself."""

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_el as el
from dolfinx_el.solvers.assembly.reduced import local_vector
from dolfinx_el.spaces.data import Sampler
from dolfinx_el.spaces.load import Load


@pytest.mark.parametrize(("seed", "partition"), list(enumerate(meshes.PARTITIONS)))
@pytest.mark.parametrize(("element", "middles"), [("EL", None), ("E3", meshes.partly_curved)])
def test_a_force_and_a_traction_are_tested_as_by_dolfinx(element, middles, seed, partition):
    mesh = meshes.square(3, seed=seed, owners=meshes.PARTITIONS[partition], middles=middles)
    V, (x, y) = el.functionspace(mesh, element), ufl.SpatialCoordinate(mesh)
    f, v = ufl.as_vector([ufl.sin(x + y), x * y]), ufl.TestFunction(V)
    triangulation, load = V.triangulation(), Load(V, 18)
    load.reset(sampler := Sampler(triangulation, f, (2,), "f"))
    load.add_on_sides(sampler, triangulation.boundary)
    form = ufl.dot(f, v) * ufl.dx(degree=18) + ufl.dot(f, v) * ufl.ds(degree=15)
    expected = local_vector(fem.form(form), V.dofs.size)
    np.testing.assert_allclose(load.on_velocities(), expected, atol=1e-12)
