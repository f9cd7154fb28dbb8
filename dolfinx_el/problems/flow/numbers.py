"""Data that is one number for all the facets of a condition: a flow rate, or a resistance."""

import numpy as np
from ufl.core.expr import Expr

from dolfinx_el.arrays import IntArray
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.parallel import collective, concatenated
from dolfinx_el.problems.flow.time_dependence import at_time
from dolfinx_el.spaces.data import Data, Sampler


def read_number(
    triangulation: Triangulation, data: Data, sides: IntArray, t: float | None, name: str
) -> float:
    """Return such data at time t. Unlike other data, a function of one argument is one of t."""
    timed = at_time(data, t, name)
    if timed is data and callable(data) and not isinstance(data, Expr):
        if t is None:
            raise TypeError(f"{name} is a function, but a steady problem has no time.")
        with collective(triangulation.comm):
            timed = np.asarray(data(t))
    sampler = Sampler(triangulation, timed, (), name)
    if sampler.is_uniform:
        return float(sampler.uniform())
    values = concatenated(triangulation.comm, sampler.on_sides(sides))
    if np.ptp(values) > 1e-12 * np.abs(values).max():
        raise ValueError(f"{name} belongs to all its facets together, and must be one number.")
    return float(values[0, 0])
