"""Poses with the EM field's distortion taken out, under their usual names."""

from dataclasses import replace

from needlenav.recording import Frame, Recording
from NeedleTrackingLib.wiring import NeedleSettings

_PREFIX = "Corrected"


class Correction:
    def __init__(self, settings: NeedleSettings) -> None:
        self._swaps = settings.use_corrected
        self.note = ""

    def of_frame(self, frame: Frame) -> Frame:
        if not self._swaps or not frame.poses:
            return frame
        corrected = {
            name.removeprefix(_PREFIX): pose
            for name, pose in frame.poses.items()
            if name.startswith(_PREFIX)
        }
        return replace(frame, poses={**frame.poses, **corrected})

    def of_recording(self, recording: Recording) -> Recording:
        if not self._swaps:
            return recording
        frames = map(self.of_frame, recording.frames(with_images=False))
        return replace(recording, poses=Recording.of_frames(frames).poses)
