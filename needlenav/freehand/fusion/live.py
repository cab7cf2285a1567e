"""The probe's pose from EM and speckle, frame by frame."""

import math
from dataclasses import dataclass

from needlenav.arrays import Floats, Pixels
from needlenav.errors import Refusal
from needlenav.freehand.fusion.adaptive import AdaptiveFilter
from needlenav.freehand.fusion.observation import Estimate, Observation, em_alone
from needlenav.freehand.fusion.observer import Observer
from needlenav.freehand.fusion.ukf import PaperFilter
from needlenav.freehand.speckle.curves import Curves

ONLINE_METHODS = ("em", "speckle", "ukf", "adaptive")


@dataclass(frozen=True, eq=False)
class FusedPose:
    """The method's ProbeToTracker with its predicted RMS error, beside EM's and the speckle's own.

    A pose that is not known is None. `em_drift_mm` is how far EM has drifted since the first frame.
    """

    probe_to_tracker: Floats | None
    sigma_mm: float
    em: Floats | None
    speckle: Floats | None
    speckle_lost: bool
    em_drift_mm: float
    observation: Observation


class ProbeFusion:
    def __init__(self, curves: Curves, image_to_probe: Floats, method: str = "adaptive") -> None:
        if method not in ONLINE_METHODS:
            raise Refusal(
                f"There is no online fusion method '{method}'. Choose one of "
                f"{', '.join(ONLINE_METHODS)}."
            )
        self._method = method
        self._observer = Observer(curves, image_to_probe)
        self.plane_to_probe = self._observer.plane_to_probe
        self._adaptive = AdaptiveFilter(self.plane_to_probe, curves.scale_error)
        self._paper = PaperFilter(self.plane_to_probe)
        self._at_image: tuple[Estimate | None, Estimate | None] = (None, None)

    def update(
        self, time_s: float, image: Pixels | None, probe_to_tracker: Floats | None
    ) -> FusedPose:
        """Either of the image and the EM pose may be absent."""
        seen = self._observer.observe(time_s, image, probe_to_tracker)
        speckle = self._observer.chain.update(seen)
        fused = self._fuse(seen, speckle)
        lost = seen.motion is None or self._adaptive.speckle_misleads
        if image is not None:
            self._at_image = fused, speckle
        elif carried := self._observer.carry(self._at_image[1], time_s):
            speckle, lost = carried, False
            if self._method in ("speckle", "adaptive"):
                fused = self._observer.carry(self._at_image[0], time_s)
        return FusedPose(
            None if fused is None else fused.probe_to_tracker,
            math.nan if fused is None else fused.sigma_mm,
            seen.em,
            None if speckle is None else speckle.probe_to_tracker,
            lost,
            0.0 if fused is None else fused.em_drift_mm,
            seen,
        )

    def _fuse(self, seen: Observation, speckle: Estimate | None) -> Estimate | None:
        if self._method == "adaptive":
            return self._adaptive.update(seen)
        if self._method == "ukf":
            return self._paper.update(seen, self._observer.chain.mirror)
        return speckle if self._method == "speckle" else em_alone(seen)
