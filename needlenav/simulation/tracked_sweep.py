"""A B-mode sweep with exact poses, through a smooth pattern whose every value is known."""

from collections.abc import Iterator

import numpy as np

from needlenav.arrays import Floats, Pixels
from needlenav.geometry.rigid import pose, rotation_of
from needlenav.geometry.series import PoseSeries


def brightness_at(x_mm: Floats, y_mm: Floats, z_mm: Floats) -> Floats:
    return 128 + 35 * (np.sin(x_mm / 2.0) + np.sin(y_mm / 2.5) + np.sin(z_mm / 1.5))


def sweep_poses(seed: int, frames: int, step_mm: float = 0.3, pixel_mm: float = 0.08) -> PoseSeries:
    """ImageToReference of a hand that moves across the image's plane, and rocks as it goes."""
    rng = np.random.default_rng(seed)
    times = np.arange(frames) / 30
    rocking = 0.04 * np.sin(np.outer(times, rng.uniform(0.5, 2, 3)) + rng.uniform(0, 6, 3))
    travel = pose(rotation_of(rocking), np.outer(np.arange(frames), (0, 0, step_mm)))
    start = pose(rotation_of(rng.normal(0, 0.3, 3)), rng.uniform(-100, 100, 3))
    return PoseSeries.of(times, start @ travel @ np.diag([pixel_mm] * 3 + [1]))


def sweep_images(poses: PoseSeries, size: tuple[int, int]) -> Iterator[Pixels]:
    """Images of `size` (width, height)."""
    u, v = np.arange(size[0], dtype=np.float32), np.arange(size[1], dtype=np.float32)[:, None]
    for matrix in poses.matrices.astype(np.float32):
        x, y, z = (row[0] * u + (row[1] * v + row[3]) for row in matrix[:3])
        yield np.rint(brightness_at(x, y, z)).astype(np.uint8)
