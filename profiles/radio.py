"""Packet-level stand-ins for an LTE radio tester (TR 26.954 6.1 and 6.6 to 6.9). None simulates a real modem."""

from abc import abstractmethod
from typing import Literal

import numpy as np
from pydantic import Field, model_validator

from .models import Model
from .profile import FRAME_MS, LOST, FloatArray, Profile, keep_order

# Delays in ns and powers in dB of the taps of TS 36.101 B.2.1. They have not been checked against its text.
_TAPS = {
    "epa": ((0, 30, 70, 90, 110, 190, 410), (0, -1, -2, -3, -8, -17.2, -20.8)),
    "eva": ((0, 30, 150, 310, 370, 710, 1090, 1730, 2510), (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9)),
}
_HARQ_ROUND_MS, _RESOURCE_BLOCK_HZ, _RESOURCE_BLOCKS, _SCATTERERS = 8.0, 180e3, 6, 16
_SEGMENT_BITS = 12000
# Frames and a DRX cycle of whole milliseconds have met in every way by then.
_FRAMES_OF_EVERY_PHASE = 2 * 2560


class Radio(Model):
    @abstractmethod
    def _delays_ms(self, random: np.random.Generator) -> FloatArray: ...

    def _floor_ms(self) -> float:
        """The least delay that it can give."""
        return 0.0

    def profile(self, name: str = "model") -> Profile:
        delays_ms = keep_order(self._delays_ms(np.random.default_rng(self.seed)))
        stated = self.model_dump(exclude={"frames"})
        description = f"{type(self).__name__} model: " + ", ".join(f"{key}={value}" for key, value in stated.items())
        floor_ms = float(np.round(self._floor_ms(), 3))
        return Profile(name, np.round(delays_ms, 3), description=description, floor_ms=floor_ms)


class Fading(Radio):
    """Rayleigh fading, block errors and HARQ with combining, delivered in order."""

    channel: Literal["epa", "eva"] = Field(default="epa", description="the taps: pedestrian or vehicular")
    doppler_hz: float = Field(default=5, gt=0, le=1000, description="greatest Doppler frequency")
    margin_db: float = Field(default=4, ge=-20, le=60, description="mean SNR above that at which half the blocks fail")
    antennas: int = Field(default=2, ge=1, le=4, description="uncorrelated receiving antennas")
    attempts: int = Field(default=4, ge=1, le=8, description="transmissions, 8 ms apart, before a frame is lost")

    def _delays_ms(self, random: np.random.Generator) -> FloatArray:
        times_s = (FRAME_MS * np.arange(self.frames)[:, None] + _HARQ_ROUND_MS * np.arange(self.attempts)) / 1000
        powers = sum(self._powers(times_s.ravel(), random) for _ in range(self.antennas))
        gathered = np.cumsum(np.reshape(powers, (*times_s.shape, -1)), axis=1) / self.antennas
        # The SNR of a flat channel that would carry as much.
        effective = 2 ** np.log2(1 + gathered * 10 ** (self.margin_db / 10)).mean(axis=2) - 1
        # Block errors fall from 90 % to 10 % within about 2 dB.
        succeeds = random.random((self.frames, 1)) > 1 / (1 + effective**10)
        return np.where(succeeds.any(axis=1), _HARQ_ROUND_MS * succeeds.argmax(axis=1), LOST)

    def _powers(self, times_s: FloatArray, random: np.random.Generator) -> FloatArray:
        """Of one antenna, by time and resource block, with a mean of 1."""
        delays_ns, levels_db = map(np.array, _TAPS[self.channel])
        amplitudes = np.sqrt(10 ** (levels_db / 10) / np.sum(10 ** (levels_db / 10)) / _SCATTERERS)
        channel = np.zeros((len(times_s), _RESOURCE_BLOCKS), complex)
        for delay_ns, amplitude in zip(delays_ns, amplitudes, strict=True):
            turns = random.random((_SCATTERERS, 2))
            tap = sum(np.exp(2j * np.pi * (self.doppler_hz * np.cos(2 * np.pi * a) * times_s + b)) for a, b in turns)
            across = np.exp(-2j * np.pi * _RESOURCE_BLOCK_HZ * np.arange(_RESOURCE_BLOCKS) * delay_ns * 1e-9)
            channel += amplitude * np.outer(tap, across)
        return np.abs(channel) ** 2


