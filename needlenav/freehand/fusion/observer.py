"""Turns frames into observations: tracks the speckle, learns EM's jitter and pairs the two."""

import math

import numpy as np

from needlenav.arrays import Floats, Pixels
from needlenav.errors import Refusal
from needlenav.freehand.fusion.chain import SpeckleChain
from needlenav.freehand.fusion.em_noise import EmNoise
from needlenav.freehand.fusion.observation import Estimate, Observation, stepped
from needlenav.freehand.speckle.curves import Curves
from needlenav.freehand.speckle.tracker import SpeckleTracker
from needlenav.geometry.rigid import nearest_rotation, pose

_LONGEST_CARRY_S = 0.055
_HAND_ACCELERATION_MM_PER_S2 = 120.0


class Observer:
    """Tracker and scanner may stamp their own frames. The speckle's latest velocity then carries
    an EM pose forward to the next image, and an image's estimate to the poses after it."""

    def __init__(self, curves: Curves, image_to_probe: Floats) -> None:
        self._tracker = SpeckleTracker(curves, image_to_probe)
        self.plane_to_probe = self._tracker.plane_to_probe
        self.chain = SpeckleChain(self.plane_to_probe, curves.scale_error)
        self._noise = EmNoise()
        self._unused_em: tuple[float, Floats] | None = None
        self._image_time_s = -math.inf
        self._velocity: Floats | None = None

    def observe(self, time_s: float, image: Pixels | None, em: Floats | None) -> Observation:
        if not math.isfinite(time_s):
            raise Refusal("A frame has no valid timestamp, which fusion needs.")
        em = _rigid(em)
        step = None if image is None else self._tracker.update(image)
        if em is not None:
            self._noise.update(time_s, em)
        if image is None:
            self._unused_em = self._unused_em if em is None else (time_s, em)
            return Observation(time_s, em, self._noise.covariance, None)
        elapsed_s, self._velocity = time_s - self._image_time_s, None
        if step is not None:
            self._image_time_s = time_s
            if step.motion is not None and elapsed_s > 0:
                self._velocity = step.motion / elapsed_s
        if em is None and self._unused_em is not None:
            em = self._carried(self._unused_em[1], time_s - self._unused_em[0])
        self._unused_em = None
        return Observation(time_s, em, self._noise.covariance, step)

    def carry(self, estimate: Estimate | None, time_s: float) -> Estimate | None:
        """The latest image's estimate at a slightly later time, or None if it cannot say."""
        age_s = time_s - self._image_time_s
        if estimate is None or self._velocity is None:
            return None
        later = self._carried(estimate.probe_to_tracker, age_s)
        doubt_mm = _HAND_ACCELERATION_MM_PER_S2 * age_s**2 / 2
        if later is None:
            return None
        return Estimate(later, math.hypot(estimate.sigma_mm, doubt_mm), estimate.em_drift_mm)

    def _carried(self, probe_to_tracker: Floats, age_s: float) -> Floats | None:
        if not 0 <= age_s <= _LONGEST_CARRY_S:
            return None
        if self._velocity is None:
            return probe_to_tracker
        motion = self._velocity * self.chain.mirror * age_s
        return stepped(probe_to_tracker, motion, self.plane_to_probe)


def _rigid(em: Floats | None) -> Floats | None:
    if em is None or not np.isfinite(em).all():
        return None
    rotation = nearest_rotation(em[:3, :3])
    if np.abs(rotation - em[:3, :3]).max() > 0.02:
        raise Refusal(
            "ProbeToTracker holds a scale or a mirror, so it is not a tracker's pose. Check the "
            "transforms that make it."
        )
    return pose(rotation, em[:3, 3])
