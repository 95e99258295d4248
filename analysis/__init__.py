"""Test signals and measurements: arrays in, numbers out.

A signal is one channel: floats with full scale at 1.0, or signed integers whose range is full scale. Any function
raises `SignalError` for one that is empty, has several channels or is not finite.
"""

from .delay import Delay
from .double_talk import Segment, Situation, echo_control
from .echo import Loss, echo_loss, stability_loss
from .gaps import Interruption, interruption
from .level import SpeechLevel, speech_level
from .noise import Noise, idle_noise, noise_reduction, signal_to_distortion
from .quality.score import quality_score
from .recorded_delays import sentence_delays
from .response import Response, frequency_response, loudness_rating
from .sidetone import SidetoneDelay, sidetone_delay
from .signal import SignalError
from .skew import Skew, clock_skew

__all__ = [
    "Delay",
    "Interruption",
    "Loss",
    "Noise",
    "Response",
    "Segment",
    "SidetoneDelay",
    "SignalError",
    "Situation",
    "Skew",
    "SpeechLevel",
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
