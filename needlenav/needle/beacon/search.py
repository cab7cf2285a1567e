"""Finding the source that explains a frame's arrivals: the tip, and not an echo or noise."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
from scipy.special import erfcx

from needlenav.arrays import Floats, Ints
from needlenav.needle.beacon.arrivals import CERTAIN, Arrivals
from needlenav.needle.beacon.receivers import distances, multilaterate, trilaterate

_SEED_PEAKS = 22
_MOST_SEEDS = 160
_RIVALS = 4
_MOST_ECHOES = 3
_LOUDEST = 6.0
_SILENT_SHARE, _USUAL_STRENGTH = 0.25, 3.0
_CONTRADICTION = -3.0
_EARLIER_MM = 1.0
_LOG_VOLUME = math.log(2e6)
_LOG_JUMP = math.log(0.01)
# Log odds against noise that a source needs, when it is new and when it continues a track.
_NEW_ODDS, _CONTINUED_ODDS = 9.0, 3.0
# Any three peaks meet somewhere, so the other elements must agree on their own.
_REDUNDANT_ODDS = 6.0
_STEPS_PER_STRENGTH = 32


def _odds_table() -> Floats:
    """Log likelihood of pulse over noise, by the matched filter's output at the expected moment.

    An element is silent, or hears the pulse with an exponentially distributed strength.
    """
    z = (np.arange(_LOUDEST * _STEPS_PER_STRENGTH + 1) + 0.5) / _STEPS_PER_STRENGTH
    heard = math.sqrt(math.pi / 2) * erfcx((1 / _USUAL_STRENGTH - z) / math.sqrt(2))
    # Most moments with no peak nearby have a negative output, which the table has no entry for.
    heard *= np.minimum(0.6 + 0.4 * z, 1.0)
    return np.log(_SILENT_SHARE + (1 - _SILENT_SHARE) * heard / _USUAL_STRENGTH)


_ODDS = _odds_table()


@dataclass(frozen=True, eq=False)
class Expectation:
    """What is known before a frame. A range reads `stretch` times its distance, plus `offsets_mm`
    (E,), give or take `scatter_mm`. A live track expects the tip at `tip_mm`."""

    stretch: float
    stretch_variance: float
    offsets_mm: Floats
    scatter_mm: float
    tip_mm: Floats | None = None
    covariance_mm2: Floats | None = None


@dataclass(frozen=True, eq=False)
class Source:
    """A point, and the range (E,) that each element measured to it with the variance that noise
    gives that range; an element that did not hear it has a huge one. `doubt_mm2` (3, 3) is the
    spread of rival explanations."""

    tip_mm: Floats
    stretch: float
    ranges_mm: Floats
    variances_mm2: Floats
    doubt_mm2: Floats
    continues_track: bool


def find_tip(
    arrivals: Arrivals, elements_mm: Floats, expected: Expectation, thorough: bool
) -> Source | None:
    """The earliest source that the arrivals support, since every echo is later than the tip.

    Unless `thorough`, a source that continues the track is not checked for a faint one before it.
    """
    best = _plain_source(arrivals, elements_mm, expected)
    best = best or _searched_source(arrivals, elements_mm, expected)
    if best is None:
        return None
    for _ in range(_MOST_ECHOES if thorough or not best.continues_track else 0):
        before = arrivals.only(arrivals.range_mm < best.ranges_mm[arrivals.element] - _EARLIER_MM)
        earlier = _searched_source(before, elements_mm, expected)
        if earlier is None:
            break
        best = earlier
    return best if _credible(best, arrivals) else None


def _credible(source: Source, arrivals: Arrivals) -> bool:
    """False if the source leaves too many clear pulses unexplained, above all earlier ones."""
    first = arrivals.first_certain_mm
    support = np.count_nonzero(source.variances_mm2 < np.square(arrivals.width_mm))
    earlier = np.count_nonzero(first < source.ranges_mm - _EARLIER_MM)
    if source.continues_track:
        return earlier <= support / 2
    return earlier <= support / 6 and support >= 0.45 * np.count_nonzero(np.isfinite(first))


def _plain_source(arrivals: Arrivals, elements_mm: Floats, expected: Expectation) -> Source | None:
    """The usual case, with no search: the first clear arrivals all come from one point."""
    ranges = (arrivals.first_certain_mm - expected.offsets_mm) / expected.stretch
    clear = np.isfinite(ranges)
    if expected.tip_mm is not None and expected.covariance_mm2 is not None:
        gate_mm = 1.0 + 3.0 * math.sqrt(expected.covariance_mm2.trace())
        clear = np.abs(ranges - distances(expected.tip_mm, elements_mm)) < gate_mm
    seed = multilaterate(elements_mm[clear], ranges[clear]) if clear.sum() > 4 else None
    source = None if seed is None else _best_of(seed[None], arrivals, elements_mm, expected, True)
    if source is None or (source.ranges_mm != arrivals.first_certain_mm)[clear].any():
        return None
    return source


def _searched_source(
    arrivals: Arrivals, elements_mm: Floats, expected: Expectation
) -> Source | None:
    if len(arrivals.element) < 4:
        return None
    seeds = _distinct_best(_seeds(arrivals, elements_mm, expected), arrivals, elements_mm, expected)
    return _best_of(seeds, arrivals, elements_mm, expected, False) if len(seeds) else None


def _best_of(
    seeds: Floats, arrivals: Arrivals, elements_mm: Floats, expected: Expectation, close: bool
) -> Source | None:
    """Refine the seeds, and take the likeliest if noise cannot explain it."""
    tips, stretches, information = _refined(seeds, arrivals, elements_mm, expected, close)
    reach = stretches[:, None] * distances(tips, elements_mm) + expected.offsets_mm
    each = _log_odds(arrivals, reach, expected.scatter_mm)
    covariances = np.linalg.inv(information)
    # Occam's factor: the share of all possible tips and speeds that fit as well as this one.
    odds = each.sum(axis=1) + 0.5 * np.linalg.slogdet(2 * np.pi * covariances)[1]
    odds -= 0.5 * np.square(stretches - expected.stretch) / expected.stretch_variance
    odds -= 0.5 * math.log(2 * math.pi * expected.stretch_variance)
    near = _log_prior(tips, covariances[:, :3, :3], expected)
    anywhere = -_LOG_VOLUME + (0.0 if expected.tip_mm is None else _LOG_JUMP)
    odds += np.logaddexp(near, anywhere)
    odds[tips[:, 2] < elements_mm[:, 2].min()] = -1e9
    k = int(odds.argmax())
    continues = bool(near[k] > anywhere)
    redundant = np.sort(np.maximum(each[k], 0.0))[:-3].sum() > _REDUNDANT_ODDS
    if not (odds[k] > _CONTINUED_ODDS if continues else odds[k] > _NEW_ODDS and redundant):
        return None
    share = np.exp(odds - odds[k])
    apart = tips - tips[k]
    ranges, weights = _heard(arrivals, reach[k], expected.scatter_mm, 0.0)
    return Source(
        tips[k],
        float(stretches[k]),
        np.where(weights > 1e-3, ranges, reach[k]),
        1 / np.maximum(weights, 1e-3),
        (apart.T * share) @ apart / share.sum(),
        continues,
    )


@cache
def _triples(count: int) -> Ints:
    """Index triples (3, T), those among the first indices first."""
    return np.array(sorted(combinations(range(count), 3), key=sum)).T


def _seeds(arrivals: Arrivals, elements_mm: Floats, expected: Expectation) -> Floats:
    """Points (K, 3) at which three of the most promising peaks meet."""
    element = arrivals.element
    ranges = (arrivals.range_mm - expected.offsets_mm[element]) / expected.stretch
    promise = np.minimum(arrivals.strength, CERTAIN) + 0.01 * arrivals.strength
    promise[arrivals.range_mm > arrivals.first_certain_mm[element]] -= 1.5
    if expected.tip_mm is not None and expected.covariance_mm2 is not None:
        gate_mm = 1.5 * math.sqrt(expected.covariance_mm2.trace())
        promise += 2.0 * (
            np.abs(ranges - distances(expected.tip_mm, elements_mm)[element]) < gate_mm
        )
    top = np.argsort(-promise)[:_SEED_PEAKS]
    element, ranges = element[top], ranges[top]
    gaps = distances(elements_mm[element], elements_mm[element])
    fits = (np.abs(ranges[:, None] - ranges) < gaps) & (gaps > 0.01)
    triples = _triples(len(top))
    i, j, k = triples
    triples = triples[:, fits[i, j] & fits[i, k] & fits[j, k]]
    triples = triples[:, :: 1 + triples.shape[1] // _MOST_SEEDS]
    seeds = trilaterate(elements_mm, element[triples], ranges[triples])
    return seeds if expected.tip_mm is None else np.vstack([seeds, expected.tip_mm])


def _log_odds(arrivals: Arrivals, reach_mm: Floats, scatter_mm: float) -> Floats:
    """Each element's evidence (..., E) for a pulse at the given ranges."""
    ranges, strength = arrivals.nearest(reach_mm)
    spread = 2 * (arrivals.width_mm**2 + 4 * scatter_mm**2)
    closeness = np.exp(-np.minimum(np.square(ranges - reach_mm) / spread, 20.0))
    output = np.minimum(strength, _LOUDEST) * closeness
    odds = _ODDS[(output * _STEPS_PER_STRENGTH).astype(np.intp)]
    return np.where(reach_mm > arrivals.first_certain_mm + _EARLIER_MM, _CONTRADICTION, odds)


