"""The impairment stage: one queue, and the adapters that drive it."""

from .queue import ImpairmentQueue

__all__ = ["ImpairmentQueue"]
