"""Test procedures, and the plans that give them conditions and limits."""

from .results import Check, Event, Result

__all__ = ["Check", "Event", "Result"]
