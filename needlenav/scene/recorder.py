"""Live frames, kept until the user saves them."""

from needlenav.errors import Refusal
from needlenav.recording import Frame, Recording

MOST_BYTES = 2 * 2**30
_BYTES_A_POSE = 600


class Recorder:
    """Whatever stops it, it keeps its frames until the next start."""

    def __init__(self) -> None:
        self.active = False
        self.frames: list[Frame] = []
        self.size_bytes = 0
        self._format: tuple[object, ...] | None = None

    def start(self) -> None:
        self.active, self.frames, self.size_bytes, self._format = True, [], 0, None

    @property
    def duration_s(self) -> float:
        return self.frames[-1].time - self.frames[0].time if self.frames else 0.0

    def add(self, frames: list[Frame]) -> None:
        """Stops, with a refusal, at a frame that could not be saved with the others."""
        for frame in frames:
            self.size_bytes += _BYTES_A_POSE * len(frame.poses)
            if frame.image is not None:
                self.size_bytes += frame.image.nbytes
                self._format = self._format or (frame.image.shape, frame.image.dtype)
                if self._format != (frame.image.shape, frame.image.dtype):
                    raise self._stopped("the image's size changed")
            if self.size_bytes > MOST_BYTES:
                raise self._stopped(f"it holds {MOST_BYTES / 2**30:g} GB")
            self.frames.append(frame)

    def stop(self) -> Recording:
        self.active = False
        if not self.frames:
            raise Refusal("Nothing has been recorded. Connect a source, and record first.")
        return Recording.of_frames(self.frames)

    def _stopped(self, cause: str) -> Refusal:
        self.active = False
        return Refusal(f"The recording stopped, because {cause}. Save it, and start another.")
