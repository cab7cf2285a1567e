"""The files and checks of the distortion sections in docs/scripting.md."""

import numpy as np

from needlenav.io.distortion_map import read_distortion_map
from needlenav.io.pose_log import read_pose_log, write_pose_log
from needlenav.scene import distortion, nodes
from needlenav.simulation.em_tracker import simulate_rig


def _plate():
    return simulate_rig("plate", 0, 12, 10)


def write_files(folder):
    write_pose_log(folder / "clean.csv", simulate_rig("clean", 0, 8, 10).recording.poses)
    write_pose_log(folder / "near-metal.csv", _plate().recording.poses)
    (folder / "sessions").mkdir()
    (folder / "sessions" / "cut.csv").write_text("time,name,x")
    (folder / "sessions" / "whole.csv").write_bytes((folder / "clean.csv").read_bytes())


def check_files(names, folder):
    found = read_pose_log(folder / "corrected.csv").poses["ToolToTracker"]
    corrected_mm, raw_mm = (
        np.linalg.norm(poses.positions - _plate().tool_to_tracker.positions, axis=1)[-30:].mean()
        for poses in (found, names["track"].raw_tool_to_tracker)
    )
    assert corrected_mm < 0.5 * raw_mm
    assert "Sensor3" in (folder / "rig.xml").read_text()
    assert [names["table"].GetCellText(row, 1) == "OK" for row in range(2)] == [False, True]


def check_live(names, folder):
    logic = names["logic"]
    assert len(logic.identification.rig) == 3
    visited = nodes.read_points(nodes.find_node(logic.scene, distortion.CORRECTED_PATH))
    assert read_distortion_map(folder / "room.json").explored(visited).mean() > 0.9
