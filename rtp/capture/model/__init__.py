"""Tells what a stream's sender did from what its network did. `timeline.py` has the steps in order."""
