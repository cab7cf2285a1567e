"""One tool pose from its sensors' poses, and what is left over when they disagree.

A misfit has six numbers for each sensor: a shift in mm and a turn in radians.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from needlenav.arrays import Floats, Mask
from needlenav.distortion.rig import Rig
from needlenav.geometry.rigid import nearest_rotation, pose, rotation_of, skew

_UNKNOWN_ROLL = 1e-3
"""The weight of a roll that a sensor does not report: it only settles an otherwise free turn."""
_DOCK_IN_SIGMAS = 1.0


class Pattern(NamedTuple):
    """Which sensors are there, which report their roll, and whether the tool's pose is known."""

    present: tuple[bool, ...]
    rolls: tuple[bool, ...]
    docked: bool = False


@dataclass(frozen=True, eq=False)
class Layout:
    """Linear algebra on misfits (6n,) in the sensors' own axes, for a position noise of 1 mm.

    `used` (n, 6) marks what was measured, and `motion` (6n, 6) is how the tool moves its sensors.
    `gain` (6, 6n) gives the tool's misfit in its own axes, with `covariance` (6, 6).
    `constraints` (m, 6n) gives what no pose of the tool explains, as independent unit noise.
    `freedom` (2,) is how many of those m lie in positions and in angles.
    """

    used: Floats
    motion: Floats
    gain: Floats
    covariance: Floats
    constraints: Floats
    freedom: Floats


@lru_cache(maxsize=256)
def layout_of(rig: Rig, pattern: Pattern, lever_mm: float) -> Layout:
    """`lever_mm` is the ratio of position noise to angle noise."""
    back = rig.sensor_to_tool[:, :3, :3].swapaxes(1, 2)
    motion = np.zeros((len(rig), 6, 6))
    motion[:, :3, :3] = motion[:, 3:, 3:] = back
    motion[:, :3, 3:] = -back @ skew(rig.sensor_to_tool[:, :3, 3])
    used = np.repeat(np.array(pattern.present, float)[:, None], 6, axis=1)
    used[:, 5] *= pattern.rolls
    scale = np.array([1.0, 1.0, 1.0, lever_mm, lever_mm, lever_mm])
    weights = (scale * np.maximum(used, _UNKNOWN_ROLL * used[:, :1])).ravel()
    design = weights[:, None] * motion.reshape(-1, 6)
    covariance = np.linalg.inv(design.T @ design)

    rows = np.flatnonzero(used)
    vectors, values, _ = np.linalg.svd(design[rows] / scale)
    rank = int((values > 1e-3).sum())
    left = vectors[:, rank:].T
    shares = np.square(left).sum(axis=0)
    freedom = np.array([shares[rows % 6 < 3].sum(), shares[rows % 6 >= 3].sum()])
    if pattern.docked:
        spread = np.sqrt(1 + np.square(_DOCK_IN_SIGMAS * values[:rank]))
        left = np.vstack([left, vectors[:, :rank].T / spread[:, None]])
    constraints = np.zeros((len(left), used.size))
    constraints[:, rows] = left * weights[rows]
    gain = covariance @ design.T * weights
    return Layout(used, motion.reshape(-1, 6), gain, covariance, constraints, freedom)


def fuse(rig: Rig, reported: Floats, weights: Floats, rolls: Mask, lever_mm: float) -> Floats:
    """The tool pose (4, 4) that best fits sensors (n, 4, 4) with weights (n,)."""
    share = weights / weights.sum()
    mounts = rig.sensor_to_tool
    centre, mount_centre = share.dot(reported[:, :3, 3]), share.dot(mounts[:, :3, 3])
    seen, built = reported[:, :3].copy(), mounts[:, :3].copy()
    seen[:, :, 3] -= centre
    built[:, :, 3] -= mount_centre
    # Three axes count each turn twice; a lone z axis counts it once.
    axes = np.where(rolls[:, None], [0.5, 0.5, 0.5, 1.0], [1e-6, 1e-6, 1.0, 1.0])
    axes[:, :3] *= lever_mm**2
    seen *= (axes * share[:, None])[:, None]
    rotation = nearest_rotation((seen @ built.swapaxes(1, 2)).sum(axis=0))
    return pose(rotation, centre - rotation.dot(mount_centre))


def with_rolls(reported: Floats, expected: Floats) -> Floats:
    """Reported poses (P, 4, 4), turned about their own z to lie closest to those expected."""
    relative = reported[:, :3, :3].swapaxes(1, 2) @ expected[:, :3, :3]
    roll = np.arctan2(relative[:, 1, 0] - relative[:, 0, 1], relative[:, 0, 0] + relative[:, 1, 1])
    return reported @ pose(rotation_of(roll[:, None] * [0.0, 0.0, 1.0]))


def plain_misfit(true: Floats, reported: Floats) -> Floats:
    """(..., 6) on the tracker's axes, for a tracker without distortion."""
    turn = true[..., :3, :3] @ reported[..., :3, :3].swapaxes(-1, -2)
    flat = turn.reshape(*turn.shape[:-2], 9)
    sine = flat[..., [7, 2, 3]] - flat[..., [5, 6, 1]]
    # Twice the sine of half the angle, which unlike the sine keeps growing to a half turn.
    sine /= np.sqrt(np.maximum(1 + flat[..., ::4].sum(axis=-1, keepdims=True), 1e-12))
    return np.concatenate([true[..., :3, 3] - reported[..., :3, 3], sine], axis=-1)


def in_own_axes(misfit: Floats, poses: Floats) -> Floats:
    return (misfit.reshape(*misfit.shape[:-1], 2, 3) @ poses[..., :3, :3]).reshape(misfit.shape)


def nudged(poses: Floats, step: Floats) -> Floats:
    """Poses (..., 4, 4) moved by steps (..., 6) in their own axes."""
    return poses @ pose(rotation_of(step[..., 3:]), step[..., :3])


def disagreement_mm(misfit: Floats, layout: Layout, lever_mm: float) -> float:
    """The RMS distance by which sensors (n, 6) miss a rigid rig. A turn counts over `lever_mm`."""
    squares = np.square(misfit * layout.used).sum(axis=0).tolist()
    return float(
        ((sum(squares[:3]) + lever_mm**2 * sum(squares[3:])) / layout.used[:, 0].sum()) ** 0.5
    )
