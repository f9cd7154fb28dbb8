import gc
import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture(autouse=True, scope="module")
def collect_garbage():
    """DOLFINx's own problems free themselves collectively, so all ranks must drop them together."""
    yield
    gc.collect()


def pytest_collection_modifyitems(items):
    """A correct script gets no warning, so the demos and the manual run with them as errors."""
    for item in items:
        if item.path.name == "test_demos.py":
            item.add_marker(pytest.mark.filterwarnings("error"), append=False)
