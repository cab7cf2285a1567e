"""Fills the gaps between measured voxels, and invents nothing beyond them."""

from itertools import product

import numpy as np

from needlenav.arrays import Floats, Mask, Pixels
from needlenav.freehand.reconstruction.grid import as_type
from needlenav.progress import Progress, counted

_DIRECTIONS = [step for step in product((-1, 0, 1), repeat=3) if step > (0, 0, 0)]
_VOXELS_A_SLAB = 2**22


def fill_holes(
    voxels: Pixels, measured: Mask, spacing_mm: Floats, stick_voxels: int, progress: Progress
) -> Mask:
    """Interpolate in place along the shortest of 13 lines that has a measured voxel at both ends.

    Returns where it did. Filled voxels never feed others.
    """
    filled = np.zeros(measured.shape, bool)
    reach = stick_voxels - 2
    planes = max(4 * reach, _VOXELS_A_SLAB // measured[0].size)
    starts = range(0, len(voxels), planes)
    for start in counted(starts, len(starts), progress):
        low = max(start - reach, 0)
        around, own = slice(low, start + planes + reach), slice(start, start + planes)
        values, found = _filled_slab(voxels[around], measured[around], spacing_mm, reach)
        inner = slice(start - low, start - low + planes)
        voxels[own], filled[own] = values[inner], found[inner]
    return filled


def _filled_slab(
    voxels: Pixels, measured: Mask, spacing_mm: Floats, reach: int
) -> tuple[Pixels, Mask]:
    # With this margin, a walk through the flat array cannot wrap onto another row's voxels.
    margin = ((0, 0), (0, reach), (0, reach))
    padded = np.pad(voxels, margin)
    values, known = padded.ravel(), np.pad(measured, margin).ravel()
    unknown = np.where(known, np.uint8(0), np.uint8(reach + 1))
    shortest_mm = np.full(len(values), np.inf, np.float32)
    for step in _DIRECTIONS:
        stride = int(np.dot(step, padded.strides)) // padded.itemsize
        ahead, behind = (_steps_to_known(unknown, s, reach) for s in (stride, -stride))
        # A measured voxel's span is 0, which wraps round to 255 here.
        holes = np.flatnonzero(ahead + behind - np.uint8(1) <= reach)
        span = ahead[holes] + behind[holes]
        length_mm = span * np.float32(np.linalg.norm(step * spacing_mm[::-1]))
        shorter = length_mm < shortest_mm[holes]
        holes, span = holes[shorter], span[shorter]
        shortest_mm[holes] = length_mm[shorter]
        front, back = ahead[holes].astype(np.intp), behind[holes].astype(np.intp)
        blend = values[holes + front * stride] * back + values[holes - back * stride] * front
        values[holes] = as_type(blend / span, voxels.dtype)
    inside = np.s_[:, : voxels.shape[1], : voxels.shape[2]]
    return padded[inside], np.isfinite(shortest_mm).reshape(padded.shape)[inside]


def _steps_to_known(unknown: Pixels, stride: int, reach: int) -> Pixels:
    """Strides to the next measured voxel, or `reach + 1`. Each pass looks twice as far."""
    steps, leap = unknown.copy(), 1
    while leap <= reach:
        gap = abs(stride) * leap
        near, far = (steps[:-gap], steps[gap:]) if stride > 0 else (steps[gap:], steps[:-gap])
        np.minimum(near, far + np.uint8(leap), out=near)
        leap *= 2
    return steps
