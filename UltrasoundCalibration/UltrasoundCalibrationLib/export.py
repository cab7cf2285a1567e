"""The scene's calibrations, written back into the user's PLUS config."""

import logging
import math

from needlenav.errors import Refusal
from needlenav.io.config import PlusConfig
from needlenav.io.text import number
from needlenav.scene import nodes
from needlenav.scene.calibration import read_lag, write_lag
from needlenav.scene.fixed import IMAGE_TO_PROBE, calibration_nodes, is_calibration, read_notes
from UltrasoundCalibrationLib.core import CalibrationCore

log = logging.getLogger(__name__)


def with_results(logic: CalibrationCore) -> PlusConfig:
    """Results of the simulator go into an empty config, never into that of real devices."""
    simulated = logic.simulated
    config = PlusConfig.empty() if simulated else logic.feed.config
    found = calibration_nodes(logic.scene, simulated)
    ours = {name: node for name, node in found.items() if is_calibration(node)}
    if not ours and read_lag(logic.scene, simulated) is None:
        raise Refusal("There is nothing to export. Calibrate first.")
    for name, node in ours.items():
        notes = {key: text for key, text in read_notes(node).items() if key != "Error"}
        exported = f"ImageTo{logic.settings.probe_frame}" if name == IMAGE_TO_PROBE else name
        error_mm = logic.error_mm(name, simulated)
        config = config.with_transform(exported, nodes.read_matrix(node), error_mm, notes)
    return _with_lag(logic, config)


def _with_lag(logic: CalibrationCore, config: PlusConfig) -> PlusConfig:
    lag, tool = read_lag(logic.scene, logic.simulated), f"{logic.settings.probe_frame}ToTracker"
    if lag is None:
        return config
    device = config.tracker_device(tool)
    if device is None:
        log.warning(
            "The lag is not in the file, which has no tracker Device: subtract %.4f from your "
            "tracker's LocalTimeOffsetSec yourself.",
            lag.lag_s,
        )
        return config
    try:
        offset_s = number(device.get("LocalTimeOffsetSec") or "0")
    except ValueError:
        raise Refusal("The tracker's LocalTimeOffsetSec is not a number. Correct it.") from None
    # A config that was exported and loaded again already has this lag in its offset.
    if math.isnan(lag.offset_s):
        lag = lag._replace(offset_s=offset_s)
        write_lag(logic.scene, lag, logic.simulated)
    return config.with_tracker_lag(lag.lag_s + offset_s - lag.offset_s, tool)
