"""The traces of one spatial calibration, kept so that the user can review and correct them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from needlenav.arrays import Floats, Pixels
from needlenav.errors import Refusal
from needlenav.geometry.series import PoseSeries

_MOST_IMAGE_BYTES = 256 * 2**20


@dataclass(eq=False)
class TraceSamples:
    """`pixels` (N, 2) at `times` (N,), NaN where there is no trace. `image` gives a trace's
    image by its index, or None if that was not kept."""

    times: Floats
    pixels: Floats
    pointer_to_probe: PoseSeries
    image_size: tuple[int, int] | None
    image: Callable[[int], Pixels | None]

    def __len__(self) -> int:
        return len(self.times)

    def correct(self, index: int, pixel: ArrayLike) -> None:
        self.pixels[self._checked(index)] = require_inside(pixel, self.image_size)

    def remove(self, index: int) -> None:
        self.pixels[self._checked(index)] = np.nan

    def _checked(self, index: int) -> int:
        if index not in range(len(self)):
            raise Refusal(f"There is no trace {index}. They count from 0 to {len(self) - 1}.")
        return int(index)


def require_inside(pixel: ArrayLike, image_size: tuple[int, int] | None) -> Floats:
    place = np.asarray(pixel, float)
    limit = np.inf if image_size is None else np.subtract(image_size, 0.5)
    if place.shape != (2,) or not ((place >= -0.5) & (place < limit)).all():
        raise Refusal("That point is not on the image. Give a pixel (column, row) inside it.")
    return place


class KeptImages:
    """Numbered images within a budget of memory: past it, every other one is dropped."""

    def __init__(self) -> None:
        self._images: dict[int, Pixels] = {}
        self._stride = 1

    def add(self, index: int, image: Pixels) -> None:
        if index % self._stride == 0:
            self._images[index] = image
        if len(self._images) * image.nbytes > _MOST_IMAGE_BYTES:
            self._stride *= 2
            self._images = {i: kept for i, kept in self._images.items() if i % self._stride == 0}

    def get(self, index: int) -> Pixels | None:
        return self._images.get(index)
