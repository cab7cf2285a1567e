"""The EM tracker's jitter, learned from its own poses as they arrive."""

import numpy as np

from needlenav.arrays import Floats
from needlenav.geometry.rigid import rotvec_of

_USUAL = np.array([0.25, np.radians(0.05)]) ** 2
_LEAST = np.array([0.005, np.radians(0.002)]) ** 2
_MEMORY = 300
_LONGEST_SPAN_S = 0.35
_SAMPLES_FOR_SHAPE = 60
_OUTLIER = 8.0
"""A sample counts for at most this many times the variance so far: it may be a jerk or a spike."""


class EmNoise:
    """A hand moves smoothly, so a pose's gap from the line through its neighbours is jitter."""

    def __init__(self) -> None:
        self._recent: list[tuple[float, Floats]] = []
        self._count = 0
        self._scatter = np.zeros((2, 3, 3))
        self.covariance = np.diag(np.repeat(_USUAL, 3))
        """(6, 6): position in mm, then rotation vector, in Tracker."""

    def update(self, time_s: float, probe_to_tracker: Floats) -> None:
        self._recent = [*self._recent[-2:], (time_s, probe_to_tracker)]
        if len(self._recent) < 3:
            return
        (start, before), (middle, between), (end, after) = self._recent
        if not start < middle < end <= start + _LONGEST_SPAN_S:
            return
        share = (middle - start) / (end - start)
        gap = (1 - share) * _difference(before, between) + share * _difference(after, between)
        self._add(gap / np.sqrt(1 + share**2 + (1 - share) ** 2))

    def _add(self, gap: Floats) -> None:
        if self._count >= 3:
            most = 3 * _OUTLIER * self.covariance.diagonal().reshape(2, 3).mean(axis=1)
            gap = gap * np.sqrt(most / np.maximum(np.sum(gap**2, axis=1), most))[:, None]
        self._count += 1
        count = min(self._count, _MEMORY)
        self._scatter += (gap[:, :, None] * gap[:, None, :] - self._scatter) / count
        doubt = 0.6**count
        level = (1 - doubt) * np.trace(self._scatter, axis1=1, axis2=2) / 3 + doubt * _USUAL
        shape = count / (count + _SAMPLES_FOR_SHAPE) * (1 - doubt)
        blocks = shape * self._scatter + ((1 - shape) * level + _LEAST)[:, None, None] * np.eye(3)
        self.covariance = np.zeros((6, 6))
        self.covariance[:3, :3], self.covariance[3:, 3:] = blocks


def _difference(first: Floats, second: Floats) -> Floats:
    turn = rotvec_of(first[:3, :3] @ second[:3, :3].T)
    return np.array([first[:3, 3] - second[:3, 3], turn])
