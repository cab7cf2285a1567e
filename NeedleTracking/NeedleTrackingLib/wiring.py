"""The guides that the module offers, and all of its settings. No Qt."""

from dataclasses import dataclass

from needlenav.scene.needle.beacon_guide import BeaconDeflectionGuide, BeaconGuide
from needlenav.scene.needle.beacon_input import BeaconSettings
from needlenav.scene.needle.deflection_guide import DeflectionGuide, DeflectionSettings
from needlenav.scene.needle.guide import Guide
from needlenav.scene.needle.oct_guide import OctGuide, OctSettings

GUIDES: tuple[type[Guide], ...] = (DeflectionGuide, BeaconDeflectionGuide, BeaconGuide, OctGuide)


@dataclass(frozen=True)
class NeedleSettings(DeflectionSettings, BeaconSettings, OctSettings):
    """`guide` is a guide's label. With `use_corrected`, each CorrectedAToB that the distortion
    module gives stands in for AToB; `distortion_map` names a saved map to correct by instead."""

    guide: str = DeflectionGuide.label
    use_corrected: bool = False
    distortion_map: str = ""
