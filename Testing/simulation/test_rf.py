import numpy as np
import pytest
from scipy.signal import hilbert

from needlenav import Refusal
from needlenav.geometry.rigid import rms
from needlenav.simulation.rf_sweep import simulate_sweep
from Testing.freehand.sweeps import PROBE, errors_mm


def intensity_ratio(medium):
    power = np.abs(hilbert(simulate_sweep(1, PROBE, 2, medium=medium).recording.images[0], axis=0))
    return np.mean(power**4) / np.mean(power**2) ** 2


def test_the_phantoms_speckle_is_near_rayleigh_and_tissues_is_not():
    # Rayleigh speckle gives 2, and n scatterers in a resolution cell add 1 / n; here n is 2.3.
    assert intensity_ratio("speckle") == pytest.approx(2 + 1 / 2.3, abs=0.2)
    assert intensity_ratio("tissue") > 4


def test_a_frame_is_the_same_in_any_order():
    first, second = (simulate_sweep(1, PROBE, 9).recording.images for _ in range(2))
    assert np.array_equal(list(first)[8], second[-1])


@pytest.mark.parametrize(("metal", "error_mm"), [(False, 0.45), (True, 1.33)])
def test_em_errs_as_much_as_the_papers(metal, error_mm):
    sweep = simulate_sweep(1, PROBE, metal=metal)
    errors = errors_mm(sweep.recording.poses["ProbeToTracker"], sweep)
    assert rms(errors) == pytest.approx(error_mm, rel=0.08)


@pytest.mark.parametrize("settings", [{"medium": "bone"}, {"motion": "dance"}, {"frames": 0}])
def test_an_unknown_scene_is_refused(settings):
    with pytest.raises(Refusal):
        simulate_sweep(**settings)
