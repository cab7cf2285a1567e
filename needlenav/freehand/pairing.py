"""Gives each live image the poses of its own instant, which may arrive before or after it."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from needlenav.arrays import Floats, Pixels
from needlenav.geometry.series import SAME_TIME_S, PoseSeries

_LONGEST_WAIT_S = 0.25
_SAMPLES_KEPT = 256
_IMAGES_KEPT = 64


class TrackedImage(NamedTuple):
    """A pose for each stream, or None where it was lost."""

    time: float
    image: Pixels
    poses: list[Floats | None]


class ImagePairing:
    """The tracker stamps an event `lag_s` later than the images do."""

    def __init__(self, streams: int, lag_s: float = 0.0) -> None:
        self._lag_s = lag_s
        self._samples: list[deque[tuple[float, Floats | None]]] = [
            deque(maxlen=_SAMPLES_KEPT) for _ in range(streams)
        ]
        self._images: deque[tuple[float, Pixels]] = deque(maxlen=_IMAGES_KEPT)

    def add_pose(self, stream: int, time: float, pose: Floats | None) -> None:
        self._samples[stream].append((time, pose))

    def add_image(self, time: float, image: Pixels) -> None:
        self._images.append((time, image))

    def ready(self) -> Iterator[TrackedImage]:
        """The images whose poses have come, or no longer will."""
        newest = min(samples[-1][0] if samples else -math.inf for samples in self._samples)
        while self._images:
            wanted = self._images[0][0] + self._lag_s
            overdue = self._images[-1][0] - wanted > _LONGEST_WAIT_S
            if newest < wanted - SAME_TIME_S and not overdue:
                return
            poses = [_pose_at(samples, wanted) for samples in self._samples]
            yield TrackedImage(*self._images.popleft(), poses)


def or_lost(pose: Floats | None) -> Floats:
    """A matrix that `PoseSeries.of` takes as invalid, in place of None."""
    return np.full((4, 4), np.nan) if pose is None else pose


def _pose_at(samples: deque[tuple[float, Floats | None]], time: float) -> Floats | None:
    if samples and abs(samples[-1][0] - time) <= SAME_TIME_S:
        return samples[-1][1]
    near = [sample for sample in samples if abs(sample[0] - time) <= _LONGEST_WAIT_S]
    matrices = [or_lost(pose) for _, pose in near]
    found = PoseSeries.of([stamp for stamp, _ in near], matrices).at([time])
    return found.matrices[0] if found.valid[0] else None
