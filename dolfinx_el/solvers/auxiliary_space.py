"""A preconditioner for the viscous term, whose quality does not depend on the mesh size.

Every velocity space here contains the continuous piecewise linear fields, which algebraic
multigrid handles well, and what those miss is so rough that a smoother removes it. So the
preconditioner is a two-level method, with that subspace as its coarse level.
"""

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem

from dolfinx_el.spaces.exchange import Exchange, diagonal_matrix, distribute
from dolfinx_el.spaces.subspace import ConstrainedSubspace

AUXILIARY_SPACE = {
    "ksp_type": "preonly",
    "pc_type": "mg",
    "pc_mg_levels": 2,
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "gamg",
}


def linear_fields(subspace: ConstrainedSubspace) -> PETSc.Mat:
    """Return the unknowns of the continuous linear fields that vanish where velocity is given."""
    triangulation, comm = subspace.triangulation, subspace.comm
    linears = fem.functionspace(triangulation.mesh, ("Lagrange", 1, (2,)))
    nodes = Exchange(comm, linears.dofmap.index_map)
    held = triangulation.boundary[subspace.constraints.normal & subspace.constraints.tangential]
    fixed = nodes.sum_at(linears.dofmap.list[held[:, None] // 3, triangulation.local_ends(held)])
    dofs = Exchange(comm, linears.dofmap.index_map, block_size=2)
    identity = diagonal_matrix(np.flatnonzero(dofs.owned), (dofs.size, dofs.size))
    selection = distribute(
        comm, identity, dofs.number(dofs.owned), dofs.number(fixed.repeat(2) == 0)
    )

    inclusion = dolfinx.fem.petsc.interpolation_matrix(linears, subspace.space)
    inclusion.assemble()
    reading = subspace.reading_matrix()
    product = reading.matMatMult(inclusion, selection)
    product.chop(1e-12 * product.norm(PETSc.NormType.INFINITY))
    fields = product.copy()
    for temporary in (product, reading, inclusion, selection):
        temporary.destroy()
    fields.setBlockSizes(1, 2)
    return fields
