"""Test procedures, and the plans that give them conditions and limits."""

from .results import Check, CheckVerdict, Event, Force, Result, Value, Verdict

__all__ = ["Check", "CheckVerdict", "Event", "Force", "Result", "Value", "Verdict"]
