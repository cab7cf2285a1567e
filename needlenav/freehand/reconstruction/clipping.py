"""Which pixels of an image go into the volume."""

import numpy as np

from needlenav.arrays import Floats, Mask, Pixels
from needlenav.errors import Refusal
from needlenav.freehand.reconstruction.settings import Fan, Settings


class Clip:
    """`corners` (4, 4) holds the rectangle's corner pixels as homogeneous columns."""

    def __init__(self, image_shape: tuple[int, ...], settings: Settings) -> None:
        height, width = image_shape[:2]
        u, v, across, down = settings.rectangle or (0, 0, width, height)
        # PLUS keeps the pixel at origin + size too.
        self.columns = np.arange(max(u, 0), min(u + across + 1, width))
        self.rows = np.arange(max(v, 0), min(v + down + 1, height))
        self._reject_below = settings.reject_below
        self._fan = _inside(settings.fan, self.columns, self.rows) if settings.fan else None
        if not (len(self.columns) and len(self.rows) and (self._fan is None or self._fan.any())):
            raise Refusal(
                f"The clip rectangle and fan leave nothing of the {width}x{height} images. "
                "Check that they were set for this scanner and depth."
            )
        self.corners: Floats = np.array(
            [[u, v, 0.0, 1.0] for u in self.columns[[0, -1]] for v in self.rows[[0, -1]]]
        ).T

    def apply(self, image: Pixels) -> tuple[Pixels, Mask | None]:
        """The rectangle's pixels, and those of them to insert; None means all."""
        pixels = image[self.rows[0] : self.rows[-1] + 1, self.columns[0] : self.columns[-1] + 1]
        keep = self._fan
        if self._reject_below is not None:
            keep = _both(keep, pixels >= self._reject_below)
        if pixels.dtype.kind == "f" and not (finite := np.isfinite(pixels)).all():
            pixels, keep = np.where(finite, pixels, 0), _both(keep, finite)
        return pixels, keep


def _both(first: Mask | None, second: Mask) -> Mask:
    return second if first is None else first & second


def _inside(fan: Fan, columns: Floats, rows: Floats) -> Mask:
    across, down = columns - fan.origin_px[0], rows[:, None] - fan.origin_px[1]
    angle_deg, radius = np.degrees(np.arctan2(across, down)), np.hypot(across, down)
    within = (min(fan.angles_deg) <= angle_deg) & (angle_deg <= max(fan.angles_deg))
    return within & (fan.radii_px[0] <= radius) & (radius <= fan.radii_px[1])
