"""What the navigation overlay shows, whichever method found the needle."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from needlenav.arrays import Floats
from needlenav.geometry.rigid import pose, skew, unit

_IN_PLANE_MM = 1.0
"""About half the thickness of an ultrasound slice."""


def _no_points() -> Floats:
    return np.empty((0, 3))


@dataclass(frozen=True, eq=False)
class NeedleView:
    """A needle in world coordinates. `tip_to_world` (4, 4) has +z along it, and `covariance`
    (3, 3) is its origin's. The shaft (N, 3) ends there, and the path (M, 3) starts there.

    Without `has_tip` the origin is just some point on the axis. `note` is a warning for the user.
    `sigma_ahead` gives the path's predicted RMS error at a distance beyond the tip.
    """

    tip_to_world: Floats
    covariance: Floats
    shaft_mm: Floats = field(default_factory=_no_points)
    path_mm: Floats = field(default_factory=_no_points)
    has_tip: bool = True
    note: str = ""
    sigma_ahead: Callable[[float], float] | None = None

    @classmethod
    def straight(
        cls,
        tip_to_world: Floats,
        covariance: Floats,
        behind_mm: float,
        ahead_mm: float,
        has_tip: bool = False,
    ) -> "NeedleView":
        tip_mm, along = tip_to_world[:3, 3], tip_to_world[:3, 2]
        shaft_mm = np.array([tip_mm - behind_mm * along, tip_mm])
        path_mm = np.array([tip_mm, tip_mm + ahead_mm * along])
        return cls(tip_to_world, covariance, shaft_mm, path_mm, has_tip)

    @property
    def tip_mm(self) -> Floats:
        return self.tip_to_world[:3, 3]

    @property
    def sigma_mm(self) -> float:
        return math.sqrt(self.covariance.trace())


class Aim(NamedTuple):
    """The tip's distance to a target, and by how much the needle will miss it, or has passed it
    by, at `closest_mm` (3,). What the method cannot tell is NaN."""

    target_mm: Floats
    distance_mm: float
    miss_mm: float
    miss_sigma_mm: float
    closest_mm: Floats
    passed: bool

    def distance_text(self) -> str:
        if math.isnan(self.distance_mm):
            return ""
        return f"{_mm(self.distance_mm)} mm {'past it' if self.passed else 'to go'}"

    def miss_text(self) -> str:
        if math.isnan(self.miss_mm):
            return ""
        doubt = "" if math.isnan(self.miss_sigma_mm) else f" ± {_mm(self.miss_sigma_mm)}"
        return f"{_mm(self.miss_mm)}{doubt} mm"


class PlaneOffset(NamedTuple):
    """The tip's distance from the image's plane: positive toward the viewer of the image."""

    distance_mm: float
    in_plane: bool

    def text(self) -> str:
        if self.in_plane:
            return "in plane"
        side = "in front" if self.distance_mm > 0 else "behind"
        return f"{_mm(abs(self.distance_mm))} mm {side}"


def aim_at(view: NeedleView, target_mm: Floats) -> Aim:
    distance_mm = math.dist(view.tip_mm, target_mm) if view.has_tip else math.nan
    if len(view.path_mm) < 2:
        return Aim(target_mm, distance_mm, math.nan, math.nan, view.tip_mm, passed=False)
    closest_mm, advance_mm = _closest(view.path_mm, target_mm)
    passed = advance_mm == 0 and len(view.shaft_mm) > 1
    if passed:
        closest_mm = _closest(view.shaft_mm, target_mm)[0]
    sigma_mm = view.sigma_ahead(advance_mm) if view.sigma_ahead else math.nan
    miss_mm = math.dist(closest_mm, target_mm)
    return Aim(target_mm, distance_mm, miss_mm, sigma_mm, closest_mm, passed and view.has_tip)


def plane_of_image(image_to_world: Floats) -> Floats:
    """A rigid frame (4, 4) on the image: x to its right, y up, and z toward its viewer."""
    right = unit(image_to_world[:3, 0])
    down = image_to_world[:3, 1]
    up = unit(right * down.dot(right) - down)
    return pose(np.column_stack([right, up, skew(right).dot(up)]), image_to_world[:3, 3])


def offset_from(plane_to_world: Floats, point_mm: Floats, scale: float = 1.0) -> PlaneOffset:
    distance_mm = float(plane_to_world[:3, 2].dot(point_mm - plane_to_world[:3, 3]))
    return PlaneOffset(distance_mm, abs(distance_mm) <= scale * _IN_PLANE_MM)


def _closest(line_mm: Floats, point_mm: Floats) -> tuple[Floats, float]:
    """The point of a polyline (N, 3) that is nearest to another, and how far along it lies."""
    starts, steps = line_mm[:-1], line_mm[1:] - line_mm[:-1]
    squares = np.maximum((steps * steps).sum(axis=1), 1e-18)
    shares = (((point_mm - starts) * steps).sum(axis=1) / squares).clip(0.0, 1.0)
    candidates = starts + shares[:, None] * steps
    best = int(np.square(candidates - point_mm).sum(axis=1).argmin())
    lengths = np.sqrt(squares)
    return candidates[best], float(lengths[:best].sum() + shares[best] * lengths[best])


def _mm(value: float) -> str:
    return f"{value:.2f}" if value < 0.3 else f"{value:.1f}"
