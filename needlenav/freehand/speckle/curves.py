"""How a probe's speckle decorrelates with distance out of the image plane."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from needlenav.arrays import Floats
from needlenav.freehand.speckle.echoes import Passband

REACH = 1.15
"""In beam widths. Further apart, chance likeness hides the true one."""


def bend_terms(widths: Floats) -> Floats:
    """What `Curves.bend` multiplies, for distances in beam widths."""
    return np.stack([widths * (widths - 0.5), widths * (widths - 0.5) ** 2], axis=-1)


@dataclass(frozen=True, eq=False)
class Curves:
    """A curve for each patch (7, 11): correlation = exp(-floor - (t + bend(t))²), t = d / width.

    With no `bend` that is a Gaussian beam's curve; the bend is shared by all patches. `floor` is
    the loss between two frames at one place. `scale_error` is the relative standard error of a
    distance, and `contrast` that of the phantom's speckle, for comparison with tissue's.
    """

    passband: Passband
    is_rf: bool
    spacing_mm: Floats
    width_mm: Floats
    floor: Floats
    bend: Floats
    scale_error: float
    contrast: float

    @property
    def image_size(self) -> tuple[int, int]:
        return self.passband.lines, self.passband.samples

    def correlation(self, distance_mm: ArrayLike) -> Floats:
        """(7, 11) at one distance, or at one for each patch."""
        widths = np.abs(np.asarray(distance_mm, float)) / self.width_mm
        return np.exp(-self.floor - np.interp(widths, *self._table) ** 2)

    def distance_mm(self, correlation: Floats) -> Floats:
        """(7, 11) from the patches' correlations."""
        loss = -np.log(np.maximum(correlation, 1e-3)) - self.floor
        widths, roots = self._table
        return self.width_mm * np.interp(np.sqrt(np.maximum(loss, 0)), roots, widths)

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        widths = np.linspace(0, 3, 301)
        roots = widths + bend_terms(np.minimum(widths, REACH)) @ self.bend
        return widths, np.maximum.accumulate(roots)
