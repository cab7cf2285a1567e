"""The logic and the pages of the NeedleTracking module."""
