"""Injection guidance: the retina's surface from recent scans, and where an axis will meet it."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from needlenav.arrays import Floats
from needlenav.estimation.robust import fit_bisquare
from needlenav.geometry.rigid import rms, rotation_with_z, unit
from needlenav.needle.oct.axis import Axis
from needlenav.needle.oct.plane import ScanPlane

_MEMORY_S = 2.0
_MOST_SCANS = 64
_GROUP = 7
"""Neighbouring A-scans whose median makes one point."""
_ON_LAYER_MM = 0.03
_STEP_MM, _ISLAND_MM = 0.17, 0.6
_MOST_POINTS = 400
_NEAREST = 64
_POINT_SIGMA_MM = 0.008
_RELIEF_LENGTH_MM = 0.5
_LEAST_RELIEF_MM = 0.015
_PRIOR_SIGMA = np.array([1.0, 0.3, 0.3, 0.05])
"""Of the sphere's depth, slopes and curvature, where the scans leave them open."""
_VAGUEST_MM = 0.5
_LEVEL_DEG = 5.0


@dataclass(frozen=True, eq=False)
class Injection:
    """Where the axis meets the layer, in Scanner, with the layer's normal and the RMS error."""

    point_mm: Floats
    normal: Floats
    diameter_mm: float
    sigma_mm: float

    def circle_mm(self, count: int = 32) -> Floats:
        """(count, 3) points of a circle of the needle's width that lies on the layer."""
        turn = np.linspace(0, 2 * np.pi, count, endpoint=False)
        flat = np.column_stack([np.cos(turn), np.sin(turn)]) * self.diameter_mm / 2
        return self.point_mm + flat.dot(rotation_with_z(self.normal)[:, :2].T)


