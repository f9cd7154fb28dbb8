"""Run pytest under mpiexec, with one report for all ranks.

    mpiexec -n 3 python scripts/pytest_ranks.py -m "not serial"

Only rank 0 prints. The ranks meet after each phase of each test, and a failure on any is a failure
on all. If the others do not come, because they wait for the failed rank inside the test, it prints
its failure and aborts the job.
"""

import os
import sys
import time
from collections.abc import Generator

from mpi4py import MPI

import pytest

PATIENCE = 15  # seconds for which a rank that has failed waits for the others


class SharedOutcome:
    """A pytest plugin that gives every rank the same outcome for each test."""

    def __init__(self) -> None:
        self.comm = MPI.COMM_WORLD.Dup()  # never mistaken for a test's own messages
        self.terminal = os.dup(sys.stderr.fileno())  # out of reach of pytest's capture

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self) -> Generator[None, pytest.TestReport, pytest.TestReport]:
        """Turn another rank's failure into this rank's."""
        report = yield
        failures = self.exchange(report)
        if failures and not report.failed:
            report.outcome, report.longrepr = "failed", failures[0]
        return report

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        """Stop at a module that cannot be imported: the ranks might not run the same tests."""
        if report.failed:
            if self.comm.rank:
                time.sleep(PATIENCE)  # if rank 0 has the same failure, it alone reports it
            self.abort(self.describe(report))

    def exchange(self, report: pytest.TestReport) -> list[str]:
        """Return the failures of all ranks."""
        failure = self.describe(report) if report.failed else ""
        arrival, deadline = self.comm.Ibarrier(), time.monotonic() + PATIENCE
        while not arrival.Test():
            if failure and time.monotonic() > deadline:
                self.abort(failure)
            time.sleep(0.0005)
        return [text for text in self.comm.allgather(failure) if text]

    def describe(self, report: pytest.TestReport | pytest.CollectReport) -> str:
        """Return a failure's traceback, headed by its rank."""
        return f"{report.nodeid} failed on rank {self.comm.rank}:\n{report.longreprtext}"

    def abort(self, failure: str) -> None:
        """Print a failure and end all ranks."""
        os.write(self.terminal, f"\n{failure}\n".encode())
        time.sleep(0.5)  # for mpiexec to pass the text on
        MPI.COMM_WORLD.Abort(1)


if __name__ == "__main__":
    if MPI.COMM_WORLD.rank:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    status = pytest.main(["-p", "no:cacheprovider", *sys.argv[1:]], plugins=[SharedOutcome()])
    # A selection may hold serial tests only.
    sys.exit(0 if status == pytest.ExitCode.NO_TESTS_COLLECTED else status)
