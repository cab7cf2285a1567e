"""A spatial calibration of every recording in a folder, as a table."""

import math
from functools import partial
from pathlib import Path
from typing import Any

from needlenav.io.recordings import SEQUENCE_SUFFIXES, read_recording
from needlenav.io.text import FilePath
from needlenav.progress import Progress, finish
from needlenav.scene.batch import tabulate_folder
from needlenav.scene.nodes import Node
from UltrasoundCalibrationLib.core import CalibrationCore
from UltrasoundCalibrationLib.spatial_work import SpatialWork

TABLE = "Spatial calibrations"
_NUMBERS = ("predicted_error_mm", "rms_mm", "tracker_lag_s", "pixel_width_mm", "pixel_height_mm")
_BLANK = {**dict.fromkeys(_NUMBERS, math.nan), "image_to_probe": ""}


def calibrate_folder(logic: CalibrationCore, folder: FilePath, progress: Progress) -> Node:
    # Unknown pointer ends are refused once, not in every row.
    logic.pointer(False)
    work = partial(_row, logic)
    return tabulate_folder(logic.scene, TABLE, folder, SEQUENCE_SUFFIXES, _BLANK, work, progress)


def _row(logic: CalibrationCore, path: Path, progress: Progress) -> dict[str, Any]:
    result = finish(SpatialWork.of_recording(logic, read_recording(path), None, progress).fit())
    lag_s = math.nan if result.tracker_lag_s is None else result.tracker_lag_s
    numbers = (result.predicted_error_mm, result.rms_mm, lag_s, *result.spacing_mm[:2])
    matrix = " ".join(f"{value:.9g}" for value in result.image_to_probe.ravel())
    return {**dict(zip(_NUMBERS, numbers, strict=True)), "image_to_probe": matrix}
