"""What every OCT method says of the needle after a scan."""

from dataclasses import dataclass

from needlenav.arrays import Floats
from needlenav.geometry.rigid import pose, rotation_with_z

LONGEST_COAST_S = 0.5


@dataclass(frozen=True, eq=False)
class Axis:
    """A point (3,) on the needle's axis and its unit direction (3,), deeper, in Scanner.

    The point is where the axis crosses the latest scan's plane, if it does. `sigma_mm` and
    `sigma_deg` are the predicted RMS errors of the two. The tip's place on the axis is unknown.
    """

    point_mm: Floats
    direction: Floats
    sigma_mm: float
    sigma_deg: float

    @property
    def needle_to_scanner(self) -> Floats:
        return pose(rotation_with_z(self.direction), self.point_mm)


def deeper(direction: Floats) -> Floats:
    return direction if direction[2] >= 0 else -direction
