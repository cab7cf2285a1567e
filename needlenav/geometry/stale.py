"""Samples that only look valid: some drivers repeat a lost tool's last pose, or send identity."""

import numpy as np

from needlenav.arrays import Floats, Mask

LOST_AFTER_S = 0.2
"""With a tick of the timer on top, a loss still shows within a quarter of a second."""


def stale_samples(times: Floats, matrices: Floats, valid: Mask) -> Mask:
    """Which of a noisy tracker's valid samples (N, ..., 4, 4) are stale, judged by earlier ones.

    A pose that has never changed is taken for a fixed one. Not for a robot or a stage, which can
    truly repeat a pose bit for bit.
    """
    rows = np.flatnonzero(valid)
    flat = matrices[rows].reshape(len(rows), int(np.prod(matrices.shape[1:])))
    changed = np.ones(len(rows), bool)
    changed[1:] = (flat[1:] != flat[:-1]).any(axis=1)
    since = np.maximum.accumulate(np.where(changed, np.arange(len(rows)), 0))
    frozen = times[rows] - times[rows[since]] > LOST_AFTER_S
    identity = (flat == np.resize(np.eye(4), flat.shape[1])).all(axis=1)
    stale = np.zeros(len(times), bool)
    stale[rows] = (since > 0) & (frozen | identity)
    return stale
