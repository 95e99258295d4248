"""Keeps all reading and writing inside a run folder, which may come from anyone."""

from pathlib import Path


def check_contained(folder: Path) -> None:
    """Raises `InputError` if anything in the folder leads out of it."""