class Handover(Radio):
    """One outage. Its frames come in a burst afterwards, or are lost."""

    at_s: float = Field(default=0, ge=0, description="when the outage begins")
    outage_ms: float = Field(default=60, ge=0, le=60_000, description="its length")
    forwarded: bool = Field(default=True, description="whether its frames are kept")

    def _delays_ms(self, random: np.random.Generator) -> FloatArray:
        since_ms = FRAME_MS * np.arange(self.frames) - 1000 * self.at_s
        held_ms = self.outage_ms - since_ms if self.forwarded else LOST
        return np.where((since_ms > -1e-6) & (since_ms < self.outage_ms - 1e-6), held_ms, 0)


class Drx(Radio):
    """Connected-mode DRX (TS 36.321 5.7): a frame waits until the receiver is awake."""

    long_cycle_ms: float = Field(default=40, ge=10, le=2560, description="long DRX cycle")
    short_cycle_ms: float = Field(default=0, ge=0, le=640, description="short DRX cycle; 0 for none")
    short_cycles: int = Field(default=1, ge=1, le=16, description="short cycles before the long one resumes")
    on_duration_ms: float = Field(default=4, ge=1, le=200, description="time awake at the start of a cycle")
    inactivity_ms: float = Field(default=4, ge=0, le=2560, description="time awake after a frame")
    offset_ms: float = Field(default=10, ge=0, le=2560, description="from the start of a cycle to the first frame")

    @model_validator(mode="after")
    def _check_cycles(self) -> "Drx":
        if self.short_cycle_ms and self.long_cycle_ms % self.short_cycle_ms:
            raise ValueError("long_cycle_ms must be a multiple of short_cycle_ms")
        return self

    def _delays_ms(self, random: np.random.Generator) -> FloatArray:
        return self._waits_ms(self.frames)

    def _floor_ms(self) -> float:
        return float(self._waits_ms(_FRAMES_OF_EVERY_PHASE).min())

    def _waits_ms(self, frames: int) -> FloatArray:
        delays_ms, last_ms = [], -np.inf
        for ready_ms in (self.offset_ms + FRAME_MS * np.arange(frames)).tolist():
            asleep_ms, due_ms = last_ms + self.inactivity_ms, self._awake_from(ready_ms, self.long_cycle_ms)
            if ready_ms <= asleep_ms:
                due_ms = max(ready_ms, last_ms)
            elif self.short_cycle_ms:
                soon_ms = self._awake_from(ready_ms, self.short_cycle_ms)
                due_ms = soon_ms if soon_ms < asleep_ms + self.short_cycles * self.short_cycle_ms else due_ms
            delays_ms.append((last_ms := due_ms) - ready_ms)
        return np.array(delays_ms)

    def _awake_from(self, time_ms: float, cycle_ms: float) -> float:
        return time_ms if time_ms % cycle_ms < self.on_duration_ms else time_ms + -time_ms % cycle_ms


class SharedQueue(Radio):
    """Speech in one queue with a TCP transfer, which fills it, loses a segment, and halves its window."""

    rate_kbps: float = Field(default=2000, ge=100, le=1e6, description="rate of the link")
    queue_ms: float = Field(default=100, ge=1, le=10_000, description="wait in the full queue")
    round_trip_ms: float = Field(
        default=40, ge=1, le=2000, description="round trip of the transfer with an empty queue"
    )

    def _delays_ms(self, random: np.random.Generator) -> FloatArray:
        segment_ms, full_ms = _SEGMENT_BITS / self.rate_kbps, self.round_trip_ms + self.queue_ms
        delays_ms, window_ms = [], full_ms / 2  # the window, as the time that the link needs for it
        for chance in random.random(self.frames).tolist():
            trip_ms = max(window_ms, self.round_trip_ms)
            window_ms += segment_ms * FRAME_MS / trip_ms
            delays_ms.append(min(trip_ms - self.round_trip_ms + chance * segment_ms, self.queue_ms))
            if window_ms >= full_ms:  # whichever comes first is dropped, the segment or the frame
                delays_ms[-1], window_ms = LOST if chance < 0.5 else self.queue_ms, window_ms / 2
        return np.array(delays_ms)

    def _floor_ms(self) -> float:
        """What stays in the queue when the window has just been halved."""
        return max(self.queue_ms - self.round_trip_ms, 0) / 2
