"""The default filter: rival axes compete by likelihood, and only a clear winner is reported."""

import math
from collections import deque
from itertools import pairwise

from needlenav.needle.oct.axis import LONGEST_COAST_S, Axis, once_settled
from needlenav.needle.oct.ellipse import Ellipse
from needlenav.needle.oct.hypothesis import Hypothesis
from needlenav.needle.oct.plane import ScanPlane

_STRAY = 0.0
"""The log likelihood of an ellipse that belongs to no axis, on `Hypothesis.observe`'s scale."""
_CLEAR_LEAD = 9.0
_MOST_FROM_ONE_SCAN = 7.0
"""Less than a clear lead, so that one bad ellipse cannot choose the axis."""
_NEWCOMER = 4.0
_HOPELESS = 30.0
_MOST_RIVALS = 5
_SAME_DIRECTION = math.cos(math.radians(3))
_LONGEST_SWEEP_S = 0.1


class RivalAxes:
    """One ellipse fits two axes, mirrored in the scan's plane. Other planes tell them apart."""

    def __init__(self, diameter_mm: float) -> None:
        self._radius_mm = diameter_mm / 2
        self._rivals: list[Hypothesis] = []
        self._times: deque[float] = deque(maxlen=8)

    def update(
        self, time_s: float, ellipse: Ellipse | None, plane: ScanPlane | None
    ) -> Axis | None:
        if plane is not None:
            self._times.append(time_s)
        # When the leader lapses, the axes that it had beaten must not inherit its place.
        while self._rivals and time_s - self._rivals[0].seen_s >= LONGEST_COAST_S:
            self._rivals = [r for r in self._rivals if r.seen_s > self._rivals[0].seen_s]
        for rival in self._rivals:
            rival.advance(time_s, plane)
        if ellipse is not None and plane is not None:
            self._weigh(time_s, ellipse, plane)
        if not self._rivals or self._rivals[0].sightings < 2:
            return None
        leader, *others = self._rivals
        if others and leader.score - others[0].score < _CLEAR_LEAD:
            return None
        return once_settled(leader.axis(plane), leader.sightings)

    def _weigh(self, time_s: float, ellipse: Ellipse, plane: ScanPlane) -> None:
        steps = sorted(later - earlier for earlier, later in pairwise(self._times)) or [1 / 30]
        # Dropped scans lengthen steps, so the scanner's own pace is among the shortest.
        interval_s = min(steps[len(steps) // 4], _LONGEST_SWEEP_S)
        found = [rival.observe(ellipse, plane, interval_s) for rival in self._rivals]
        likelihoods = [_STRAY if each is None else max(each, _STRAY) for each in found]
        best = max(likelihoods, default=_STRAY)
        for rival, likelihood in zip(self._rivals, likelihoods, strict=True):
            rival.score -= min(best - likelihood, _MOST_FROM_ONE_SCAN)
        if best == _STRAY:
            for direction in ellipse.directions():
                fresh = Hypothesis(time_s, ellipse, plane, direction, self._radius_mm)
                fresh.advance(time_s, plane)
                if fresh.observe(ellipse, plane, interval_s) is not None:
                    fresh.score = -_NEWCOMER
                    self._rivals.append(fresh)
        self._prune()

    def _prune(self) -> None:
        ranked = sorted(self._rivals, key=lambda rival: -rival.score)
        best = ranked[0].score if ranked else 0.0
        self._rivals = []
        for rival in ranked:
            rival.score -= best
            twin = any(
                kept.seen_s == rival.seen_s
                and abs(kept.direction.dot(rival.direction)) > _SAME_DIRECTION
                for kept in self._rivals
            )
            if not twin and rival.score > -_HOPELESS and len(self._rivals) < _MOST_RIVALS:
                self._rivals.append(rival)
