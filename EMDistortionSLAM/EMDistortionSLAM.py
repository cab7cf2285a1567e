"""The Slicer module that maps and removes the distortion of an EM tracker's field."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from slicer.ScriptedLoadableModule import ScriptedLoadableModule

# In a checkout the shared package is one folder up, which Slicer does not put on the path.
_ROOT = Path(__file__).resolve().parents[1]
if (_ROOT / "needlenav").is_dir() and str(_ROOT) not in sys.path:
    sys.path.append(str(_ROOT))

from EMDistortionSLAMLib.logic import EMDistortionSLAMLogic  # noqa: E402
from EMDistortionSLAMLib.map_page import MapPage  # noqa: E402
from EMDistortionSLAMLib.rig_pages import CollectPage, ResultPage, SensorsPage  # noqa: E402
from EMDistortionSLAMLib.self_test import EMDistortionSLAMTest  # noqa: E402
from needlenav.panel.page import Page  # noqa: E402
from needlenav.panel.widget import ModuleWidget  # noqa: E402

__all__ = ["EMDistortionSLAMLogic", "EMDistortionSLAMTest"]


class EMDistortionSLAM(ScriptedLoadableModule):
    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        parent.title = "EM Distortion SLAM"
        parent.categories = ["IGT"]
        parent.dependencies = []
        parent.contributors = ["The NeedleNav contributors"]
        parent.helpText = (
            "Tracks a tool that carries two to four EM sensors, maps the field's distortion as it "
            "moves, and gives the corrected pose as the transform CorrectedToolToTracker. To try "
            "it without hardware, connect the simulator and press Start."
        )
        parent.acknowledgementText = "Part of NeedleNav. Research software, not a medical device."


class EMDistortionSLAMWidget(ModuleWidget):
    logic_class = EMDistortionSLAMLogic

    def tasks(self) -> Mapping[str, Sequence[type[Page]]]:
        return {"Map distortion": [MapPage], "Identify rig": [SensorsPage, CollectPage, ResultPage]}
