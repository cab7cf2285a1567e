"""An electromagnetic tracker from first principles: coils, metal, and a fit that ignores metal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from needlenav.arrays import Floats
from needlenav.geometry.rigid import pose, rotation_of, rotation_with_z, skew, unit

_FIT_ROUNDS = 5
_STEP_MM = 1e-3


def _flux(offsets_mm: Floats, moments: Floats) -> Floats:
    """(..., 3, coils): the field at offsets (..., 3, coils or 1) from dipoles (3, coils)."""
    distance2 = np.square(offsets_mm).sum(axis=-2, keepdims=True)
    along = (offsets_mm * moments).sum(axis=-2, keepdims=True) / distance2
    return (3 * along * offsets_mm - moments) / (distance2 * np.sqrt(distance2))


@dataclass(frozen=True, eq=False)
class Transmitter:
    """Coils at positions (3, coils) with moments (3, coils)."""

    positions_mm: Floats
    moments: Floats

    @classmethod
    def dipole(cls) -> Transmitter:
        """Three crossed coils at the origin, as in an Ascension or a Polhemus."""
        return cls(np.zeros((3, 1)), np.eye(3))

    @classmethod
    def planar(cls) -> Transmitter:
        """Eight tilted coils spread behind the origin, as in a flat field generator."""
        angles = np.arange(8) * np.pi / 4
        radii = np.where(np.arange(8) % 2, 75.0, 45.0)
        positions = np.stack([np.full(8, -35.0), radii * np.cos(angles), radii * np.sin(angles)])
        axes = np.stack([np.cos(2 * angles + 0.6), np.cos(3 * angles), np.sin(3 * angles)], axis=1)
        return cls(positions, unit(axes).T)

    def field(self, points_mm: Floats) -> Floats:
        """(P, 3, coils)."""
        return _flux(points_mm[:, :, None] - self.positions_mm, self.moments)


@dataclass(frozen=True, eq=False)
class Metal:
    """Pieces of metal at positions (K, 3), with polarisabilities (K, 3, 3) in mm^3."""

    positions_mm: Floats
    polarisabilities: Floats

    @classmethod
    def none(cls) -> Metal:
        return cls(np.zeros((0, 3)), np.zeros((0, 3, 3)))

    def __add__(self, other: Metal) -> Metal:
        return Metal(
            np.concatenate([self.positions_mm, other.positions_mm]),
            np.concatenate([self.polarisabilities, other.polarisabilities]),
        )

    def field(self, points_mm: Floats, transmitter: Transmitter, shift_mm: Floats) -> Floats:
        """(P, 3, coils), with the metal moved by a shift (P, 3) of its own for each point."""
        total = np.zeros((len(points_mm), *transmitter.moments.shape))
        shift_mm = shift_mm if np.ptp(shift_mm, axis=0).any() else shift_mm[:1]
        for position, polarisability in zip(self.positions_mm, self.polarisabilities, strict=True):
            induced = polarisability @ transmitter.field(position + shift_mm)
            total += _flux((points_mm - position - shift_mm)[:, :, None], induced)
        return total


def best_fit(signals: Floats, start: Floats, transmitter: Transmitter, axes: slice) -> Floats:
    """The poses (P, 4, 4) whose undistorted signals come closest to those (P, 3, coils) measured.

    `axes` are the sensor's coils. With z alone there is no roll, and the report has none.
    """
    rotation, position = start[:, :3, :3], start[:, :3, 3]
    for _ in range(_FIT_ROUNDS):
        back = rotation.swapaxes(1, 2)[:, axes]
        field = transmitter.field(position)
        slopes = [
            (transmitter.field(position + _STEP_MM * e) - field) / _STEP_MM for e in np.eye(3)
        ]
        slopes += [-turn @ field / 100 for turn in skew(np.eye(3))]
        jacobian = np.stack([(back @ slope).reshape(len(start), -1) for slope in slopes], axis=1)
        excess = (signals[:, axes] - back @ field).reshape(len(start), -1, 1)
        normal = jacobian @ jacobian.swapaxes(1, 2)
        normal += 1e-9 * normal.max(axis=(1, 2), keepdims=True) * np.eye(6)
        step = np.linalg.solve(normal, jacobian @ excess)[..., 0]
        rotation, position = rotation_of(step[:, 3:] / 100) @ rotation, position + step[:, :3]
    return pose(rotation if axes == slice(None) else rotation_with_z(rotation[:, :, 2]), position)
