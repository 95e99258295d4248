"""The run folder: its manifest, its calls and its results."""