def _distinct_best(
    seeds: Floats, arrivals: Arrivals, elements_mm: Floats, expected: Expectation
) -> Floats:
    """The few best seeds that are worth refining, each with ranges of its own."""
    reach = expected.stretch * distances(seeds, elements_mm) + expected.offsets_mm
    score = _log_odds(arrivals, reach, expected.scatter_mm + 0.03).sum(axis=1)
    if expected.tip_mm is not None and expected.covariance_mm2 is not None:
        squares = np.square(seeds - expected.tip_mm).sum(axis=1)
        score += 12.0 * (squares < 4 * expected.covariance_mm2.trace() + 1.0)
    chosen: list[int] = []
    least = max(13.0, 0.4 * score.max(initial=0.0))
    while len(chosen) < _RIVALS and score.max(initial=0.0) > least:
        chosen.append(int(score.argmax()))
        score[np.abs(reach - reach[chosen[-1]]).max(axis=1) < 3 * arrivals.width_mm] = 0.0
    return seeds[chosen]


def _heard(
    arrivals: Arrivals, reach_mm: Floats, scatter_mm: float, slack_mm: float
) -> tuple[Floats, Floats]:
    """The nearest ranges (..., E), and their weights in mm⁻² from noise alone."""
    ranges, strength = arrivals.nearest(reach_mm)
    # Noise lifts a faint peak, or makes one, so it counts for less than its height says.
    weights = np.square(strength / arrivals.width_mm) / (1 + (2.2 / strength) ** 4)
    gate2 = 25 * (1 / weights + scatter_mm**2) + (0.7 * arrivals.width_mm) ** 2 + slack_mm**2
    misfit = np.square(ranges - reach_mm) / gate2
    return ranges, weights * np.maximum(1 - misfit * misfit, 0.0) ** 2


