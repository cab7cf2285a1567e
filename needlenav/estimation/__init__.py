"""Kalman filters and robust fitting, shared by every method."""
