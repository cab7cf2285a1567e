"""B-mode images of a water bath: speckle, the probe's ring-down, a bubble, a rod or the floor."""

import numpy as np
from scipy.ndimage import gaussian_filter

from needlenav.arrays import Floats, Pixels

_DYNAMIC_RANGE_DB = 50.0
_SPECKLE_LEVEL = 0.012
_BEAM_MM = np.array([0.55, 0.22])
_SLICE_MM = 0.9
_REVERBERATION_MM = 1.5
_BANK_MARGIN = 64


class Scanner:
    """Renders log-compressed frames of `size` (width, height) with square pixels."""

    def __init__(self, size: tuple[int, int], spacing_mm: float, rng: np.random.Generator) -> None:
        self._size, self._spacing_mm, self._rng = size, spacing_mm, rng
        width, height = size
        # Each frame's speckle is a random crop of one field, which is far cheaper than a new one.
        noise = rng.normal(size=(2, height + _BANK_MARGIN, width + _BANK_MARGIN))
        field = gaussian_filter(noise, (0, *(0.6 * _BEAM_MM[::-1] / spacing_mm)))
        self._speckle = (np.hypot(*field) / field.std()).astype(np.float32)
        self._fixed = np.zeros((height, width), np.float32)
        self._fixed += (
            0.3 * np.exp(-0.5 * ((np.arange(height) * spacing_mm - 1.0) / 0.25) ** 2)[:, None]
        )
        self._add_spot(self._fixed, rng.uniform(0.2, 0.8, 2) * size, np.diag(_BEAM_MM**2), 1.0)

    def rod(self, pixel: Floats | None, direction: Floats) -> Pixels:
        """A rod that crosses at `pixel`, along `direction` in the image's axes; None for no rod."""
        echoes = self._fixed.copy()
        if pixel is not None:
            # An oblique rod runs through the slice's thickness, and so is smeared along itself.
            smear = _SLICE_MM * direction[:2] / max(abs(direction[2]), 0.3)
            shape = np.diag(_BEAM_MM**2) + np.outer(smear, smear)
            off_mm = 0.25 * _BEAM_MM * self._rng.normal(size=2) + 0.5 * smear * self._rng.normal()
            centre = pixel + off_mm / self._spacing_mm
            strength = 0.7 * np.exp(0.3 * self._rng.normal())
            for order in range(3):
                below = np.array([0.0, order * _REVERBERATION_MM / self._spacing_mm])
                self._add_spot(echoes, centre + below, shape, strength * 0.35**order)
        return self._compressed(echoes)

    def floor(self, middle_row: float, slope: float) -> Pixels:
        width, height = self._size
        rows = middle_row + slope * (np.arange(width) - (width - 1) / 2)
        off_mm = (np.arange(height)[:, None] - rows).astype(np.float32) * self._spacing_mm
        line = 0.4 * np.exp(-0.5 * np.minimum((off_mm / _BEAM_MM[1]) ** 2, 50))
        return self._compressed(self._fixed + line * self._crop())

    def _add_spot(self, echoes: Floats, centre: Floats, shape_mm2: Floats, strength: float) -> None:
        reach = 4 * np.sqrt(shape_mm2.diagonal()) / self._spacing_mm
        (left, top), (right, bottom) = np.clip(
            [centre - reach, centre + reach + 1], 0, self._size
        ).astype(int)
        u = (np.arange(left, right) - centre[0]) * self._spacing_mm
        v = (np.arange(top, bottom)[:, None] - centre[1]) * self._spacing_mm
        (a, b), (_, c) = np.linalg.inv(shape_mm2)
        echoes[top:bottom, left:right] += strength * np.exp(
            -0.5 * (a * u * u + 2 * b * u * v + c * v * v)
        )

    def _crop(self) -> Floats:
        top, left = self._rng.integers(_BANK_MARGIN, size=2)
        return self._speckle[top : top + self._size[1], left : left + self._size[0]]

    def _compressed(self, echoes: Floats) -> Pixels:
        decibels = 20 * np.log10(echoes + np.float32(_SPECKLE_LEVEL) * self._crop() + 1e-6)
        return np.clip(255 * (1 + decibels / _DYNAMIC_RANGE_DB), 0, 255).astype(np.uint8)
