"""Tracked 2D images to a 3D volume, live or in batch."""

from needlenav.freehand.reconstruction.reconstructor import Reconstructor, Volume, reconstruct
from needlenav.freehand.reconstruction.settings import Box, Fan, Settings

__all__ = ["Box", "Fan", "Reconstructor", "Settings", "Volume", "reconstruct"]
