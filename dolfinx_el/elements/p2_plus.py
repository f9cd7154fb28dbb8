"""P2+, the plate element of EL's stream functions: V²⁺ in Liu and Zhang's Section 4."""

import numpy as np
import ufl

from dolfinx_el.elements import reference as ref
from dolfinx_el.elements.carrier import create_continuous


def create_p2_plus() -> ufl.AbstractFiniteElement:
    """Return the continuous element of ψ = Σ ψᵢλᵢ + Σ mᵢλⱼλₖ + b λ₀λ₁λ₂.

    Its DOFs are the vertex values ψᵢ, the mᵢ, and c = Σ ψᵢ + Σ mᵢ / 2 + b / 6. In these, the mean
    normal derivative on an edge depends only on c and on that edge's own three DOFs.
    """
    ends = np.column_stack([ref.EDGE_START, ref.EDGE_END])
    nodes = np.vstack([ref.VERTICES, ref.VERTICES[ends].mean(axis=1), [[1 / 3, 1 / 3]]])
    lam = ref.barycentric(nodes)
    monomials = np.vstack([lam, lam[ends].prod(axis=1), lam.prod(axis=0)])
    functionals = np.linalg.inv(monomials).T  # from values at the nodes to (ψᵢ, mᵢ, b)
    c = np.repeat([1, 1 / 2, 1 / 6], [3, 3, 1]) @ functionals
    on_edges = np.column_stack([ends, 3 + np.arange(3)])
    points = [list(ref.VERTICES[:, None]), list(nodes[on_edges]), [nodes]]
    weights = [
        [np.ones((1, 1, 1, 1))] * 3,
        [functionals[3 + edge, on_edges[edge]].reshape(1, 1, 3, 1) for edge in range(3)],
        [c.reshape(1, 1, 7, 1)],
    ]
    shapes = np.vstack([ref.orthonormal(2), ref.BUBBLE])
    return create_continuous(shapes, points, weights, complete=2, degree=3)
