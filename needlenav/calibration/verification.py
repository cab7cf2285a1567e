"""A check of a calibration on new data: where the pointer should show, and where it does."""

from collections import deque
from typing import NamedTuple

import numpy as np

from needlenav.arrays import Floats, Pixels
from needlenav.calibration.live_traces import LiveTraces
from needlenav.calibration.spatial import Pointer, crossing_pixel
from needlenav.calibration.traces import Region
from needlenav.geometry.rigid import map_points, map_vectors
from needlenav.geometry.series import LONGEST_BRIDGE_S, PoseSeries

_POSES_KEPT = 300
_IMAGES_KEPT = 90
_MISSES_KEPT = 150
_LEAST_MISSES = 15
_POSE_WAIT_S = 0.1


class Check(NamedTuple):
    """One image with the poses of its instant. What is not known is None or NaN.

    `ends` (2, 3) are the pointer's, in the image's frame.
    """

    image: Pixels
    probe_to_world: Floats | None
    ends: Floats | None
    crossing: Floats
    trace: Floats


class Verifier:
    """Holds each image back until the tracker, which lags by `lag_s`, has caught up with it."""

    def __init__(
        self, image_to_probe: Floats, pointer: Pointer, lag_s: float, region: Region | None = None
    ) -> None:
        self._image_to_probe, self._pointer = image_to_probe, pointer
        self._lag_s = lag_s
        self._probe: deque[tuple[float, Floats]] = deque(maxlen=_POSES_KEPT)
        self._pointer_poses: deque[tuple[float, Floats]] = deque(maxlen=_POSES_KEPT)
        self._images: deque[tuple[float, Pixels]] = deque(maxlen=_IMAGES_KEPT)
        self._misses_mm: deque[float] = deque(maxlen=_MISSES_KEPT)
        self._traces = LiveTraces(region)

    def add_probe(self, time: float, probe_to_world: Floats | None) -> None:
        self._probe.append((time, _or_nan(probe_to_world)))

    def add_pointer(self, time: float, pointer_to_probe: Floats | None) -> None:
        self._pointer_poses.append((time, _or_nan(pointer_to_probe)))

    def add_image(self, time: float, image: Pixels) -> None:
        self._images.append((time, image))

    @property
    def typical_miss_mm(self) -> float | None:
        """The median distance between crossing and trace over the last few seconds."""
        enough = len(self._misses_mm) >= _LEAST_MISSES
        return float(np.median(self._misses_mm)) if enough else None

    def next_check(self) -> Check | None:
        """The newest image that is ready, if there is one that has not been given yet."""
        ready = None
        while self._images and self._is_ready(self._images[0][0] + self._lag_s):
            ready = self._images.popleft()
        if ready is None:
            return None
        time, image = ready
        ends, crossing = self._pointer_in_image(_pose_at(self._pointer_poses, time + self._lag_s))
        self._traces.learn(time, image)
        trace = self._traces.find(image)
        miss_mm = np.linalg.norm(map_vectors(self._image_to_probe, [*(trace - crossing), 0]))
        if np.isfinite(miss_mm):
            self._misses_mm.append(float(miss_mm))
        return Check(image, _pose_at(self._probe, time + self._lag_s), ends, crossing, trace)

    def _is_ready(self, wanted: float) -> bool:
        caught_up = all(p and p[-1][0] >= wanted for p in (self._probe, self._pointer_poses))
        return caught_up or self._images[-1][0] > wanted + _POSE_WAIT_S

    def _pointer_in_image(self, pointer_to_probe: Floats | None) -> tuple[Floats | None, Floats]:
        if pointer_to_probe is None:
            return None, np.full(2, np.nan)
        to_image = np.linalg.inv(self._image_to_probe) @ pointer_to_probe
        ends = map_points(to_image, [self._pointer.tip_mm, self._pointer.tail_mm])
        if ends[0, 2] * ends[1, 2] > 0:
            return ends, np.full(2, np.nan)
        return ends, crossing_pixel(self._image_to_probe, pointer_to_probe, self._pointer)


def _or_nan(matrix: Floats | None) -> Floats:
    return np.full((4, 4), np.nan) if matrix is None else matrix


def _pose_at(samples: deque[tuple[float, Floats]], time: float) -> Floats | None:
    near = [sample for sample in samples if abs(sample[0] - time) < LONGEST_BRIDGE_S / 3]
    found = PoseSeries.of([then for then, _ in near], [each for _, each in near]).at([time])
    return found.matrices[0] if found.valid[0] else None