class Retina:
    """The tissue's brightest layer: in a retina, the pigment epithelium."""

    def __init__(self) -> None:
        self._scans: deque[tuple[float, ScanPlane, Floats]] = deque(maxlen=_MOST_SCANS)

    def add(self, time_s: float, plane: ScanPlane, tissue_mm: Floats) -> None:
        """Take a scan's points (N, 2). They replace the last of that plane, as the eye may move."""
        groups = tissue_mm[: len(tissue_mm) // _GROUP * _GROUP].reshape(-1, _GROUP, 2)
        middles = np.sort(groups, axis=1)[:, _GROUP // 2]
        agree = np.abs(groups[:, :, 1] - middles[:, 1:]) < _ON_LAYER_MM
        sound = agree.sum(axis=1) > 0.7 * _GROUP
        means = (groups * agree[:, :, None]).sum(axis=1) / agree.sum(axis=1, keepdims=True)
        place = plane.origin_mm.tolist()
        kept = [
            s for s in self._scans if time_s - s[0] < _MEMORY_S and s[1].origin_mm.tolist() != place
        ]
        self._scans = deque(
            [*kept, (time_s, plane, plane.to_scanner(_without_islands(means[sound])))], _MOST_SCANS
        )

    @property
    def points_mm(self) -> Floats:
        """(N, 3) in Scanner."""
        return np.vstack([np.empty((0, 3)), *(points for _, _, points in self._scans)])

    def injection(self, axis: Axis, diameter_mm: float) -> Injection | None:
        """None if too little of the layer was seen, or the axis meets it nowhere near."""
        points = self.points_mm
        # Of a level needle, nothing tells which end is the tip.
        level = 90 - axis.polar_deg < max(_LEVEL_DEG, 4 * axis.sigma_deg)
        if level or len(points) < 12:
            return None
        surface = _Surface(points[:: 1 + len(points) // _MOST_POINTS])
        reach = surface.reach_mm(axis.point_mm, axis.direction)
        if reach is None:
            return None
        point = axis.point_mm + reach * axis.direction
        normal, sigma_mm = surface.around(point)
        facing = max(abs(float(normal.dot(axis.direction))), 1e-6)
        sigma_mm = math.hypot(sigma_mm, axis.sigma_along_mm(reach)) / facing
        return Injection(point, normal, diameter_mm, sigma_mm) if sigma_mm < _VAGUEST_MM else None


def _without_islands(points: Floats) -> Floats:
    """Drops short stretches (N, 2) that stand off the layer, as over a buried needle."""
    pieces = np.split(points, np.flatnonzero(np.abs(np.diff(points[:, 1])) > _STEP_MM) + 1)
    if len(pieces) == 1:
        return points
    return np.vstack([points[:0], *(p for p in pieces if p[-1, 0] - p[0, 0] > _ISLAND_MM)])


class _Surface:
    """A robust sphere, as in the paper, plus a Gaussian process for the relief that it leaves."""

    def __init__(self, points: Floats) -> None:
        self._middle = points.mean(axis=0)
        self._points = points - self._middle
        design = _sphere_terms(self._points)
        prior = np.diag(_LEAST_RELIEF_MM / _PRIOR_SIGMA)
        self._sphere, _ = fit_bisquare(
            np.vstack([design, prior]), np.append(self._points[:, 2], np.zeros(4)), rounds=6
        )
        self._relief = self._points[:, 2] - design.dot(self._sphere)
        self._relief_mm = max(rms(self._relief), _LEAST_RELIEF_MM)
        # Neighbouring points share their relief, so they count for less than their number.
        information = design.T.dot(design) / (8 * self._relief_mm**2)
        self._covariance = np.linalg.inv(information + np.diag(_PRIOR_SIGMA**-2))

    def reach_mm(self, point_mm: Floats, direction: Floats) -> float | None:
        """How far along the line it first passes under the surface."""
        steps = np.arange(-3.0, 10.0, 0.1)
        line = point_mm - self._middle + steps[:, None] * direction
        under = line[:, 2] - _sphere_terms(line).dot(self._sphere)
        near = np.abs(under) < 1.5 * np.abs(self._relief).max() + 0.15
        if near.sum() < 2:
            return None
        self._condition(line[near])
        steps, under = steps[near], under[near] - self._kernel(line[near]).dot(self._weights)
        for i in np.flatnonzero((under[:-1] < 0) & (under[1:] >= 0))[:1]:
            return float(
                steps[i] + (steps[i + 1] - steps[i]) * under[i] / (under[i] - under[i + 1])
            )
        return None

    def around(self, point_mm: Floats) -> tuple[Floats, float]:
        """The upward normal there, and the standard deviation of the depth."""
        stencil = point_mm - self._middle + np.vstack([np.zeros(3), 0.01 * np.eye(3)])
        terms, kernel = _sphere_terms(stencil), self._kernel(stencil)
        above = terms.dot(self._sphere) + kernel.dot(self._weights) - stencil[:, 2]
        shares = cho_solve(self._factor, kernel[0], check_finite=False)
        open_terms = terms[0] - shares.dot(_sphere_terms(self._near))
        variance = self._relief_mm**2 - shares.dot(kernel[0]) + _POINT_SIGMA_MM**2
        variance += open_terms.dot(self._covariance).dot(open_terms)
        return unit(above[1:] - above[0]), math.sqrt(variance)

    def _condition(self, places: Floats) -> None:
        chosen = np.argsort(cdist(self._points[:, :2], places[:, :2]).min(axis=1))[:_NEAREST]
        self._near = self._points[chosen]
        # A pathology is rougher than the retina as a whole.
        self._relief_mm = max(self._relief_mm, rms(self._relief[chosen[: _NEAREST // 4]]))
        gram = self._kernel(self._near) + _POINT_SIGMA_MM**2 * np.eye(len(chosen))
        self._factor = cho_factor(gram, check_finite=False)
        self._weights = cho_solve(self._factor, self._relief[chosen], check_finite=False)

    def _kernel(self, places: Floats) -> Floats:
        apart = cdist(places[:, :2], self._near[:, :2]) * (math.sqrt(3) / _RELIEF_LENGTH_MM)
        return self._relief_mm**2 * (1 + apart) * np.exp(-apart)


def _sphere_terms(points: Floats) -> Floats:
    """A sphere as z = a + b x + c y + d (x² + y² + z²), which holds a plane too."""
    return np.column_stack([np.ones(len(points)), points[:, :2], np.square(points).sum(axis=1)])
