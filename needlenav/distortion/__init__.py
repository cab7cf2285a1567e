"""Sensor rigs, and maps of an electromagnetic tracker's distortion."""
