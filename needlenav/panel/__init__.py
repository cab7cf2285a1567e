"""The Qt pieces that the three widgets share."""
