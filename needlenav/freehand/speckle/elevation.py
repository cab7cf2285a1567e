"""Motion out of the image plane. Correlation gives only distances, so signs come from a key frame.

A plane is (shift along z in mm, turn about x, turn about y) of a later frame.
"""

import numpy as np

from needlenav.arrays import Floats, Mask
from needlenav.freehand.speckle.curves import REACH, Curves
from needlenav.freehand.speckle.fitting import Fit, fit_weighted
from needlenav.freehand.speckle.grid import COLUMNS, ROWS, Grid

_SHORTEST_DIRECT = 0.13
"""In beam widths. The curves are flat at zero, so shorter steps are read against a key frame."""


class Elevation:
    def __init__(self, curves: Curves, grid: Grid) -> None:
        self._curves, self._design = curves, grid.plane_design
        self._width_mm = curves.width_mm.ravel()

    def distances_mm(self, correlation: Floats) -> Floats:
        return self._curves.distance_mm(correlation.reshape(ROWS, COLUMNS)).ravel()

    def elevations_mm(self, plane: Floats) -> Floats:
        return self._design @ plane

    def in_widths(self, distances_mm: Floats) -> float:
        """The RMS over the patches."""
        widths = distances_mm / self._width_mm
        return float(np.sqrt(widths @ widths / len(widths)))

    def unsigned_plane(self, distances_mm: Floats, usable: Mask) -> Fit:
        """One of the two mirrored planes at these distances, even if it cuts through the image."""
        design, squares = self._design[usable], distances_mm[usable] ** 2
        scaled = design / np.abs(design).max(axis=0).clip(1e-9)
        products = (scaled[:, :, None] * scaled[:, None, :]).reshape(-1, 9)
        quadric = np.linalg.lstsq(products, squares, rcond=None)[0].reshape(3, 3)
        crossing = np.ones(len(usable))
        crossing[usable] = np.sign(scaled @ np.linalg.eigh(quadric)[1][:, -1])
        weights = usable / self._width_mm**2
        fits = [fit_weighted(self._design, s * distances_mm, weights) for s in (1, crossing)]
        return min(
            fits, key=lambda fit: np.sum((np.abs(design @ fit.values) - distances_mm[usable]) ** 2)
        )

    def signed_plane(
        self, step_mm: Floats, usable: Mask, from_key_mm: Floats, to_key: Floats, key_usable: Mask
    ) -> Fit:
        """The step from the previous frame, which lay at the signed `from_key_mm` from a key frame.

        `step_mm` are the distances to the previous frame, and `to_key` the key's correlations.
        """
        probe_mm = np.maximum(step_mm, 0.05 * self._width_mm)
        onward, back, here = (
            self._correlation(from_key_mm + sign * probe_mm) for sign in (1, -1, 0)
        )
        slope = (onward - back) / (2 * probe_mm)
        information = key_usable * usable * slope**2 / (1.02 - here**2)
        # Between the correlations that a step onward and a step back would give.
        by_key = (to_key - (onward + back) / 2) * slope / (slope**2 + 1e-9)
        rough = fit_weighted(self._design, by_key, information)
        if self.in_widths(self._design @ rough.values) < _SHORTEST_DIRECT:
            # Differences of distances add up to the distance from the key, so they do not drift.
            change = np.sign(from_key_mm) * self.distances_mm(to_key) - from_key_mm
            same_side = np.abs(from_key_mm) > 1.5 * probe_mm
            return fit_weighted(self._design, np.where(same_side, change, by_key), information)
        return self._direct(step_mm, usable, rough.values, by_key)

    def _direct(self, step_mm: Floats, usable: Mask, plane: Floats, by_key: Floats) -> Fit:
        for _ in range(2):
            expected = self._design @ plane
            widths = np.abs(expected) / self._width_mm
            is_short = widths < _SHORTEST_DIRECT / 2
            observed = np.where(is_short, by_key, np.sign(expected) * step_mm)
            # A distance errs by a share of itself, and by more as the correlation fades.
            variance = self._width_mm**2 * (0.1**2 + widths**2) * np.exp(widths**2)
            fit = fit_weighted(self._design, observed, usable * (widths < REACH) / variance)
            plane = fit.values
        return fit

    def _correlation(self, distances_mm: Floats) -> Floats:
        return self._curves.correlation(distances_mm.reshape(ROWS, COLUMNS)).ravel()
