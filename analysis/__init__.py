"""Test signals and measurements: arrays in, numbers out."""

from .delay import sentence_delays
from .double_talk import echo_control
from .echo import echo_loss, sidetone_delay, stability_loss
from .gaps import interruption
from .level import speech_level
from .noise import idle_noise, noise_reduction, signal_to_distortion
from .quality.score import quality_score
from .response import frequency_response, loudness_rating
from .signal import SignalError
from .skew import clock_skew

__all__ = [
    "SignalError",
    "clock_skew",
    "echo_control",
    "echo_loss",
    "frequency_response",
    "idle_noise",
    "interruption",
    "loudness_rating",
    "noise_reduction",
    "quality_score",
    "sentence_delays",
    "sidetone_delay",
    "signal_to_distortion",
    "speech_level",
    "stability_loss",
]
