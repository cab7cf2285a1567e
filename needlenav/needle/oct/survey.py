"""A coarse first look at a B-scan: each A-scan's brightest echo, and the light beneath it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from needlenav.arrays import Floats, Mask, Pixels
from needlenav.needle.oct.plane import ScanPlane

_CELL_DEPTH_MM = 0.01
_CELLS_ACROSS_NEEDLE = 24
_TILE = 16
_ECHO_IN_SIGMAS = 3.3
_BENEATH_MM = (0.04, 0.16)
_DARK_SHARE = 0.12


@dataclass(frozen=True, eq=False)
class Survey:
    """Some of the A-scans (N,), at `x_mm`, each with its brightest echo at `z_mm`.

    An echo is `opaque` if nothing shines just beneath it, as under metal, and otherwise `tissue`;
    one that noise could have made is neither. `floor` and `noise` describe an empty cell.
    """

    x_mm: Floats
    z_mm: Floats
    opaque: Mask
    tissue: Mask
    floor: float
    noise: float
    _cells: Floats
    _cell_mm: float

    @classmethod
    def of(cls, image: Pixels, plane: ScanPlane, diameter_mm: float) -> Survey:
        stride = max(1, int(diameter_mm / _CELLS_ACROSS_NEEDLE / plane.column_mm))
        stride = min(stride, max(1, plane.columns // _TILE))
        binned = min(max(1, round(_CELL_DEPTH_MM / plane.row_mm)), plane.rows // _TILE)
        cell_mm = binned * plane.row_mm
        cells = _binned(image, binned, stride)
        floor, noise = _background(cells)
        cells -= floor
        pairs = cells[:, 1:] + cells[:, :-1]
        peak, column = pairs.argmax(axis=1), np.arange(len(cells))
        height = pairs[column, peak] / 2
        window = np.arange(*(max(round(mm / cell_mm), 2 + i) for i, mm in enumerate(_BENEATH_MM)))
        below = peak[:, None] + window
        inside = below < cells.shape[1]
        count = inside.sum(axis=1)
        light = (cells[column[:, None], below * inside] * inside).sum(axis=1)
        dark = light < _DARK_SHARE * height * count + noise * np.sqrt(count)
        dark &= count >= min(3, len(window))
        echo = height > _ECHO_IN_SIGMAS * noise
        return cls(
            column * (stride * plane.column_mm),
            (peak + 1) * cell_mm - plane.row_mm / 2,
            echo & dark,
            echo & ~dark,
            floor,
            noise,
            cells,
            cell_mm,
        )

    def light_below(self, depth_mm: float) -> Floats:
        """The light (N,) deeper than that, in units of what noise alone would vary by."""
        deeper = self._cells[:, max(int(depth_mm / self._cell_mm), 0) :]
        return deeper.sum(axis=1) / (self.noise * np.sqrt(2 * max(deeper.shape[1], 1)))

    @property
    def tissue_mm(self) -> Floats:
        """(M, 2) points on the tissue's brightest layer."""
        # Beside a needle that touches the tissue, its flank passes for a layer.
        apart = self.tissue & (np.convolve(self.opaque, np.ones(7), "same") < 2)
        return np.column_stack([self.x_mm[apart], self.z_mm[apart]])


def _binned(image: Pixels, rows: int, stride: int) -> Floats:
    """(A-scans, cells): means of `rows` rows, in every `stride`th column."""
    blocks = image[: len(image) // rows * rows].reshape(-1, rows, image.shape[1])
    # Whole rows of small integers add fastest, even though most columns are then dropped.
    exact = image.dtype == np.uint8 and rows <= 256
    total = blocks.sum(axis=1, dtype=np.uint16 if exact else np.float32)
    return np.multiply(total[:, ::stride].T, np.float32(1 / rows), order="C")


def _background(cells: Floats) -> tuple[float, float]:
    """The mean of an empty cell and its spread upward, from the darker tiles.

    Log compression gives noise a long tail downward, which no echo can be mistaken for.
    """
    across, down = (max(1, size // _TILE) for size in cells.shape)
    tiles = cells[: across * _TILE, : down * _TILE].reshape(across, -1, down, _TILE)[:, ::2]
    tiles = tiles.swapaxes(1, 2).reshape(across * down, -1)
    order = np.argsort(tiles.sum(axis=1))
    empty = tiles[order[len(order) // 5 : len(order) * 2 // 5 + 1]]
    floor, rank = float(empty.mean()), int(0.977 * empty.size)
    spread = (float(np.partition(empty, rank, axis=None)[rank]) - floor) / 2
    # A picture with its noise clipped away still has a scale.
    return floor, max(spread, 0.005 * (float(cells.max()) - floor), 1e-12)
