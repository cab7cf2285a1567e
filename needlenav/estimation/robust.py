"""Fitting that survives outliers."""

import numpy as np
from scipy.special import gammaincinv

from needlenav.arrays import Floats

BISQUARE_CUTOFF = 4.685
"""In standard deviations; keeps 95% of least squares' efficiency on Gaussian noise."""


def robust_sigma(residuals: Floats, dimensions: int = 1) -> float:
    """The standard deviation per axis, from the median length of residuals with that many axes."""
    median_length = np.sqrt(2 * gammaincinv(dimensions / 2, 0.5))
    return float(np.median(np.abs(residuals)) / median_length)


def bisquare_weights(residuals: Floats, cutoff: float | Floats) -> Floats:
    """Tukey's weights: 1 for no residual, falling to 0 at the cutoff."""
    return np.square(np.maximum(1.0 - np.square(residuals / np.maximum(cutoff, 1e-12)), 0.0))


def fit_bisquare(design: Floats, observed: Floats, rounds: int = 20) -> tuple[Floats, Floats]:
    """Coefficients (p,) and weights (N,) for `design (N, p) @ coefficients = observed (N,)`."""
    weights = np.ones(len(observed))
    for _ in range(rounds):
        root = np.sqrt(weights)
        coefficients = np.linalg.lstsq(design * root[:, None], observed * root, rcond=None)[0]
        residuals = observed - design @ coefficients
        previous = weights
        weights = bisquare_weights(residuals, BISQUARE_CUTOFF * robust_sigma(residuals))
        if np.abs(weights - previous).max() < 1e-3:
            break
    return coefficients, weights
