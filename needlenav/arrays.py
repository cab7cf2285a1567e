"""Names for array types, and a way to thin an array. Docstrings give shapes and units."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]
Pixels = NDArray[Any]
Strings = NDArray[Any]


def evenly_spread(count: int, most: int) -> Ints:
    """At most `most` distinct indices below `count`, from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).astype(int))
