"""Forms compiled with flags for quick kernels. EQ's matrices assemble three times as fast."""

import platform
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import Any

import dolfinx.jit
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Topology, exterior_facet_indices
from ufl.algorithms import compute_form_data

from dolfinx_el.arrays import IntArray

# These let the compiler vectorise sums, and fuse them with products, which FFCx's -std=c17 forbids.
# Unlike -ffast-math, they keep NaN and infinity.
_VECTORISE = [
    "-O3",
    "-fassociative-math",
    "-fno-signed-zeros",
    "-fno-trapping-math",
    "-ffp-contract=fast",
]


def quick_form(
    form: ufl.Form, jit_options: dict[str, Any] | None = None, **options: Any
) -> fem.Form:
    """Compile a form as `dolfinx.fem.form` does, but by default with vectorised kernels."""
    jit_options = {"cffi_extra_compile_args": c_flags()} | (jit_options or {})
    return fem.form(with_common_tags(form), jit_options=jit_options, **options)


def integration_entities(integral: ufl.Integral) -> IntArray:
    """Return the cells, or the pairs of a cell and its facet, that an integral covers on this rank.

    They are flattened, as DOLFINx lists them. An unmarked integral must be over the boundary.
    """
    kind = getattr(fem.IntegralType, integral.integral_type())
    tags = integral.subdomain_data()
    marker = integral.subdomain_id()
    topology = integral.ufl_domain().ufl_cargo().topology
    if isinstance(tags, list) and marker != "everywhere":
        return np.concatenate(
            [np.zeros(0, np.int32), *(np.ravel(e) for m, e in tags if m == marker)]
        )
    topology.create_connectivity(1, 2)
    topology.create_connectivity(2, 1)
    topology = Topology(topology)
    if kind == fem.IntegralType.exterior_facet:
        entities = exterior_facet_indices(topology)
        if marker != "everywhere":
            entities = np.intersect1d(entities, tags.find(marker))
    else:
        entities = tags.find(marker)
    return np.array(fem.compute_integration_domains(kind, topology, entities))


def with_common_tags(form: ufl.Form) -> ufl.Form:
    """Renumber the markers of a form whose measures of one kind have different tags.

    DOLFINx allows only one set of tags, but a user's terms come with others than ours.
    """
    integrals = []
    for kind in sorted({integral.integral_type() for integral in form.integrals()}):
        group = form.integrals_by_type(kind)
        if len({id(integral.subdomain_data()) for integral in group} - {id(None)}) > 1:
            marked = [integral for integral in group if integral.subdomain_id() != "everywhere"]
            tags = list(enumerate(map(integration_entities, marked)))
            group = [
                *(i.reconstruct(subdomain_id=n, subdomain_data=tags) for n, i in enumerate(marked)),
                *(
                    i.reconstruct(subdomain_data=tags)
                    for i in group
                    if i.subdomain_id() == "everywhere"
                ),
            ]
        integrals += group
    is_same = set(map(id, integrals)) == set(map(id, form.integrals()))
    return form if is_same else ufl.Form(integrals)


def with_fixed_degrees(form: ufl.Form, extra: int = 0) -> ufl.Form:
    """Return a form that names the quadrature degrees which FFCx would choose for it, plus some.

    Its derivatives then keep its rules, and so are the exact derivatives of what is assembled.
    """
    groups = defaultdict(list)  # of the integrals that FFCx adds up, and gives one rule
    for integral in form.integrals():
        key = integral.integral_type(), integral.subdomain_id(), repr(integral.metadata())
        groups[key].append(integral)
    integrals = []
    for group in groups.values():
        metadata = dict(group[0].metadata())
        if metadata.get("quadrature_degree", -1) < 0:
            data = compute_form_data(ufl.Form(group), do_apply_integral_scaling=True)
            sums = [integral for part in data.integral_data for integral in part.integrals]
            degrees = [integral.metadata()["estimated_polynomial_degree"] for integral in sums]
            metadata["quadrature_degree"] = max(degrees, default=0) + extra
        integrals += [integral.reconstruct(metadata=metadata) for integral in group]
    return ufl.Form(integrals)


@cache
def c_flags(widest: bool = False) -> list[str]:
    """Return the C compiler's flags, which are the user's if they have configured any.

    The instruction sets are named, because the flags are the key of the form cache, and one that
    machines share must not hand a kernel built with -march=native to an older processor.

    Args:
        widest: Whether to allow AVX-512 too, for code that is written to fill its registers.
    """
    flags = dolfinx.jit.get_options()["cffi_extra_compile_args"]
    default = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"][0]
    if flags != default or platform.system() == "Windows":
        return flags
    processor = Path("/proc/cpuinfo")
    features = set(processor.read_text().split()) if processor.exists() else set()
    wanted = ["avx2", "fma", *["avx512f"] * widest]
    return [*flags, *_VECTORISE, *(f"-m{name}" for name in wanted if name in features)]
