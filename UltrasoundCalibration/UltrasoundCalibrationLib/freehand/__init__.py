"""Freehand 3D ultrasound: hand-eye, speckle calibration, fusion and volumes. No Qt."""
