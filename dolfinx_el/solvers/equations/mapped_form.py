"""A linear form that is tested with a map of the test function, which UFL cannot express."""

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.algorithms import expand_derivatives

from dolfinx_el.arrays import FloatArray
from dolfinx_el.solvers.assembly.compiler import quick_form


class MappedForm:
    """The term F(C v), for a linear form F and a sparse matrix C on the local DOFs."""

    def __init__(self, form: ufl.Form, matrix: sparse.csr_array) -> None:
        self._form = form
        self._compiled = quick_form(form)
        self._transposed = matrix.T.tocsr()
        self._derivatives: dict[fem.Function, fem.Form | None] = {}

    def unmapped(self) -> FloatArray:
        """Return F(v), as a local vector."""
        local = np.zeros(self._transposed.shape[1])
        fem.assemble_vector(local, self._compiled)
        return local

    def __call__(self) -> FloatArray:
        """Return F(C v), as a local vector."""
        return self._transposed @ self.unmapped()

    def derivative(self, unknown: fem.Function) -> sparse.csr_array | None:
        """Return its derivative by an unknown's local DOFs, unless that vanishes. Collective."""
        if unknown not in self._derivatives:
            trial = ufl.TrialFunction(unknown.function_space)
            form = expand_derivatives(ufl.derivative(self._form, unknown, trial))
            self._derivatives[unknown] = None if form.empty() else quick_form(form)
        compiled = self._derivatives[unknown]
        if compiled is None:
            return None
        matrix = fem.assemble_matrix(compiled)  # whose ghost rows stay on this rank
        local = sparse.csr_array(matrix.to_scipy(ghosted=True))
        return self._transposed @ local[:, : len(unknown.x.array)]
