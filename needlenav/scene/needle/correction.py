"""Poses with the EM field's distortion taken out, under their usual names."""

from dataclasses import replace

from needlenav.errors import Refusal
from needlenav.recording import Frame, Recording

_PREFIX = "Corrected"
_PATIENCE_S = 0.2
_NONE_ARRIVE = (
    "No corrected poses arrive, so the tracker's own are used. Start EM Distortion SLAM, or turn "
    "the correction off."
)


class Correction:
    """With `use_corrected`, each CorrectedAToB in a frame stands in for AToB."""

    def __init__(self, use_corrected: bool = False) -> None:
        self._swaps = use_corrected
        self._corrected_at: float | None = None
        self.note = ""

    def of_frame(self, frame: Frame) -> Frame:
        if not self._swaps or not frame.poses:
            return frame
        corrected = {
            name.removeprefix(_PREFIX): pose
            for name, pose in frame.poses.items()
            if name.startswith(_PREFIX)
        }
        if corrected or self._corrected_at is None:
            self._corrected_at = frame.time
        self.note = _NONE_ARRIVE if abs(frame.time - self._corrected_at) > _PATIENCE_S else ""
        return replace(frame, poses={**frame.poses, **corrected})

    def of_recording(self, recording: Recording) -> Recording:
        if not self._swaps:
            return recording
        if not any(name.startswith(_PREFIX) for name in recording.poses):
            raise Refusal(
                "The recording holds no corrected poses. Give a saved distortion map instead, or "
                "turn the correction off."
            )
        frames = map(self.of_frame, recording.frames(with_images=False))
        return replace(recording, poses=Recording.of_frames(frames).poses)
