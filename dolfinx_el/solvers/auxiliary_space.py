"""A preconditioner for the viscous term, whose quality does not depend on the mesh size.

Every velocity space here contains the continuous piecewise linear fields, which algebraic
multigrid handles well, and what those miss is so rough that a smoother removes it. So the
preconditioner is a two-level method, with that subspace as its coarse level.
"""

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_el.geometry.triangulation import cell_of
from dolfinx_el.spaces.basis.tied_dofs import TiedDofs
from dolfinx_el.spaces.subspace import ConstrainedSubspace

AUXILIARY_SPACE = {
    "ksp_type": "preonly",
    "pc_type": "mg",
    "pc_mg_levels": 2,
    # Gauss–Seidel sweeps that stop at rank borders can diverge. Chebyshev's weights prevent that.
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    # Those borders also lower the rough end of the spectrum, so damp twice as far down as usual.
    "mg_levels_ksp_chebyshev_esteig": "0,0.05,0,1.1",
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "gamg",
    # The rest keeps graded meshes as fast as uniform ones.
    "mg_coarse_pc_gamg_threshold": 0.06,
    "mg_coarse_pc_gamg_threshold_scale": 0,  # on coarser levels, a threshold fills the matrices
    "mg_coarse_pc_mg_multiplicative_cycles": 2,
    "mg_coarse_pc_gamg_aggressive_coarsening": 0,
    "mg_coarse_mg_levels_pc_type": "sor",
}


def set_coarse_level(pc: PETSc.PC, subspace: ConstrainedSubspace, viscous: PETSc.Mat) -> None:
    """Give a two-level preconditioner the linear fields, and the viscous matrix on them."""
    fields = _linear_fields(subspace)
    coarse = _without_round_off(viscous.ptap(fields))
    coarse.setBlockSizes(2, 2)
    pc.setMGInterpolation(1, fields)
    pc.getMGCoarseSolve().setOperators(coarse)


def _linear_fields(subspace: ConstrainedSubspace) -> PETSc.Mat:
    """Return the unknowns of the continuous linear fields that vanish where velocity is given."""
    triangulation = subspace.triangulation
    linears = fem.functionspace(triangulation.mesh, ("Lagrange", 1, (2,)))
    held = triangulation.boundary[subspace.constraints.held]
    nodes = linears.dofmap.list[cell_of(held)[:, None], triangulation.local_ends(held)]
    dofs = TiedDofs(linears, subspace.layout.seam)
    selection = dofs.create_selection(~dofs.exchange.mark(2 * nodes[..., None] + [0, 1]))

    inclusion = dolfinx.fem.petsc.interpolation_matrix(linears, subspace.space)
    inclusion.assemble()
    reading = subspace.reading_matrix()
    fields = _without_round_off(reading.matMatMult(inclusion, selection))
    for temporary in (reading, inclusion, selection):
        temporary.destroy()
    return fields


def _without_round_off(product: PETSc.Mat) -> PETSc.Mat:
    """Replace a product by a copy without the entries that cancelled, which are most of them."""
    starts, columns, values = product.getValuesCSR()
    sizes = product.getSizes()
    comm = product.getComm()
    values[np.abs(values) < 1e-13 * product.norm(PETSc.NormType.INFINITY)] = 0
    product.destroy()
    local = sparse.csr_array((values, columns, starts), (len(starts) - 1, sizes[1][1]))
    local.eliminate_zeros()
    return PETSc.Mat().createAIJ(sizes, csr=(local.indptr, local.indices, local.data), comm=comm)
