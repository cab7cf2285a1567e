"""Names for array types. Docstrings give shapes and units."""

from typing import Any

from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]
Pixels = NDArray[Any]
Strings = NDArray[Any]
