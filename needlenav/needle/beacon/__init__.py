"""Tracking a needle's tip from the pulses of a photoacoustic beacon."""

from needlenav.needle.beacon.model import BeaconModel, BeaconTip
from needlenav.needle.beacon.tracking import METHODS, BeaconTrack, beacon_tracker, track_beacon
from needlenav.needle.beacon.training import train_beacon

__all__ = [
    "METHODS",
    "BeaconModel",
    "BeaconTip",
    "BeaconTrack",
    "beacon_tracker",
    "track_beacon",
    "train_beacon",
]
