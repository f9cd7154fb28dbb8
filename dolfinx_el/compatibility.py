"""What the package needs of the DOLFINx installation, checked when it is imported."""

import numpy as np

SUPPORTED_DOLFINX = "0.11"
_HOW_TO_INSTALL = (
    "Use the official DOLFINx 0.11 image, conda-forge's fenics-dolfinx=0.11, or install "
    "dolfinx_el with its 'wheel' extra into a new virtual environment."
)


def check_installation() -> None:
    """Raise ImportError unless DOLFINx 0.11 is there, with real double-precision PETSc."""
    try:
        from mpi4py import MPI  # noqa: F401  (the wheel's libraries need MPI to be loaded first)
        from petsc4py import PETSc

        import dolfinx
    except ImportError as error:
        raise ImportError(
            f"dolfinx_el needs DOLFINx and petsc4py ({error}). {_HOW_TO_INSTALL}"
        ) from error
    if dolfinx.__version__.split(".")[:2] != SUPPORTED_DOLFINX.split("."):
        raise ImportError(
            f"dolfinx_el supports DOLFINx {SUPPORTED_DOLFINX}, but this is version "
            f"{dolfinx.__version__}. {_HOW_TO_INSTALL}"
        )
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ImportError(
            f"dolfinx_el needs real double-precision PETSc, but this one has "
            f"{np.dtype(PETSc.ScalarType)} scalars. In the official image run "
            "`source dolfinx-real-mode`; with conda install 'petsc=*=real*'."
        )


check_installation()
