from dataclasses import replace

import numpy as np
import pytest

from needlenav.simulation.oct import OctScene, simulate

ONE = OctScene(((0.0, 0.0),), "still", polar_deg=90.0, azimuth_deg=90.0, frames=1)
ROW_MM, MIDDLE = 0.005, 128


def scan(scene):
    return simulate(scene).recording.images[0].astype(float)


def test_the_needle_shows_its_top_and_shades_the_retina():
    image = scan(ONE)
    assert image[:, MIDDLE].argmax() * ROW_MM == pytest.approx(0.95 - 0.205, abs=0.006)
    shaded = image[440:470].mean(axis=0) < 20
    assert shaded.sum() * 4 / 256 == pytest.approx(0.41, abs=0.035)


def test_a_needle_above_the_scan_is_mirrored_into_it():
    image = scan(replace(ONE, depth_mm=-0.3))
    assert image[:, MIDDLE].argmax() * ROW_MM == pytest.approx(0.3 + 0.205, abs=0.006)


def test_a_buried_needle_seems_deeper_and_leaves_the_tissue_above_it():
    column = scan(replace(ONE, depth_mm=2.405, metal_db=60.0))[:, MIDDLE - 1 : MIDDLE + 2].mean(
        axis=1
    )
    assert column.argmax() * ROW_MM == pytest.approx(2.2 + 0.2 * 0.033, abs=0.004)
    assert column[402:430].mean() > 60 > 20 > column[450:].mean()


def test_the_truth_lies_in_each_scans_plane():
    simulation = simulate(OctScene(((30.0, 0.2), (100.0, -0.1)), "freehand", frames=4))
    scanner_to_image = np.linalg.inv(simulation.recording.poses["ImageToScanner"].matrices)
    assert (scanner_to_image @ simulation.truth.matrices)[:, 2, 3] == pytest.approx(0, abs=1e-9)
