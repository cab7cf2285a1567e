"""Least squares whose uncertainty allows for errors that neighbouring samples share.

A tracker's distortion and a hand's slips change slowly, so a thousand samples are not a thousand
independent ones. Samples are averaged in groups, and the groups' errors are modelled as white noise
plus a part that fades with time. The answer is averaged over the size and the duration of that
part, weighted by the restricted likelihood.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from needlenav.arrays import Floats, Ints

_SHARED_PARTS = (0.15, 0.4, 0.7, 0.9, 0.98)
_FADE_IN_GROUPS = (1.0, 2.5, 6.0)
_MOST_GROUPS = 120


class GroupedFit(NamedTuple):
    """Add `step` (p,) to the parameters. `covariance` is (p, p)."""

    step: Floats
    covariance: Floats


def groups_in_time(times: Floats, span_s: float) -> Ints:
    """Number consecutive spans, lengthened where needed so that the cost stays bounded."""
    since = times - times.min()
    return (since / max(span_s, since.max() / _MOST_GROUPS, 1e-9)).astype(int)


def fit_grouped(
    jacobian: Floats,
    residuals: Floats,
    groups: Ints,
    in_time: bool,
    prior_sigma: Floats | None = None,
) -> GroupedFit:
    """The step that minimises `residuals (N, d) + jacobian (N, d, p) @ step`.

    With `in_time`, groups with close numbers share errors too. A finite `prior_sigma` (p,) marks a
    parameter that is known to be about zero.
    """
    labels, member, counts = np.unique(groups, return_inverse=True, return_counts=True)
    rows = np.concatenate([jacobian, residuals[..., None]], axis=2)
    means = np.zeros((len(labels), *rows.shape[1:]))
    np.add.at(means, member, rows / counts[member, None, None])
    precision = np.zeros(jacobian.shape[2]) if prior_sigma is None else prior_sigma**-2.0
    fits = [
        _fit_whitened(whitened.reshape(-1, rows.shape[2]), rows.shape[1] * half_log_det, precision)
        for whitened, half_log_det in _whitenings(means, labels, counts, in_time)
    ]
    evidence, steps, covariances = (np.array(each) for each in zip(*fits, strict=True))
    weights = np.exp(evidence - evidence.max())
    weights /= weights.sum()
    step = weights @ steps
    spread = (steps - step).T @ ((steps - step) * weights[:, None])
    return GroupedFit(step, np.tensordot(weights, covariances, 1) + spread)


def _whitenings(
    means: Floats, labels: Ints, counts: Ints, in_time: bool
) -> Iterator[tuple[Floats, float]]:
    white = np.median(counts) / counts
    for shared in (0.0, 0.0, *_SHARED_PARTS) if in_time else (0.0, *_SHARED_PARTS):
        if not (in_time and shared):
            sigma = np.sqrt((1 - shared) * white + shared)
            yield means / sigma[:, None, None], float(np.log(sigma).sum())
            continue
        apart = np.abs(labels[:, None] - labels)
        for fade in _FADE_IN_GROUPS:
            root = np.linalg.cholesky(
                np.diag((1 - shared) * white) + shared * np.exp(-apart / fade)
            )
            flat = means.reshape(len(means), -1)
            whitened = solve_triangular(root, flat, lower=True, check_finite=False)
            yield whitened, float(np.log(root.diagonal()).sum())


def _fit_whitened(
    rows: Floats, half_log_det: float, precision: Floats
) -> tuple[float, Floats, Floats]:
    design, misses = rows[:, :-1], rows[:, -1]
    normal, gradient = design.T @ design, design.T @ misses
    # The ridge keeps an undetermined parameter finite; its variance then shows it.
    normal += np.diag(1e-12 * normal.diagonal() + 1e-30)
    free = precision == 0
    free_normal = normal[np.ix_(free, free)]
    left = misses - design[:, free] @ np.linalg.solve(free_normal, gradient[free])
    squares, freedom = max(float(left @ left), 1e-18), len(rows) - int(free.sum())
    evidence = -half_log_det - (np.linalg.slogdet(free_normal)[1] + freedom * np.log(squares)) / 2
    # Student's variance: with few samples the noise level is uncertain too.
    variance = squares / max(freedom - 2, 0.5)
    covariance = np.linalg.inv(normal / variance + np.diag(precision))
    return evidence, -covariance @ gradient / variance, covariance
