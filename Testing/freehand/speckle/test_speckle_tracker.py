import numpy as np
import pytest

from needlenav import Refusal
from needlenav.freehand.speckle.echoes import b_mode, looks_like_rf
from needlenav.freehand.speckle.tracker import MIRROR, SpeckleTracker
from needlenav.geometry.rigid import rotvec_of
from Testing.freehand.sweeps import PROBE, along, curves, freehand, stage


def tracker():
    return SpeckleTracker(curves(), PROBE.image_to_probe)


def travelled(**axes):
    """Measured and true sums of steps (N, 6), in mm and degrees, on the better mirrored side."""
    count = len(next(iter(axes.values())))
    names = ("x", "y", "z", "about_x", "about_y", "about_z")
    images, true = along(np.column_stack([axes.get(name, np.zeros(count)) for name in names]))
    steps = list(map(tracker().update, images))[1:]
    units = np.repeat([1, np.degrees(1)], 3)
    measured = np.cumsum([step.motion for step in steps], axis=0) * units
    true = np.cumsum(np.hstack([true[:, :3, 3], rotvec_of(true[:, :3, :3])]), axis=0) * units
    return min(measured, measured * MIRROR, key=lambda m: np.abs(m - true).sum()), true


def test_in_plane_motion_is_found_to_a_small_part_of_a_pixel():
    ramp = np.arange(10)
    measured, true = travelled(x=0.31 * ramp, y=-0.17 * ramp, z=0.1 * ramp, about_z=0.2 * ramp)
    assert np.abs(measured - true)[-1, [0, 1, 5]].max() < 0.02


@pytest.mark.parametrize("step_mm", [0.02, 0.12, 0.3])
def test_distance_and_sign_hold_through_an_abrupt_reversal(step_mm):
    measured, true = travelled(z=step_mm * (14 - np.abs(np.arange(26) - 14)))
    assert np.abs(measured - true)[5:, 2].max() < 0.01 + 0.03 * 14 * step_mm


def test_a_plane_that_turns_through_the_image_is_followed():
    measured, true = travelled(about_y=0.8 * np.arange(12))
    assert measured[-1, 4] == pytest.approx(true[-1, 4], rel=0.08)
    assert abs(measured[-1, 2]) < 0.05


def test_a_pause_adds_no_distance_and_keeps_the_side():
    measured, true = travelled(z=np.cumsum(np.repeat([0.1, 0.0, -0.1], [6, 20, 4])))
    assert np.abs(measured - true)[:, 2].max() < 0.03


def test_a_long_step_starts_a_new_chain():
    images, _ = along([[0, 0, z, 0, 0, 0] for z in (0, 0.1, 1.6, 1.7)])
    steps = list(map(tracker().update, images))
    assert [step.motion is None for step in steps] == [True, False, True, False]
    assert steps[3].new_side


def test_blank_broken_and_repeated_frames_are_bridged():
    first, _, third = stage().recording.images[0:6:2]
    live = tracker()
    live.update(first)
    for useless in (np.zeros_like(first), np.full(first.shape, np.nan), first):
        assert live.update(useless) is None
    assert abs(live.update(third).motion[2]) == pytest.approx(0.16, abs=0.015)


def test_tissue_shows_in_the_contrast():
    tissue, phantom = freehand(medium="tissue").recording.images, freehand().recording.images
    assert tracker().update(tissue[0]).contrast > 1.5
    assert tracker().update(phantom[0]).contrast == pytest.approx(1, abs=0.15)


def test_rf_is_told_from_b_mode_whatever_its_offset():
    rf = stage().recording.images[0]
    assert looks_like_rf(rf) and looks_like_rf((rf + 2048).astype(np.uint16))
    assert not looks_like_rf(b_mode(rf))
    wire_in_water = np.zeros((200, 100), np.uint8)
    wire_in_water[50:52, 40:48] = 255
    assert not looks_like_rf(wire_in_water)


def test_frames_of_another_size_or_kind_are_refused():
    rf = stage().recording.images[0]
    with pytest.raises(Refusal, match=r"64x320.*60x320"):
        tracker().update(rf[:, :60])
    with pytest.raises(Refusal, match="made from RF frames, and these are B-mode"):
        tracker().update(b_mode(rf))


def test_another_pixel_size_gives_a_warning(caplog):
    deeper = PROBE.image_to_probe @ np.diag([1, 1.3, 1, 1])
    SpeckleTracker(curves(), deeper).update(stage().recording.images[0])
    assert "pixel size differs by 30%" in caplog.text