def _refined(
    tips: Floats, arrivals: Arrivals, elements_mm: Floats, expected: Expectation, close: bool
) -> tuple[Floats, Floats, Floats]:
    """Tips (K, 3), stretches (K,) and their information (K, 4, 4), by Gauss-Newton."""
    stretches = np.full(len(tips), expected.stretch)
    prior = np.diag([0.01, 0.01, 0.01, 1 / expected.stretch_variance])
    # The gate narrows step by step, from wider the less is known.
    start = 0 if expected.stretch_variance > 1e-4 else 4 if close else 2
    for slack in (4.0, 4.0, 2.5, 1.2, 0.7)[start:]:
        offsets = tips[:, None] - elements_mm
        lengths = np.sqrt(np.einsum("kei,kei->ke", offsets, offsets))
        reach = stretches[:, None] * lengths + expected.offsets_mm
        ranges, weights = _heard(arrivals, reach, expected.scatter_mm, slack * arrivals.width_mm)
        weights /= 1 + weights * (expected.scatter_mm**2 + (0.1 * slack * arrivals.width_mm) ** 2)
        slopes = np.concatenate([offsets / lengths[..., None], lengths[..., None]], axis=2)
        weighted = slopes.transpose(0, 2, 1) * weights[:, None]
        information = weighted @ slopes + prior
        pull = weighted @ (ranges - reach)[..., None]
        pull[:, 3, 0] -= (stretches - expected.stretch) / expected.stretch_variance
        step = np.linalg.solve(information, pull)[..., 0]
        tips, stretches = tips + step[:, :3], stretches + step[:, 3]
    return tips, stretches, information


def _log_prior(tips: Floats, covariances: Floats, expected: Expectation) -> Floats:
    """The track's log density at each tip. It has Student's tails, since hands jerk."""
    if expected.tip_mm is None or expected.covariance_mm2 is None:
        return np.full(len(tips), -np.inf)
    spread = covariances + expected.covariance_mm2
    apart = (tips - expected.tip_mm)[..., None]
    squares = (apart * np.linalg.solve(spread, apart)).sum(axis=(1, 2))
    return -0.5 * np.linalg.slogdet(2 * np.pi * spread)[1] - 5.5 * np.log1p(squares / 8)
