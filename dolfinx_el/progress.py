"""The progress bar of a long run."""

import sys
from typing import Any

from mpi4py import MPI

from tqdm import tqdm


def progress_bar(comm: MPI.Comm, is_wanted: bool | None, layout: str, **options: Any) -> tqdm:
    """Return a bar that only rank 0 shows. With None, it shows in a terminal or a notebook alone.

    The variable `TQDM_DISABLE` hides it too, since tqdm reads that unless `disable` is given.
    """
    if is_wanted is None:
        is_wanted = sys.stderr.isatty() or "ipykernel" in sys.modules
    if not is_wanted or comm.rank > 0:
        options["disable"] = True
    return tqdm(mininterval=1, bar_format=layout, **options)
