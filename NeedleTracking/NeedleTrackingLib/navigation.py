"""One live run: frames in, the overlay out."""

import math
from dataclasses import dataclass

from needlenav.arrays import Floats
from needlenav.geometry.rigid import map_points
from needlenav.needle.guidance import (
    Aim,
    NeedleView,
    PlaneOffset,
    aim_at,
    offset_from,
    plane_of_image,
)
from needlenav.recording import Frame
from needlenav.scene import image
from needlenav.scene.needle_overlay import NeedleOverlay
from needlenav.scene.nodes import Scene
from NeedleTrackingLib.correction import Correction
from NeedleTrackingLib.guide import Guide, Picture

_PROBE_LOST_S = 0.1
_VIDEO_STOPPED_S = 1.0


@dataclass(frozen=True)
class Status:
    """What the overlay shows. `needle` is None while the needle is lost."""

    needle: NeedleView | None = None
    aim: Aim | None = None
    offset: PlaneOffset | None = None


class Navigation:
    def __init__(self, scene: Scene, guide: Guide, correction: Correction) -> None:
        self.guide, self.status = guide, Status()
        self.image_is_unplaced = False
        self._scene, self._correction = scene, correction
        self._overlay = NeedleOverlay(scene, guide.output, guide.scale)
        self._plane: Floats | None = None
        self._banner_mm: Floats | None = None
        self._sighted_at = self._pictured_at = self._imaged_at = -math.inf

    @property
    def note(self) -> str:
        return self._correction.note

    def step(self, frames: list[Frame], now: float, target_mm: Floats | None) -> None:
        picture = None
        for frame in map(self._correction.of_frame, frames):
            if self.guide.take(frame):
                # After a stall many frames come at once, and only their stamps tell their age.
                self._sighted_at = now - max(frames[-1].time - frame.time, 0.0)
            if frame.image is not None:
                picture, self._imaged_at = self.guide.picture(frame) or picture, now
        self._show_image(picture, now)
        if now - self._sighted_at > self.guide.patience_s:
            if frames or self.status.needle is not None:
                self.show(None, target_mm)
        elif frames:
            self.show(self.guide.view(), target_mm)

    def show(self, needle: NeedleView | None, target_mm: Floats | None) -> None:
        if needle is None:
            self.status = Status()
            self._overlay.show_lost(self._banner_mm)
            return
        aim = None if target_mm is None else aim_at(needle, target_mm)
        offset = None
        if self._plane is not None and needle.has_tip:
            offset = offset_from(self._plane, needle.tip_mm, self.guide.scale)
        self.status = Status(needle, aim, offset)
        self._overlay.show(needle, self._plane, aim)

    def hide(self) -> None:
        self.status = Status()
        self._overlay.hide()
        image.hide_image(self._scene)

    def _show_image(self, picture: Picture | None, now: float) -> None:
        if picture is not None:
            image.follow_image(self._scene, image.place_image(self._scene, *picture))
            image_to_world = picture.probe_to_world.dot(picture.image_to_probe)
            rows, columns = picture.pixels.shape[:2]
            self._plane, self._pictured_at = plane_of_image(image_to_world), now
            self._banner_mm = map_points(image_to_world, (0.25 * columns, 0.2 * rows, 0))
        stopped = now - self._imaged_at > _VIDEO_STOPPED_S
        unplaced = self._imaged_at - self._pictured_at > _PROBE_LOST_S
        self.image_is_unplaced = unplaced and not stopped
        if (stopped or unplaced) and self._plane is not None:
            self._plane = None
            image.hide_image(self._scene)
