"""Turns time-stamped reads from a pipe or a sound card into a device's output."""

from ....analysis.alignment import Indices
from ....analysis.signal import FloatArray
from ....analysis.time_base import lay_out
from .port import DeviceOutput, Track


def place(samples: FloatArray, rate: int, positions: Indices, stamps_s: FloatArray, end_s: float) -> DeviceOutput:
    """The output from time 0 to `end_s`, given that sample `positions[i]` played no later than `stamps_s[i]`."""
    laid = lay_out(samples, rate, positions, stamps_s, end_s)
    played = Track(laid.samples, laid.host_rate)
    return DeviceOutput(played, time_base_error_ms=laid.error_ms, gaps=laid.gaps, writes=(stamps_s, laid.lateness_s))
