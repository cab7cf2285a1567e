"""A spatial calibration of every recording in a folder, as a table."""

import math
from pathlib import Path
from typing import Any

from needlenav.errors import Refusal
from needlenav.io.recordings import SEQUENCE_SUFFIXES, read_recording
from needlenav.io.tables import as_cell
from needlenav.io.text import FilePath
from needlenav.progress import Progress, finish, part
from needlenav.scene import plots
from needlenav.scene.nodes import Node
from UltrasoundCalibrationLib.core import CalibrationCore
from UltrasoundCalibrationLib.spatial_work import SpatialWork

TABLE = "Spatial calibrations"
_NUMBERS = ("predicted_error_mm", "rms_mm", "tracker_lag_s", "pixel_width_mm", "pixel_height_mm")
_BLANK = {"file": "", "status": "", **dict.fromkeys(_NUMBERS, math.nan), "image_to_probe": ""}


def calibrate_folder(logic: CalibrationCore, folder: FilePath, progress: Progress) -> Node:
    try:
        paths = sorted(p for p in Path(folder).iterdir() if p.suffix.lower() in SEQUENCE_SUFFIXES)
    except OSError as error:
        raise Refusal(f"Cannot list {folder}: {error.strerror}. Check the path.") from None
    if not paths:
        raise Refusal(f"{folder} holds no {', '.join(SEQUENCE_SUFFIXES)} files. Check the path.")
    logic.pointer(False)
    rows = []
    for index, path in enumerate(paths):
        share = part(progress, index / len(paths), (index + 1) / len(paths))
        rows.append({**_BLANK, "file": as_cell(path.name), **_row(logic, path, share)})
        # Written after each file, so that a cancelled batch keeps its rows.
        table = plots.write_table(logic.scene, TABLE, {k: [row[k] for row in rows] for k in _BLANK})
        share(1.0)
    return table


def _row(logic: CalibrationCore, path: Path, progress: Progress) -> dict[str, Any]:
    try:
        result = finish(SpatialWork.of_recording(logic, read_recording(path), None, progress).fit())
    except Refusal as refusal:
        return {"status": as_cell(str(refusal))}
    lag_s = math.nan if result.tracker_lag_s is None else result.tracker_lag_s
    numbers = (result.predicted_error_mm, result.rms_mm, lag_s, *result.spacing_mm[:2])
    matrix = " ".join(f"{value:.9g}" for value in result.image_to_probe.ravel())
    return {"status": "OK", **dict(zip(_NUMBERS, numbers, strict=True)), "image_to_probe": matrix}
