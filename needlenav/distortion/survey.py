"""The keyframes of one arrangement of metal, the maps fitted to them, and which to believe."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from needlenav.arrays import Floats
from needlenav.distortion.evidence import quirk_evidence
from needlenav.distortion.fitting import (
    Fit,
    Outcome,
    Surprise,
    chunks,
    fit_map,
    flaws_alone,
    sigmas_mm,
)
from needlenav.distortion.fusion import in_own_axes, layout_of, plain_misfit
from needlenav.distortion.keyframes import Keyframe, KeyframeStore
from needlenav.distortion.map import DistortionMap
from needlenav.distortion.metal import Findings, MetalBasis, Surroundings
from needlenav.distortion.rig import Rig
from needlenav.distortion.warp import WarpBasis, spread_out
from needlenav.geometry.rigid import invert, pose

_LEAST_KEYFRAMES = 4
_FIELD_NATS, _WARP_NATS, _DECISIVE_NATS = 6.0, 30.0, 80.0
_CONTEST_EVERY = 12
_REFITS_AFTER_NEWS = 4
_TURN_AS_MM = 60.0
_MAP_POINTS, _MAP_GAP_MM = 250, 12.0


class Survey:
    """`fit` is the map that leads, kept up to date between refits; `trusted` says to use it."""

    def __init__(self, rig: Rig, around: Surroundings, capacity: int) -> None:
        self._rig, self._around = rig, around
        self._store = KeyframeStore(capacity)
        self._findings: Findings = Findings.none()
        self._field: Fit | None = None
        self._warp: Fit | None = None
        self._unfitted: list[Keyframe] = []
        self._offset = np.eye(4)
        self._rng = np.random.default_rng(0)
        self._refits_due = self._contest_in = 0
        self._contest_scale2 = 1.0
        self.fit: Fit | None = None
        self.trusted = False
        self.unexplained = False
        """The sensors disagree by more than a rig's flaws would cause, and no map says why."""
        self.sigma_mm = 0.0
        self.refits = 0

    @property
    def keyframes(self) -> list[Keyframe]:
        return self._store.keyframes

    @property
    def visited_mm(self) -> Floats:
        places = np.array([keyframe.reported[:, :3, 3] for keyframe in self.keyframes])
        return places[np.array([keyframe.pattern.present for keyframe in self.keyframes])]

    @property
    def due(self) -> bool:
        return self._refits_due > 0 and len(self.keyframes) >= _LEAST_KEYFRAMES

    def successor(self, capacity: int) -> Survey:
        """An empty survey, whose search for metal starts from what this one found."""
        fresh = Survey(self._rig, self._around, capacity)
        fresh._findings, fresh._field = self._findings, self._field
        return fresh

    def map(self, blank_sigma_mm: float) -> DistortionMap:
        """The map as it stands; a blank one, of that uncertainty, while none is trusted."""
        visited_mm = spread_out(self.visited_mm, _MAP_POINTS, _MAP_GAP_MM)
        if self.fit is None or not self.trusted:
            return DistortionMap.blank(visited_mm, blank_sigma_mm)
        return DistortionMap(self.fit.correction.model, visited_mm, self.fit.sigmas_mm(visited_mm))

    def add(self, keyframe: Keyframe) -> Surprise | None:
        """Take in a keyframe, and say how well it was foreseen."""
        docked = keyframe.pattern.docked
        keyframe = replace(keyframe, tool=keyframe.raw if docked else keyframe.raw @ self._offset)
        kept = self._store.add(keyframe)
        if kept:
            self._unfitted = [*self._unfitted[-30:], keyframe]
            self._refits_due = _REFITS_AFTER_NEWS
        if self.fit is None:
            return None
        after, surprise = self.fit.observe([keyframe])
        if not docked:
            self._offset = pose(None, invert(keyframe.raw)[:3].dot(keyframe.tool[:, 3]))
        self.fit, self.sigma_mm = after if kept else self.fit, surprise.sigma_mm
        return surprise

    def refit(self) -> Generator[float, None, None]:
        keyframes, visited_mm = list(self.keyframes), self.visited_mm
        self._unfitted = []
        self._refits_due -= 1
        self._contest_in -= 1
        contest = self._contest_in <= 0 or self.fit is None
        physical = self.fit is None or self.fit.basis.physical
        field = warp = None
        if (contest or physical) and all(keyframes[-1].pattern.rolls):
            field = yield from self._fit_field(keyframes, visited_mm)
        if contest or field is None:
            before = self._warp.basis if self._warp else None
            basis = WarpBasis(visited_mm, before if isinstance(before, WarpBasis) else None)
            warp = yield from fit_map(self._rig, keyframes, basis, self._warp, 3)
            self._warp = warp.fit
        leader = max(filter(None, (field, warp)), key=lambda o: o.posterior.log_evidence)
        trusted = self.trusted
        if contest:
            trusted = yield from self._judge(keyframes, leader, warp if leader is field else field)
        elif leader.fit.scale2 > 1.5 * self._contest_scale2:
            self._contest_in = 0
        for keyframe, left in leader.residuals:
            keyframe.doubt = max(left / (2 * leader.fit.scale2), 1.0) ** 0.35

        fit = leader.fit
        self.sigma_mm = math.nan
        for late in chunks(self._unfitted, 6):
            fit, surprise = fit.observe(late)
            self.sigma_mm = surprise.sigma_mm
        if math.isnan(self.sigma_mm):
            self.sigma_mm = fit.observe([max(keyframes, key=lambda k: k.time_s)])[1].sigma_mm
        self.fit, self.trusted = fit, trusted
        self.refits += 1

    def _fit_field(
        self, keyframes: list[Keyframe], visited_mm: Floats
    ) -> Generator[float, None, Outcome]:
        basis = MetalBasis(self._around, visited_mm, self._findings, self._rng)
        yield 2.0
        before = self.fit if self.fit and self.fit.basis.physical else self._field
        outcome = yield from fit_map(self._rig, keyframes, basis, before, 2)
        worst = sorted(outcome.residuals, key=lambda pair: -pair[1])[:3]
        worst_mm = np.array([keyframe.tool[:3, 3] for keyframe, _ in worst])
        self._findings = basis.findings(outcome.posterior, outcome.normal, worst_mm)
        self._field = outcome.fit
        return outcome

    def _judge(
        self, keyframes: list[Keyframe], leader: Outcome, other: Outcome | None
    ) -> Generator[float, None, bool]:
        """A map must beat a flawed rig, sensors with quirks of their own, and the other map."""
        clean = flaws_alone(leader.normal, len(self._rig))
        quirks = yield from self._quirk_evidence(keyframes)
        physical = leader.fit.basis.physical
        rivals = [clean.log_evidence, quirks]
        if other is not None and physical:
            rivals.append(other.posterior.log_evidence)
        margin = leader.posterior.log_evidence - max(rivals)
        lead = leader.posterior.log_evidence - other.posterior.log_evidence if other else math.inf
        same = self.trusted and self.fit is not None and self.fit.basis.physical == physical
        needed = (_FIELD_NATS if physical else _WARP_NATS) * (0.3 if same else 1.0)
        # Noise far above the jitter means that the map leaves much of the distortion out.
        explained = leader.fit.scale2 < 2.5 + 0.1 * (clean.next_scale2 - 1)
        trusted = margin > needed and explained
        self.unexplained = not trusted and clean.next_scale2 > 4
        decisive = trusted and min(margin, lead) > _DECISIVE_NATS
        self._contest_in = _CONTEST_EVERY if decisive else 0
        self._contest_scale2 = leader.fit.scale2
        self.debug = (
            len(keyframes),
            physical,
            round(margin),
            round(lead) if other else 0,
            round(leader.posterior.log_evidence - quirks),
            round(leader.posterior.log_evidence - clean.log_evidence),
            round(leader.fit.scale2, 2),
            round(clean.next_scale2, 1),
        )
        return trusted

    def _quirk_evidence(self, keyframes: list[Keyframe]) -> Generator[float, None, float]:
        lever_mm = max(keyframes, key=lambda keyframe: keyframe.time_s).lever_mm
        total = np.zeros(1)
        for group in chunks(sorted(keyframes, key=lambda keyframe: keyframe.time_s), 160):
            reported = np.array([keyframe.reported for keyframe in group])
            tools = np.array([keyframe.raw for keyframe in group])
            misfit = plain_misfit(tools[:, None] @ self._rig.sensor_to_tool, reported)
            constraints = layout_of(self._rig, group[0].pattern, lever_mm).constraints
            observed = in_own_axes(misfit, reported).reshape(len(group), -1).dot(constraints.T)
            places = (tools[:, :3] * [*[_TURN_AS_MM] * 3, 1.0]).reshape(len(group), -1)
            total = total + quirk_evidence(places, observed, sigmas_mm(group))
            yield 1.0 + len(group) ** 2 / 3500
        return float(total.max())
