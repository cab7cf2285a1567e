from dataclasses import replace

import numpy as np

from needlenav.geometry.rigid import rms
from needlenav.geometry.series import PoseSeries
from needlenav.io.config import PlusConfig, write_config
from needlenav.io.curves import write_curves
from needlenav.io.recordings import read_recording, write_recording
from Testing.freehand.sweeps import PROBE, curves, freehand, stage, with_em, with_images


def test_the_independent_sweep_meets_the_targets(cli, shared, tmp_path):
    def inputs(name):
        folder = shared / "cases" / "speckle" / name
        return folder / "sweep.igs.mha", "--config", folder / "config.xml"

    def poses(path):
        return read_recording(path).poses["ProbeToTracker"]

    saved, output = tmp_path / "curves.json", tmp_path / "poses.csv"
    assert cli("speckle-calibrate", *inputs("calibration"), "-o", saved)["signal"] == "RF"
    summary = cli("fuse", *inputs("freehand"), "--curves", saved, "-o", output)
    assert (
        summary["valid_frames"],
        summary["speckle_lost_frames"],
        cli.stderr.count("warning"),
    ) == (120, 0, 0)
    true_mm = poses(shared / "cases/speckle/freehand/truth.csv").positions
    ours, em = (poses(path).positions - true_mm for path in (output, inputs("freehand")[0]))
    assert rms(ours) < 0.22 * rms(em)
    assert rms(np.diff(ours, axis=0)) < 0.06 * rms(np.diff(em, axis=0))
    assert 0.5 < np.sqrt(3) * rms(ours) / rms(poses(output).sigma_mm) < 2


def test_refusals_name_the_cause_and_write_nothing(cli, tmp_path):
    config, saved, sweep = (tmp_path / name for name in ("probe.xml", "curves.json", "sweep.mha"))
    write_config(config, PlusConfig.empty().with_transform("ImageToProbe", PROBE.image_to_probe))
    write_curves(saved, curves())
    output = ["--config", config, "-o", tmp_path / "output"]

    write_recording(
        sweep, with_em(stage(), stage().truth.positions[0] - stage().truth.positions).recording
    )
    assert "too little motion" in cli.refusal("speckle-calibrate", sweep, *output)
    narrow = with_images(freehand(), freehand().recording.images[:, :128])
    write_recording(sweep, narrow.recording)
    assert "another frame size: 64x320" in cli.refusal("fuse", sweep, "--curves", saved, *output)
    assert "not a whole" in cli.refusal("fuse", sweep, "--curves", config, *output)
    assert not (tmp_path / "output").exists()


def test_a_frozen_sensor_is_not_believed(cli, tmp_path):
    config, saved, sweep = (tmp_path / name for name in ("probe.xml", "curves.json", "sweep.mha"))
    write_config(config, PlusConfig.empty().with_transform("ImageToProbe", PROBE.image_to_probe))
    write_curves(saved, curves())
    recording = freehand().recording
    em = recording.poses["ProbeToTracker"]
    frozen = PoseSeries.of(em.times, em.matrices[np.minimum(np.arange(len(em)), 20)])
    write_recording(sweep, replace(recording, poses={"ProbeToTracker": frozen}))
    words = ("--config", config, "--curves", saved, "--method", "em", "-o", tmp_path / "poses.csv")
    assert cli("fuse", sweep, *words)["valid_frames"] <= 20 + 0.25 * 30
    assert "frozen" in cli.stderr
