"""Array types shared by every package."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
"""A NumPy array of 64-bit floats, such as prices or MW."""
Ints: TypeAlias = NDArray[np.int64]
"""A NumPy array of 64-bit integers, such as instants in UTC seconds."""
Flags: TypeAlias = NDArray[np.bool_]
"""A NumPy array of booleans."""
