"""Pointer, spatial, temporal and hand-eye calibration."""
