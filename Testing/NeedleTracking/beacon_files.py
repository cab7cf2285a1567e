"""The inputs of the beacon's scripting snippet, and its check."""

import numpy as np

from needlenav.io.pose_log import read_pose_log
from needlenav.io.recordings import write_recording
from needlenav.simulation import beacon
from Testing.needle.beacon import scenes

TIP = "NeedleTipToArray"


def write_array(path):
    np.savetxt(path, scenes.ELEMENTS, delimiter=",", header="x,y,z", comments="")


def write_files(folder):
    write_array(folder / "array.csv")
    grid = beacon.simulate(scenes.DEVICE, *beacon.stage_grid((3, 3, 4)))
    write_recording(folder / "grid.mha", grid)
    write_recording(folder / "insertion.mha", scenes.insertion(frames=20))


def check_files(names, folder):
    saved = read_pose_log(folder / "tip.csv").poses[TIP]
    assert scenes.assess(saved, scenes.insertion(frames=20).poses[TIP])[0] < 0.1
