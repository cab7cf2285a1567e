"""Live mapping: refits spread over frames, and a rival map in case the metal has moved."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator

from needlenav.distortion.keyframes import Keyframe
from needlenav.distortion.metal import Surroundings
from needlenav.distortion.rig import Rig
from needlenav.distortion.survey import Survey

_CAPACITY = 260
_WORK_PER_S = 70.0
_MOST_WORK_PER_FRAME = 2.0
_ALARM = 7.0
_SWITCH_NATS, _SETTLED_NATS = 12.0, 60.0
_RIVALRY_KEYFRAMES = 50


class Mapper:
    """Refits advance by counted work, never by the clock, so a recording always gives one result."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._around: Surroundings | None = None
        self._old: Survey | None = None
        self._young: Survey | None = None
        self._young_leads = False
        self._lead_nats = 0.0
        self._compared = 0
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
        if old is None:
            return
        if self._young is None:
            self._watch(keyframe, old.size2)
        elif young := self._young.add(keyframe):
            self._compare(young.log_likelihood - old.log_likelihood)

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
        self._alarm = max(self._alarm + min(size2, 6.0) - 2.0, 0.0)
        if not self._alarm:
            self._suspects.clear()
            return
        self._suspects.append(keyframe)
        if self._alarm > _ALARM:
            self._young = self._old.successor(_CAPACITY)
            self._young_since_s = self._suspects[0].time_s
            for suspect in self._suspects:
                self._young.add(suspect)
            self._lead_nats, self._compared = 0.0, 0

    def _compare(self, nats: float) -> None:
        """Follow whichever survey has lately foreseen the keyframes better."""
        self._compared += 1
        self._lead_nats = 0.95 * self._lead_nats + min(max(nats, -15.0), 15.0)
        if abs(self._lead_nats) > _SWITCH_NATS:
            self._young_leads = self._lead_nats > 0
        self.changed_at_s = self._young_since_s if self._young_leads else self._old_since_s
        if self._lead_nats < -_SETTLED_NATS or self._compared >= _RIVALRY_KEYFRAMES:
            self._old, self._old_since_s = self.survey, self.changed_at_s
            self._young, self._young_leads, self._alarm = None, False, 0.0
            self._suspects.clear()
