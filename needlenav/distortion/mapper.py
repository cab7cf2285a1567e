"""Live mapping: refits spread over frames, and a rival map in case the metal has moved."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator

from needlenav.distortion.fitting import Surprise
from needlenav.distortion.keyframes import Keyframe
from needlenav.distortion.metal import Surroundings
from needlenav.distortion.rig import Rig
from needlenav.distortion.survey import Survey

_CAPACITY = 260
_WORK_PER_S = 70.0
_MOST_WORK_PER_FRAME = 2.0
_USUAL_SURPRISE, _ALARM = 2.0, 9.0
_MOST_NATS = 15.0
_PATIENCE_KEYFRAMES = 150
_SWITCH_NATS, _SETTLED_NATS = 25.0, 150.0
_RIVALRY_KEYFRAMES = 60
_CALM_KEYFRAMES = 10


class Mapper:
    """Refits advance by counted work, never by the clock, so that results repeat."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._around: Surroundings | None = None
        self._old: Survey | None = None
        self._young: Survey | None = None
        self._young_leads = False
        self._lead_nats = 0.0
        self._compared = self._calm = 0
        self._alarm = 0.0
        self._suspects: deque[Keyframe] = deque(maxlen=30)
        self._job: Iterator[float] | None = None
        self._turn = 0
        self._credit = 0.0
        self.changed_at_s = -math.inf
        """When the metal last moved, as far as the leading survey is concerned."""
        self._old_since_s = self._young_since_s = -math.inf

    @property
    def survey(self) -> Survey | None:
        return self._young if self._young_leads else self._old

    @property
    def remapping(self) -> bool:
        return self._young_leads

    def add(self, keyframe: Keyframe) -> None:
        if self._around is None or self._old is None:
            self._around = Surroundings(keyframe.raw[:3, 3])
            self._old = Survey(self._rig, self._around, _CAPACITY)
        self._around.visit(keyframe.reported[:, :3, 3])
        old = self._old.add(keyframe)
        if self._young is not None:
            self._compare(old, self._young.add(keyframe))
        elif old is not None:
            self._watch(keyframe, old.size2)
        elif self._old.baffled and len(self._old.keyframes) >= _PATIENCE_KEYFRAMES:
            # Metal that was on the move may since have come to rest.
            self._old = self._old.successor(_CAPACITY)
            self._old_since_s = self.changed_at_s = keyframe.time_s

    def work(self, step_s: float) -> None:
        self._credit = min(self._credit, 0.0) + min(_WORK_PER_S * abs(step_s), _MOST_WORK_PER_FRAME)
        while self._credit > 0:
            if self._job is None:
                due = [survey for survey in (self._old, self._young) if survey and survey.due]
                if not due:
                    return
                self._turn += 1
                self._job = due[-1 if self._turn % 3 else 0].refit()
            cost = next(self._job, None)
            self._credit -= 1.0 if cost is None else cost
            self._job = None if cost is None else self._job

    def _watch(self, keyframe: Keyframe, size2: float) -> None:
        """Start a rival from the first of a run of surprising keyframes."""
        assert self._old is not None
        self._alarm = max(self._alarm + min(size2, 6.0) - _USUAL_SURPRISE, 0.0)
        if not self._alarm:
            self._suspects.clear()
            return
        self._suspects.append(keyframe)
        if self._alarm > _ALARM:
            self._young = self._old.successor(_CAPACITY)
            self._young_since_s = self._suspects[0].time_s
            for suspect in self._suspects:
                self._young.add(suspect)
            self._lead_nats, self._compared, self._calm = 0.0, 0, 0

    def _compare(self, old: Surprise | None, young: Surprise | None) -> None:
        """Follow whichever survey has lately foreseen the keyframes better."""
        assert self._old is not None and self._young is not None
        self._compared += 1
        if old and young:
            nats = min(max(young.log_likelihood - old.log_likelihood, -_MOST_NATS), _MOST_NATS)
            self._lead_nats = 0.95 * self._lead_nats + nats
            self._calm = self._calm + 1 if old.size2 < _USUAL_SURPRISE else 0
        if abs(self._lead_nats) > _SWITCH_NATS:
            self._young_leads = self._lead_nats > 0
        if self._old.baffled != self._young.baffled:
            self._young_leads = self._old.baffled
        self.changed_at_s = self._young_since_s if self._young_leads else self._old_since_s
        false_alarm = (
            not self._young_leads and self._lead_nats < 0 and self._calm >= _CALM_KEYFRAMES
        )
        if false_alarm or self._lead_nats > _SETTLED_NATS or self._compared >= _RIVALRY_KEYFRAMES:
            self._old, self._old_since_s = self.survey, self.changed_at_s
            self._young, self._young_leads, self._alarm = None, False, 0.0
            self._suspects.clear()
