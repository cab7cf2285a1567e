"""Speckle tracking, its fusion with EM poses, and volume reconstruction."""
