import re
from pathlib import Path

from needlenav.io.config import PlusConfig
from needlenav.io.reconstruction_config import read_reconstruction

PAGE = Path(__file__).parents[2] / "docs" / "connecting-plus.md"


def test_the_documented_config_is_read_without_a_warning_and_takes_a_lag(caplog):
    config = PlusConfig(re.search(rb"```xml(.*?)```", PAGE.read_bytes(), re.S)[1])
    assert read_reconstruction(config).reference_frame == "Reference"
    corrected = config.with_tracker_lag(0.05, "ProbeToTracker")
    assert float(corrected.find("Device")["LocalTimeOffsetSec"]) == -0.05
    assert not caplog.messages
