"""The impairment stage: one queue, and the adapters that drive it."""

from .queue import ImpairmentQueue, Release

__all__ = ["ImpairmentQueue", "Release"]
