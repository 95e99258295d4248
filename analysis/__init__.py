"""Test signals and measurements: arrays in, numbers out."""

from .delay import sentence_delays
from .level import speech_level
from .quality.score import quality_score
from .signal import SignalError
from .skew import clock_skew

__all__ = ["SignalError", "clock_skew", "quality_score", "sentence_delays", "speech_level"]
