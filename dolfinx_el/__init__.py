"""Liu and Zhang's lowest-degree, exactly divergence-free Stokes pair for DOLFINx."""

from mpi4py import MPI  # noqa: F401
