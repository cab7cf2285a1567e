"""Rigid transforms, timed pose series and the graph of named frames."""
