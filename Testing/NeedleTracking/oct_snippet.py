"""The check of the OCT section in docs/scripting.md."""

import numpy as np

from needlenav.simulation.oct import FREEHAND
from needlenav.simulation.oct_image import BRIGHT_LAYER_MM


def check(names, folder):
    assert abs(names["axis"].polar_deg - FREEHAND.polar_deg) < 4
    point_mm = names["injection"].point_mm
    assert np.isclose(
        point_mm[2], FREEHAND.eye.surface_mm(point_mm[:2]) + BRIGHT_LAYER_MM, atol=0.05
    )
