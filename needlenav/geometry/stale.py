"""Samples that only look valid: some drivers repeat a lost tool's last pose, or send identity."""

import math
from collections import deque

import numpy as np

from needlenav.arrays import Floats, Mask

LOST_AFTER_S = 0.2
"""With a tick of the timer on top, a loss still shows within a quarter of a second."""

_LONGEST_REST_S = 15.0
_FLICKER_MM = 0.25
_REMEMBERED = 16


class Repeats:
    """Watches one pose (4, 4), or a rig's (n, 4, 4), for repeats that are bit for bit the same.

    An Ascension rounds to 0.1 mm, so at rest it truly repeats itself, for up to 10 s. It gives
    that away by flickering back to earlier poses, and gets longer if its last change was a flicker.
    """

    def __init__(self) -> None:
        self._recent: deque[bytes] = deque(maxlen=_REMEMBERED)
        self._rounds = False
        self._last = np.eye(4)
        self._patience_s = LOST_AFTER_S

    def changed(self, matrices: Floats) -> bool:
        bits = matrices.tobytes()
        if self._recent and bits == self._recent[-1]:
            return False
        self._rounds |= bits in self._recent
        resting = self._rounds and np.abs(matrices - self._last).max() < _FLICKER_MM
        self._patience_s = _LONGEST_REST_S if resting else LOST_AFTER_S
        self._recent.append(bits)
        self._last = matrices
        return True

    @property
    def patience_s(self) -> float:
        """How long the present pose may repeat. One that has never changed is a fixed one."""
        return self._patience_s if len(self._recent) > 1 else math.inf

    def is_blank(self, matrices: Floats) -> bool:
        """Where it cannot send a status, PLUS sends a lost tool as the identity."""
        return bool(self._recent) and _is_identity(matrices) and not _is_identity(self._last)


def _is_identity(matrices: Floats) -> bool:
    return matrices.flat[3] == 0 and bool((matrices == np.eye(4)).all())


def stale_samples(times: Floats, matrices: Floats, valid: Mask) -> Mask:
    """Which of a tracker's valid samples (N, ..., 4, 4) are stale, judged by earlier ones.

    Not for a robot or a stage, whose pose can stay exactly the same for any time.
    """
    repeats, stale, changed_s = Repeats(), np.zeros(len(times), bool), 0.0
    for row in np.flatnonzero(valid):
        if repeats.is_blank(matrices[row]):
            stale[row] = True
        elif repeats.changed(matrices[row]):
            changed_s = times[row]
        else:
            stale[row] = times[row] - changed_s > repeats.patience_s
    return stale
