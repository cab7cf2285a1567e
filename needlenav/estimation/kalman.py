"""The Kalman filter's steps as plain functions. An extended filter passes its Jacobians."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from needlenav.arrays import Floats

_LOG_TWO_PI = math.log(2 * math.pi)


class Correction(NamedTuple):
    """Add `step` to the state. `distance2` is the squared Mahalanobis size of the innovation."""

    step: Floats
    covariance: Floats
    distance2: float
    log_likelihood: float


def propagate(covariance: Floats, transition: Floats, process_noise: Floats) -> Floats:
    """F P F' + Q."""
    return transition.dot(covariance).dot(transition.T) + process_noise


def correct(covariance: Floats, innovation: Floats, jacobian: Floats, noise: Floats) -> Correction:
    """The measurement update for P (n, n), measured minus predicted (m,), H (m, n) and R (m, m)."""
    seen = jacobian.dot(covariance)
    # LAPACK directly: at these sizes the checks in numpy's and scipy's solvers cost the most.
    factor, solved, failed = dposv(
        seen.dot(jacobian.T) + noise, np.concatenate((seen, innovation[:, None]), axis=1)
    )
    if failed:
        raise np.linalg.LinAlgError("The innovation's covariance is not positive definite.")
    weighted = solved[:, -1]
    reduced = covariance - seen.T.dot(solved[:, :-1])
    distance2 = float(innovation.dot(weighted))
    half_log_det = sum(map(math.log, factor.diagonal().tolist()))
    return Correction(
        weighted.dot(seen),
        0.5 * (reduced + reduced.T),
        distance2,
        -0.5 * (distance2 + len(innovation) * _LOG_TWO_PI) - half_log_det,
    )


def constant_velocity(step_s: float, density: float, axes: int = 3) -> tuple[Floats, Floats]:
    """F and Q for the state (positions, velocities), under white acceleration of that density."""
    transition, noise = np.eye(2 * axes), np.zeros((2 * axes, 2 * axes))
    for position in range(axes):
        velocity = position + axes
        transition[position, velocity] = step_s
        noise[position, position] = density * step_s**3 / 3
        noise[position, velocity] = noise[velocity, position] = density * step_s**2 / 2
        noise[velocity, velocity] = density * step_s
    return transition, noise
