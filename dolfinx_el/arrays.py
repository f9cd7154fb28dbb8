"""Names for the array types that the package passes around."""

import numpy as np
import numpy.typing as npt

type FloatArray = npt.NDArray[np.float64]
type IntArray = npt.NDArray[np.integer]
type BoolArray = npt.NDArray[np.bool_]
