from dataclasses import replace

import numpy as np
import pytest

from needlenav.geometry.rigid import unit
from needlenav.needle.oct import METHODS, OctTracker
from needlenav.needle.oct.ellipse import Ellipse, section_shape
from needlenav.simulation.oct import OctScene
from needlenav.simulation.oct_image import Eye
from Testing.needle.oct.scenes import feed, simulated

STILL = OctScene(motion="still", azimuth_deg=60.0, frames=5)


def sections(scene, method="shadow", tissue="circle", change=lambda image: image):
    frames = [replace(f, image=change(f.image)) for f in simulated(scene).recording.frames()]
    return feed(OctTracker(scene.diameter_mm, method, tissue), frames)


def off_the_needle_mm(scene, estimates):
    """How far each fitted ellipse, all the way round, strays from the true needle's surface."""
    truth = simulated(scene).truth
    for estimate, point, rotation in zip(estimates, truth.positions, truth.rotations, strict=True):
        across = (estimate.outline_mm() - point) @ rotation[:, :2]
        yield np.abs(np.linalg.norm(across, axis=1) - scene.diameter_mm / 2).max()


@pytest.mark.parametrize("direction", [(0.5, 0.6, 0.6), (-0.3, 0.2, -0.9), (0.0, 0.9, 0.2)])
def test_a_section_gives_back_the_axis_and_its_mirror_image(direction):
    direction = unit(direction)
    shape, jacobian = section_shape(direction, 0.2)
    ellipse = Ellipse(np.array([0, 0, *shape]), np.eye(5), np.zeros(5))
    assert ellipse.principal[1] == pytest.approx(0.2)
    assert ellipse.directions()[int(direction[2] < 0)] == pytest.approx(direction)
    assert ellipse.directions()[int(direction[2] > 0)] == pytest.approx(direction * [1, 1, -1])
    nudged = [section_shape(direction + 1e-7 * step, 0.2)[0] for step in np.eye(3)]
    assert pytest.approx(jacobian, abs=1e-3) == (np.array(nudged) - shape).T / 1e-7


@pytest.mark.parametrize(
    ("method", "tissue", "eye", "within_mm"),
    [
        ("shadow", "circle", Eye(), 0.03),
        ("shadow", "circle", Eye(bump_mm=0.4), 0.03),
        ("shadow", "none", None, 0.03),
        ("ekf", "circle", Eye(), 0.06),
        ("ekf", "polynomial", Eye(bump_mm=0.4), 0.06),
        ("ekf", "none", None, 0.06),
    ],
)
def test_the_ellipse_lies_on_the_needle(method, tissue, eye, within_mm):
    scene = replace(STILL, eye=eye)
    assert max(off_the_needle_mm(scene, sections(scene, method, tissue))) < within_mm


def test_a_needle_that_sinks_into_the_retina_is_still_outlined():
    scene = replace(STILL, depth_mm=1.8)
    assert simulated(scene).truth.positions[-1, 2] > scene.eye.depth_mm
    assert max(off_the_needle_mm(scene, sections(scene))) < 0.03


@pytest.mark.parametrize("method", ["shadow", "ekf"])
def test_a_mirrored_needle_is_not_taken_for_a_real_one(method):
    scene = replace(STILL, depth_mm=0.15, azimuth_deg=90.0)
    seen = [estimate.ellipse is not None for estimate in sections(scene, method)]
    assert seen == [False, False, False, True, True]


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("tissue", ["circle", "polynomial"])
@pytest.mark.parametrize("width_mm", [0.15, 0.35])
def test_a_pathology_is_not_taken_for_a_needle(method, tissue, width_mm):
    eye = Eye(bump_mm=0.4, bump_width_mm=width_mm)
    scene = replace(STILL, eye=eye, present_s=(9, 9), frames=20)
    assert all(estimate.axis is None for estimate in sections(scene, method, tissue))


def test_an_arc_that_casts_no_shadow_is_not_a_needle():
    tissue = simulated(replace(STILL, present_s=(9, 9))).recording.images[2]
    estimates = sections(STILL, change=lambda image: np.vstack([image[:340], tissue[340:]]))
    assert all(estimate.ellipse is None for estimate in estimates)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("spread", [0, 60])
def test_a_blank_or_noisy_scan_holds_no_needle(method, spread):
    rng = np.random.default_rng(0)
    estimates = sections(STILL, method, change=lambda image: rng.normal(90, spread, image.shape))
    assert all(estimate.ellipse is None for estimate in estimates)


@pytest.mark.parametrize(
    "change",
    [
        lambda image: image.astype(np.uint16) * 250,
        lambda image: image / 255 - 3,
        lambda image: np.dstack([image] * 3),
    ],
    ids=["16 bits", "floats", "colour"],
)
def test_the_type_of_the_pixels_does_not_matter(change):
    for plain, changed in zip(sections(STILL), sections(STILL, change=change), strict=True):
        assert changed.ellipse.values == pytest.approx(plain.ellipse.values, abs=1e-4)
