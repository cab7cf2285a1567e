"""The rival accounts of a sweep that the adaptive filter weighs.

Each pairs one way in which EM may err with one degree of trust in the speckle's distances, and
one of the two mirrored readings of the speckle.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from needlenav.arrays import Floats, Ints

POSE = slice(0, 6)
"""The probe's position, and a rotation vector from a shared reference; both in Tracker."""
BIAS = slice(6, 12)
"""EM's error in the same six."""
RATE = slice(12, 18)
"""The bias's change per second, or per mm of sweep."""
SCALE = slice(18, 21)
"""The share by which speckle's distances fall short, and its false tilts in radians per mm."""
STATES = 21

_TURN_PER_MM = np.radians(0.16)
"""Metal turns an EM pose by about this much for each mm that it shifts it."""
_SHAPE = np.repeat([1.0, _TURN_PER_MM**2], 3)
_TISSUE_CONTRAST = 1.2
_BOTH_ASTRAY = 0.05
"""Drift along the sweep and a wrong scale look alike, so blaming both must be earned."""
DOUBT_AT_A_JUMP = 0.1
"""When EM and speckle part at once, the share of the variance that is laid to the speckle."""


class _Drift(NamedTuple):
    """`rate` is the likely size of the bias's rate, which is forgotten over `span` s or mm."""

    prior: float
    by_travel: bool = False
    rate: float = 0.0
    span: float = 1.0
    memory_s: float = np.inf
    slip: float = 0.0
    jump_mm: float = 0.0
    tilts: bool = True


_DRIFTS = (
    _Drift(0.8),
    # A stage or a rail: the probe does not tilt, so the speckle's tilts are all noise.
    _Drift(0.1, tilts=False),
    _Drift(0.02, by_travel=True, rate=0.015, span=40.0),
    _Drift(0.02, by_travel=True, rate=0.06, span=40.0),
    _Drift(0.02, rate=0.15, span=10.0),
    _Drift(0.005, rate=0.5, span=3.0),
    # A tracker that filters its output: the error wanders about zero.
    _Drift(0.02, memory_s=0.4),
    # The speckle itself misleads, as when tissue is dragged along. In mm per root second.
    _Drift(0.005, slip=0.7),
    # Metal has just been put down nearby.
    _Drift(0.01, jump_mm=1.0),
)


class _Medium(NamedTuple):
    """Priors where the image looks like the phantom and where not; likely sizes of the scale
    error and the false tilt; and the travel in mm over which they change by as much."""

    priors: tuple[float, float]
    scale: float
    tilt: float
    span_mm: float


_MEDIA = (
    _Medium((0.96, 0.02), 0.004, 0.0006, 300.0),
    _Medium((0.025, 0.38), 0.08, 0.002, 400.0),
    _Medium((0.015, 0.60), 0.16, 0.009, 60.0),
)


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """One row each. Variances are (M, STATES); neighbours differ only in `sign`."""

    sign: Floats
    priors: Floats
    by_travel: Floats
    tilts: Floats
    memory_s: Floats
    at_start: Floats
    at_change: Floats
    per_mm: Floats
    per_s: Floats

    @classmethod
    def all(cls, scale_error: float) -> Hypotheses:
        """`scale_error` is that of the curves."""
        rows = [
            (
                sign,
                _priors(drift, medium),
                drift.by_travel,
                drift.tilts,
                drift.memory_s,
                *_variances(drift, medium, scale_error),
            )
            for drift, medium, sign in product(_DRIFTS, _MEDIA, (1.0, -1.0))
        ]
        return cls(*map(np.array, zip(*rows, strict=True)))

    def __len__(self) -> int:
        return len(self.sign)

    def __getitem__(self, chosen: Ints) -> Hypotheses:
        return Hypotheses(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def slips(self) -> Floats:
        """1 where the speckle is held to mislead."""
        return 1.0 * (self.per_s[:, 0] > 0)

    def prior(self, contrast: float) -> Floats:
        tissue = expit((contrast - _TISSUE_CONTRAST) / 0.04)
        weights = self.priors @ [1 - tissue, tissue]
        return weights / weights.sum()


def _priors(drift: _Drift, medium: _Medium) -> Floats:
    both = drift.rate > 0 and medium is not _MEDIA[0]
    return np.multiply(medium.priors, drift.prior * (_BOTH_ASTRAY if both else 1.0))


def _variances(drift: _Drift, medium: _Medium, scale_error: float) -> Floats:
    at_start, at_change, per_mm, per_s = variances = np.zeros((4, STATES))
    at_start[BIAS] = 1e-8 * _SHAPE
    at_start[RATE] = (drift.rate**2 + 1e-12) * _SHAPE
    (per_mm if drift.by_travel else per_s)[RATE] = drift.rate**2 / drift.span * _SHAPE
    at_start[SCALE] = np.square([medium.scale, medium.tilt, medium.tilt / 2])
    per_mm[SCALE] = at_start[SCALE] / medium.span_mm
    at_start[SCALE.start] += scale_error**2
    per_s[POSE] = drift.slip**2 * _SHAPE
    at_change[:] = at_start
    at_change[BIAS] = drift.jump_mm**2 * _SHAPE
    at_change[POSE] = DOUBT_AT_A_JUMP * at_change[BIAS]
    return variances
