"""The default fusion: it learns the speckle's sign and scale, EM's jitter and EM's drift."""

from dataclasses import replace

import numpy as np

from needlenav.arrays import Floats
from needlenav.freehand.fusion.bank import Bank, estimate_of, mixture, unbiased_em
from needlenav.freehand.fusion.hypotheses import RATE, STATES, Hypotheses
from needlenav.freehand.fusion.observation import Estimate, Observation

_CHANGE_PER_FRAME = 2e-4
"""The chance that the truth switches to another hypothesis, as when metal comes near."""
_MIRRORED_SHARE = 1e-3
"""The share of such switches in which the speckle tracker also lost its side."""
_REPLAYS = (3, 4, 6, 9, 14, 22)
"""After this many frames, all are filtered again with the jitter as it is then known."""


class AdaptiveFilter:
    def __init__(self, plane_to_probe: Floats, scale_error: float) -> None:
        self._plane_to_probe = plane_to_probe
        self._hypotheses = Hypotheses.all(scale_error)
        self._bank = Bank(self._hypotheses, plane_to_probe, 1.0)
        self._early: list[Observation] = []

    @property
    def sign(self) -> float:
        """Near 1 if the speckle's steps are right as they are, near -1 if they are mirrored."""
        return float(self._bank.weights @ self._hypotheses.sign)

    @property
    def speckle_misleads(self) -> bool:
        return bool(self._bank.weights @ self._hypotheses.slips > 0.5)

    def update(self, seen: Observation) -> Estimate | None:
        if seen.step is not None and len(self._early) < _REPLAYS[-1]:
            self._early.append(seen)
            if len(self._early) in (1, *_REPLAYS):
                self._replay(seen.em_noise)
        placed = self._filter(seen)
        bank = self._bank
        mean, covariance = mixture(bank.weights, bank.states, bank.covariances)
        if placed:
            return estimate_of(mean, covariance, bank.reference, bank.slack)
        return unbiased_em(seen, mean, covariance)

    def _replay(self, em_noise: Floats) -> None:
        contrast = float(np.mean([seen.step.contrast for seen in self._early if seen.step]))
        self._bank = Bank(self._hypotheses, self._plane_to_probe, contrast)
        for seen in self._early[:-1]:
            self._filter(replace(seen, em_noise=em_noise))

    def _filter(self, seen: Observation) -> bool:
        if seen.step is not None and self._bank.is_anchored:
            if seen.step.new_side:
                self._forget_sign()
            self._revive(seen.step.contrast)
        if self._bank.predict(seen) is None:
            return False
        self._bank.correct(seen)
        return True

    def _forget_sign(self) -> None:
        bank, twins = self._bank, np.arange(len(self._hypotheses)) ^ 1
        self._blend(bank.weights[twins], bank.states[twins], bank.covariances[twins])

    def _revive(self, contrast: float) -> None:
        """Feed each hypothesis a little of the best estimate, so that a loser can win later."""
        bank = self._bank
        mean, covariance = mixture(bank.weights, bank.states, bank.covariances)
        mean[RATE], covariance[RATE], covariance[:, RATE] = 0, 0, 0
        covariances = covariance + self._hypotheses.at_change[:, :, None] * np.eye(STATES)
        same_side = 1 + self.sign * self._hypotheses.sign + _MIRRORED_SHARE
        weights = _CHANGE_PER_FRAME * self._hypotheses.prior(contrast) * same_side
        self._blend(weights, mean, covariances)

    def _blend(self, weights: Floats, states: Floats, covariances: Floats) -> None:
        bank = self._bank
        total = bank.weights + weights + 1e-300
        share = (weights / total)[:, None]
        apart = states - bank.states
        between = (1 - share[:, :, None]) * apart[:, :, None] * apart[:, None, :]
        bank.states = bank.states + share * apart
        bank.covariances += share[:, :, None] * (covariances - bank.covariances + between)
        bank.weights = total / total.sum()
