"""What every way of playing and recording offers."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field

from ....analysis.signal import FloatArray
from ....scenarios.bench import Interface, Point


@dataclass(frozen=True)
class AudioJob:
    duration_s: float
    """On the host's clock."""
    sample_rate: int
    """That at which the recording is wanted, if there is a choice."""
    microphone: FloatArray | None
    microphone_rate: float
    """Samples per second of the host's clock."""
    feeds: Mapping[Point, FloatArray] = field(default_factory=dict)
    """At the microphone's rate."""
    taps: frozenset[Point] = frozenset()


@dataclass(frozen=True)
class Track:
    """Audio from the start of the call, with full scale at 1."""

    samples: FloatArray
    sample_rate: float
    """Samples per second of the host's clock."""


@dataclass(frozen=True)
class DeviceOutput:
    played: Track | None = None
    microphone: Track | None = None
    """What really reached the device's input, where that is not exactly what was asked for."""
    time_base_error_ms: float | None = None
    gaps: int = 0
    overruns: int = 0
    clipped_samples: int = 0
    clock_uncertainty_ms: float | None = None
    taps: Mapping[Point, Track] = field(default_factory=dict)
    other_input: tuple[int, float] | None = None
    writes: tuple[FloatArray, FloatArray] | None = None
    """Of audio from a pipe or a card: when each block came, and how long after its place in `played`."""
    waiting_writes: int = 0
    """The blocks that a program wrote late because it waited for their packets."""


Record = Callable[[float], Awaitable[DeviceOutput]]
"""Takes the call's start on the monotonic clock, and returns when the call is over."""


class AudioPort(ABC):
    points = frozenset({Point.DEVICE_IN, Point.DEVICE_OUT})
    interface = Interface()
    notes: tuple[str, ...] = ()

    @abstractmethod
    def open(self, job: AudioJob) -> AbstractAsyncContextManager[Record]:
        """Gets ready for one call."""
