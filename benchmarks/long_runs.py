"""The runs that users wait for, each to an accuracy in a whole field or a whole history.

    python benchmarks/long_runs.py [--quick] [dipole wake heated]

Each solver runs once, with the soonest mesh and pace that a search by hand has found to be accurate
enough. The errors are measured again here, against a finer run of E5 that is kept in the output.
"""

import argparse
import importlib.util
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import cases
import numpy as np
from matplotlib.figure import Figure
from ours import Ours
from race import header, row, target
from scipy.interpolate import make_interp_spline
from taylor_hood import TaylorHood

E5 = Ours("E5", is_adaptive=True)
CENTRES = (np.arange(400) + 0.5) / 200 - 1
POINTS = np.stack(np.meshgrid(CENTRES, CENTRES), axis=2).reshape(-1, 2)


class Case(NamedTuple):
    """A flow, and the race on it.

    Attributes:
        title: Its name in the picture.
        flow: The flow.
        mesh: Makes the mesh of some fineness.
        until: The final time.
        goal: The error that is allowed: in L² over the final velocity's norm, or else the largest
            in a history over that history's peak.
        lead: How many times as soon as any peer this package is to be.
        reference: The fineness and the tolerance of the reference run.
        runs: Each solver with its fineness and its pace, ours first.
    """

    title: str
    flow: cases.Flow
    mesh: Callable
    until: float
    goal: float
    lead: float
    reference: tuple[int, float]
    runs: list[tuple[object, int, float]]


def run(case, solver, n, pace):
    """Return a run's seconds, its cells, its number of steps, and its result."""
    mesh = case.mesh(n)
    converted, start = solver.convert(mesh), time.perf_counter()
    times, readings = zip(*solver.steps(converted, case.flow, pace, case.until), strict=True)
    seconds = time.perf_counter() - start
    if case.flow.is_exact:
        result = solver.evaluate(readings[-1], POINTS)
    else:  # from the first fiftieth on, since the schemes have no reading at the start
        spline = make_interp_spline(times, readings, k=5, check_finite=False)
        result = spline(np.linspace(case.until / 50, case.until, 4000))
    return seconds, cases.cell_count(mesh), len(times), result


def error(case, result, reference):
    """Return the error of which `Case.goal` is the bound."""
    if case.flow.is_exact:
        return np.linalg.norm(result - reference) / np.linalg.norm(reference)
    return np.max(np.abs(result - reference) / np.abs(reference).max(axis=0))
