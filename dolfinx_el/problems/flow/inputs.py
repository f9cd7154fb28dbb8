"""A piece of the user's data, with the way in which an equation reads it."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_el.arrays import FloatArray, IntArray
from dolfinx_el.elements import reference as ref
from dolfinx_el.geometry.triangulation import Triangulation
from dolfinx_el.spaces.data import Data, Sampler


class Input(NamedTuple):
    """That piece of data.

    Attributes:
        name: What error messages call it.
        data: What the user gave, if anything.
        shape: Its shape at a point.
        sides: Where it holds, if not in the cells.
        degree: That of the rule at whose points it is read in the cells.
        copy: The Constant that stands for it in the equation's form, if any.
    """

    name: str
    data: Data | None
    shape: tuple[int, ...]
    sides: IntArray | None = None
    degree: int = 0
    copy: fem.Constant | None = None

    def sample(self, triangulation: Triangulation) -> FloatArray:
        """Return a copy of the numbers that the equation would now read."""
        assert self.data is not None
        sampler = Sampler(triangulation, self.data, self.shape, self.name)
        if sampler.is_uniform:
            return np.array(sampler.data)
        if self.sides is None:
            return sampler.in_cells(ref.quadrature(self.degree)[0])
        return np.array(sampler.on_sides(self.sides))
