"""What every way of playing and recording offers."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ....analysis.signal import FloatArray
from ....scenarios.bench import Interface, Point
from ...errors import DeviceError


@dataclass(frozen=True)
class AudioJob:
    """What is to be played to a device and recorded from it in one call."""

    duration_s: float
    """The length of the call on the host's clock."""
    sample_rate: int
    """The rate at which the recording is wanted, if there is a choice."""
    microphone: FloatArray | None
    """The signal for the device's input, or None if the device is only to listen."""
    microphone_rate: float
    """Samples per second of the host's clock."""
    feeds: Mapping[Point, FloatArray] = field(default_factory=dict)
    """Signals for the device's other inputs, at the microphone's rate."""
    taps: frozenset[Point] = frozenset()
    """The device's other outputs that are to be recorded."""
    noise_before_s: float = 0.0
    """For how long, at least, the noise in `feeds` plays before the call is set up."""


@dataclass(frozen=True)
class Track:
    """Audio from the start of the call, with full scale at 1."""

    samples: FloatArray
    sample_rate: float
    """Samples per second of the host's clock."""

    def __post_init__(self) -> None:
        samples = self.samples
        if not (isinstance(samples, np.ndarray) and samples.ndim == 1 and samples.dtype.kind == "f"):
            raise DeviceError("The device's audio must be a NumPy array of floats, with one channel.")
        if not np.isfinite(samples).all():
            raise DeviceError("The device's audio has samples that are not numbers.")


class PlayoutReport(NamedTuple):
    """What a device says of the block that it begins to play at `time_s`. None stands for what it does not say."""

    time_s: float
    timestamp: int | None = None
    """The RTP timestamp of the block's first sample."""
    concealed_s: float | None = None
    """The audio that it made up for want of a packet."""
    added_s: float | None = None
    removed_s: float | None = None
    """By time scaling."""


@dataclass(frozen=True)
class DeviceOutput:
    """What was recorded from a device in one call, and how far the recording can be trusted."""

    played: Track | None = None
    microphone: Track | None = None
    """What really reached the device's input, where that is not exactly what was asked for."""
    time_base_error_ms: float | None = None
    """How far the recording's time stamps lay from a steady clock."""
    gaps: int = 0
    """How often the device's output broke off."""
    overruns: int = 0
    """How often the sound card lost audio."""
    clipped_samples: int = 0
    clock_uncertainty_ms: float | None = None
    """How far an agent's clock may have been from ours."""
    taps: Mapping[Point, Track] = field(default_factory=dict)
    other_input: tuple[int, float] | None = None
    """The loudest of the sound card's unused inputs: its channel, counted from 1, and its level in dBov."""
    writes: tuple[FloatArray, FloatArray] | None = None
    """For audio from a pipe or a card: when each block came, and how long after its place in `played`."""
    waiting_writes: int = 0
    """How many blocks a program wrote late because it waited for their packets."""
    reports: Sequence[PlayoutReport] = ()


Record = Callable[[float], Awaitable[DeviceOutput]]
"""Takes the call's start on the monotonic clock, and returns when the call is over."""


class AudioPort(ABC):
    """A way to play into a device and to record it, such as a sound card. `notes` go into each result."""

    points = frozenset({Point.DEVICE_IN, Point.DEVICE_OUT})
    interface = Interface()
    notes: tuple[str, ...] = ()

    @abstractmethod
    def open(self, job: AudioJob) -> AbstractAsyncContextManager[Record]:
        """Gets ready for one call, and gives the function that plays and records it."""
