"""Fusion of speckle tracking with EM poses."""
