"""The six channels of TS 26.114 8.2.3.3, and stand-ins for their files.

The standard gives each channel's loss and describes its jitter in words. The amplitudes here are ours.
"""

from dataclasses import dataclass

import numpy as np

from .profile import FRAME_MS, LOST, FloatArray, Profile

LINES = 7500
_LEAST_DELAY_MS = 100
_RAMP_LINES = 100


@dataclass(frozen=True)
class JitterChannel:
    """A row of Table 8.1. Its file has a line for each packet, not for each frame."""

    number: int
    jitter: str
    loss_percent: float
    packet_frames: int
    spreads_ms: tuple[float, ...]
    """The stand-in's range of delay, in parts of equal length."""
    stalls_ms: tuple[float, ...] = ()
    """The stand-in's spikes. The packets that one has held arrive together."""

    @property
    def name(self) -> str:
        return f"dly_error_profile_{self.number}"

    @property
    def description(self) -> str:
        return f"A stand-in for channel {self.number} of TS 26.114: {self.jitter}, {self.loss_percent:g} % loss"

    def stand_in(self) -> Profile:
        random = np.random.RandomState(self.number)  # unlike NumPy's newer generators, its numbers never change
        parts_ms = np.repeat(self.spreads_ms, LINES // len(self.spreads_ms))
        ramp = np.ones(_RAMP_LINES) / _RAMP_LINES
        spreads_ms = np.convolve(np.pad(parts_ms, (_RAMP_LINES - 1, 0), "edge"), ramp, "valid")
        delays_ms = np.rint(_LEAST_DELAY_MS + spreads_ms * random.beta(1.5, 2.5, LINES) + self._stalled_ms(random))
        delays_ms[random.choice(LINES, round(LINES * self.loss_percent / 100), replace=False)] = LOST
        return Profile(self.name, delays_ms, description=self.description)

    def _stalled_ms(self, random: np.random.RandomState) -> FloatArray:
        held_ms = np.zeros(LINES)
        for index, stall_ms in enumerate(self.stalls_ms):
            first = round(LINES * (index + random.uniform(0.2, 0.8)) / len(self.stalls_ms))
            draining_ms = np.arange(stall_ms, 0, -FRAME_MS * self.packet_frames)
            held_ms[first : first + len(draining_ms)] = draining_ms
        return held_ms


CHANNELS = {
    channel.name: channel
    for channel in (
        JitterChannel(1, "small, steady jitter", 0, 1, (20,)),
        JitterChannel(2, "large, nearly steady jitter", 0.24, 1, (110, 120, 100, 115)),
        JitterChannel(3, "small, large and small jitter", 0.51, 1, (20, 110, 20)),
        JitterChannel(4, "small, large, small and large jitter", 2.4, 1, (66, 120, 66, 120)),
        JitterChannel(5, "medium jitter with some spikes", 5.9, 2, (55,), (100, 140, 80, 120, 100, 140)),
        JitterChannel(6, "medium jitter with severe spikes", 0.1, 1, (55,), (300, 220)),
    )
}
