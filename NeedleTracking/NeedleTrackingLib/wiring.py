"""The guides that the module offers, and all of its settings. No Qt."""

from dataclasses import dataclass

from NeedleTrackingLib.deflection_guide import DeflectionGuide, DeflectionSettings
from NeedleTrackingLib.guide import Guide

GUIDES: tuple[type[Guide], ...] = (DeflectionGuide,)


@dataclass(frozen=True)
class NeedleSettings(DeflectionSettings):
    """`guide` is a guide's label. With `use_corrected`, each CorrectedAToB that the distortion
    module gives stands in for AToB; `distortion_map` names a saved map to correct by instead."""

    guide: str = DeflectionGuide.label
    probe: str = "ProbeToTracker"
    use_corrected: bool = False
    distortion_map: str = ""
