"""The robust fit of a rigid motion to what the patches say."""

from typing import NamedTuple

import numpy as np

from needlenav.arrays import Floats
from needlenav.estimation.robust import BISQUARE_CUTOFF, bisquare_weights

_ROUNDS = 3
_SIGMA_PER_MEDIAN = 1.4826


class Fit(NamedTuple):
    values: Floats
    covariance: Floats


def fit_weighted(design: Floats, observed: Floats, weights: Floats, groups: int = 1) -> Fit:
    """`weights` need only be right relative to each other within each of the equal groups of rows.

    Each group's noise is learned from its residuals, so the covariance reflects this very frame.
    """
    root, used = np.sqrt(weights).reshape(groups, -1), weights.reshape(groups, -1) > 0
    ridge = 1e-12 * np.eye(design.shape[1])
    for round_number in range(_ROUNDS + 1):
        weighted = design.T * weights
        covariance = np.linalg.inv(weighted @ design + ridge)
        values = covariance @ (weighted @ observed)
        if round_number == _ROUNDS:
            break
        residuals = np.abs(observed - design @ values).reshape(groups, -1) * root
        sigma = np.array([[_sigma(group[ok])] for group, ok in zip(residuals, used, strict=True)])
        weights = (
            bisquare_weights(residuals, BISQUARE_CUTOFF * sigma) * (root / sigma) ** 2
        ).ravel()
    return Fit(values, covariance)


def _sigma(sizes: Floats) -> float:
    middle = len(sizes) // 2
    return max(_SIGMA_PER_MEDIAN * np.partition(sizes, middle)[middle], 1e-7) if len(sizes) else 1.0
