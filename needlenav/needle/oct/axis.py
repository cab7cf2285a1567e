"""What every OCT method says of the needle after a scan."""

from dataclasses import dataclass

from needlenav.arrays import Floats
from needlenav.geometry.rigid import pose, rotation_with_z

LONGEST_COAST_S = 0.5
_SETTLED_SIGHTINGS = 6
_SETTLED_DEG = 1.0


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


def once_settled(axis: Axis, sightings: int) -> Axis | None:
    """Holds a vague young axis back: until a plane is seen again, drift looks like tilt."""
    return axis if sightings >= _SETTLED_SIGHTINGS or axis.sigma_deg < _SETTLED_DEG else None


def deeper(direction: Floats) -> Floats:
    return direction if direction[2] >= 0 else -direction
