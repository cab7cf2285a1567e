"""Which of the sensors' samples are real, and whether the tip sensor fits the rest."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from needlenav.arrays import Floats
from needlenav.needle.deflection.noise import Jitter

_FARTHEST_MM = 1e5
_LARGEST_BIAS_MM = 4.0
_MISMATCH_SHARE, _MISMATCH_STEP_MM = 0.1, 20.0


class Reading(NamedTuple):
    """The tip sensor's position, and the variance of its jitter on each axis."""

    x: float
    y: float
    z: float
    noise: float


class Sensors:
    """Drops what is no sample. Some drivers repeat a lost sensor's last pose bit for bit."""

    def __init__(self) -> None:
        self._jitter = Jitter(1.5)
        self._base: list[list[float]] | None = None
        self._tip: list[float] | None = None

    def base(self, base_to_entry: Floats) -> list[list[float]] | None:
        rows = base_to_entry.tolist()
        if rows == self._base or not abs(sum(map(sum, rows))) < _FARTHEST_MM:
            return None
        self._base = rows
        return rows

    def tip(self, time: float, tip_mm: Floats, quality: float) -> Reading | None:
        x, y, z = position = tip_mm.tolist()
        if position == self._tip or not math.hypot(x, y, z) < _FARTHEST_MM:
            return None
        self._tip = position
        return Reading(x, y, z, self._jitter.update(time, position, quality))


class Mismatch:
    """A lasting gap between the tip sensor and the estimate, wider than any sensor's bias.

    Then the length, the entry or the field is grossly wrong, and either of the two may be right.
    `size_mm` is 0 while there is none.
    """

    def __init__(self) -> None:
        self.size_mm = 0.0
        self._mean = (0.0, 0.0, 0.0)
        self._unexplained = 0.0

    def update(self, reading: Reading, estimate_mm: Sequence[float]) -> None:
        (x, y, z), (ex, ey, ez) = self._mean, estimate_mm
        dx, dy, dz = reading.x - ex - x, reading.y - ey - y, reading.z - ez - z
        share = _MISMATCH_SHARE / max(math.hypot(dx, dy, dz) / _MISMATCH_STEP_MM, 1.0)
        self._mean = (x + share * dx, y + share * dy, z + share * dz)
        size_mm, usual_mm = math.hypot(*self._mean), _LARGEST_BIAS_MM + math.sqrt(reading.noise)
        self._unexplained = 1 - (usual_mm / max(size_mm, usual_mm)) ** 2
        self.size_mm = size_mm if self._unexplained else 0.0

    def covariance(self) -> Floats:
        return self._unexplained * np.outer(self._mean, self._mean)
