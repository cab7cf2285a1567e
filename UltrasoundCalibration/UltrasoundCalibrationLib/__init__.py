"""The logic and the pages of the UltrasoundCalibration module."""
