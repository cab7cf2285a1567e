"""The logic and the pages of the EMDistortionSLAM module."""
