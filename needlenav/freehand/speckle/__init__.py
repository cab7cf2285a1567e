"""Probe motion from the speckle in its own images."""
