import numpy as np
import pytest

from needlenav import Refusal
from needlenav.calibration.pivot import calibrate_pivot
from needlenav.geometry.rigid import pose, rms, rotation_of
from needlenav.geometry.series import PoseSeries
from needlenav.io.config import read_config
from needlenav.io.recordings import read_recording, write_recording
from needlenav.simulation.pointer import POINTER, CalibrationBench, take

TIP = np.array([5.0, -3.0, 150.0])
LSQR = ("--columns", "x,y,z,qx,qy,qz,qw")


def swung(rotvecs, noise_mm=0.15):
    rotations = rotation_of(rotvecs)
    noise = np.random.default_rng(1).normal(0, noise_mm, rotvecs.shape)
    return PoseSeries.of(
        np.arange(len(rotvecs)) / 30, pose(rotations, noise + 200 - rotations @ TIP)
    )


def test_slips_are_left_out_and_the_predicted_error_is_honest():
    errors, claims = [], []
    for seed in range(20):
        bench, end = CalibrationBench(seed), ("tip", "tail")[seed % 2]
        result = calibrate_pivot(take(bench.pivot(end), 8).resolve(POINTER))
        errors.append(np.linalg.norm(result.tip_mm - getattr(bench, f"{end}_mm")))
        claims.append(result.predicted_error_mm)
    assert rms(errors) < 0.12
    assert 1 / 1.5 < rms(claims) / rms(errors) < 1.5


def test_a_long_pause_does_not_outvote_the_swing():
    rotvecs = np.random.default_rng(0).normal(0, 0.3, (400, 3))
    rotvecs[:320] = 0
    assert np.linalg.norm(calibrate_pivot(swung(rotvecs)).tip_mm - TIP) < 0.2


def test_exact_poses_give_the_exact_tip():
    result = calibrate_pivot(swung(np.random.default_rng(0).normal(0, 0.3, (12, 3)), 0.0))
    assert result.tip_mm == pytest.approx(TIP, abs=1e-6)


@pytest.mark.parametrize(
    ("scales", "count", "noise_mm", "cause"),
    [
        ((0.002, 0.002, 0.002), 100, 0.1, "hardly moved"),
        ((0.4, 0.002, 0.002), 100, 0.1, "one axis only"),
        ((0.3, 0.3, 0.3), 3, 0.1, "Only 3 poses"),
        ((0.3, 0.3, 0.3), 100, 20.0, "did not stay at one point"),
    ],
)
def test_motion_that_cannot_locate_the_end_is_refused(scales, count, noise_mm, cause):
    with pytest.raises(Refusal, match=cause):
        calibrate_pivot(swung(np.random.default_rng(0).normal(size=(count, 3)) * scales, noise_mm))


def test_both_ends_go_into_one_config(cli, tmp_path):
    bench, config = CalibrationBench(), tmp_path / "config.xml"
    for end, earlier in (("tip", []), ("tail", ["--config", config])):
        write_recording(tmp_path / "swing.csv", take(bench.pivot(end), 5))
        cli(
            "pivot",
            tmp_path / "swing.csv",
            "--tool",
            POINTER,
            "--end",
            end,
            *earlier,
            "--save-config",
            config,
        )
    saved = read_config(config).transforms
    assert saved["PointerTipToPointer"][:3, 3] == pytest.approx(bench.tip_mm, abs=0.3)
    assert saved["PointerTailToPointer"][:3, 3] == pytest.approx(bench.tail_mm, abs=0.3)


@pytest.mark.parametrize("name", ["pivotCalibrationData", "pivotCalibrationDataWithOutliers"])
def test_real_swings_give_the_reference_tip(cli, shared, name):
    result = cli("pivot", shared / f"real/lsqr/{name}.txt", *LSQR)
    assert np.linalg.norm(np.subtract(result["tip_mm"], (-17.7799, 1.1113, -156.865))) < 1
    assert np.linalg.norm(np.subtract(result["pivot_mm"], (146.901, -62.9689, -1042.14))) < 1


def test_a_real_still_stylus_is_refused_and_a_swung_one_is_not(shared):
    path = shared / "real/plus/EightLandmarkPointsTrackedForPhantomRegistration.igs.mha"
    poses = read_recording(path).resolve("StylusToReference")
    with pytest.raises(Refusal, match="hardly moved"):
        calibrate_pivot(poses[0:40])
    for start, stop in ((80, 160), (200, 240), (280, 320), (360, 440)):
        assert (
            np.linalg.norm(calibrate_pivot(poses[start:stop]).tip_mm - (108.565, 7.774, 2.539))
            < 2.7
        )
