"""A sensor's jitter, learnt from its own readings."""

import math
from collections.abc import Sequence

_MEMORY = 60
"""Samples: short enough to follow the noise as the sensor leaves the transmitter."""
_LEAST_VARIANCE = 1e-4
_SPIKE = 8.0
_LONGEST_STEP_S = 0.4


class Jitter:
    """The variance per axis, from how far each reading lies off the line through the last two.

    Trackers state signal quality in units of their own. So the noise is also learnt as a multiple
    of the quality value, and that is used for as long as it predicts the jitter better.
    """

    def __init__(self, expected_mm: float) -> None:
        self._level = expected_mm**2
        self._per_quality = math.nan
        self._count = self._rated_count = 1
        self._quality_lead = 1.0
        self._earlier: list[tuple[float, Sequence[float], float]] = []

    def update(self, time: float, position: Sequence[float], quality: float = math.nan) -> float:
        """Take a reading, and return its variance in mm²."""
        rating = quality * quality if 0 < quality < 1e20 else math.nan
        if math.isnan(self._per_quality):
            self._per_quality = self._level / rating
        if self._earlier and not 0 < time - self._earlier[-1][0] < _LONGEST_STEP_S:
            self._earlier = []
        if len(self._earlier) == 2:
            self._learn(time, position, rating)
            del self._earlier[0]
        self._earlier.append((time, position, rating))
        rated = rating > 0 and self._quality_lead > 0
        return max(self._per_quality * rating if rated else self._level, _LEAST_VARIANCE)

    def _learn(self, time: float, position: Sequence[float], rating: float) -> None:
        (t0, first, rating0), (t1, second, rating1) = self._earlier
        reach = (time - t1) / (t1 - t0)
        squares = 0.0
        for a, b, c in zip(first, second, position, strict=True):
            squares += (c - b - reach * (b - a)) ** 2
        gain0, gain1 = reach**2, (1 + reach) ** 2
        seen = squares / (len(position) * (gain0 + gain1 + 1)) + _LEAST_VARIANCE
        rating = (gain0 * rating0 + gain1 * rating1 + rating) / (gain0 + gain1 + 1)
        if rating > 0:
            lead = _misfit(seen, self._level) - _misfit(seen, self._per_quality * rating)
            self._quality_lead = min(max(self._quality_lead + lead, -20.0), 20.0)
            self._rated_count = min(self._rated_count + 1, _MEMORY)
            self._per_quality = _averaged(self._per_quality, seen / rating, self._rated_count)
        self._count = min(self._count + 1, _MEMORY)
        self._level = _averaged(self._level, seen, self._count)


def _averaged(mean: float, value: float, count: int) -> float:
    return mean + (min(value, _SPIKE * mean) - mean) / count


def _misfit(seen: float, variance: float) -> float:
    return math.log(variance) + min(seen / variance, _SPIKE)
