"""What a device made of a captured stream, as `--json` has it. Times count from the stream's first packet."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np

from ....analysis.signal import FloatArray
from ....rtp.capture.files import Integers
from ....rtp.capture.model.discontinuities import Break, Cause, Discontinuity
from ....rtp.capture.sent import Flags

NOT_FOUND = "the stream's sound was not found in what the device played"

_BEFORE_A_FAULT_S, _AFTER_A_FAULT_S = 0.5, 4.0


class Basis(StrEnum):
    AUDIO = "audio"
    REPORTS = "reports"
    """The device's own word on what it played."""


class GlitchCause(StrEnum):
    LOST = "lost"
    LATE = "late"
    LOST_AND_LATE = "lost and late"
    SENDER = "sender"
    """It lies at a fault of the sender's, such as a jump of the timestamps."""
    DEVICE = "device"
    """No packet explains it. A buffer that shrinks does so of its own accord."""


@dataclass(frozen=True)
class HeardGlitch:
    """Its `kind` is that of a run's `Event`."""

    kind: str
    time_s: float
    """The place in the stream as it was sent."""
    played_s: float
    """The place in the device's audio."""
    duration_ms: float
    change_ms: float
    cause: GlitchCause
    lost_sequences: list[int]
    late_sequences: list[int]

    @property
    def is_damage(self) -> bool:
        return self.kind in ("dropout", "concealed")

    @property
    def length_ms(self) -> float:
        """How long the listener went without the speech."""
        return self.duration_ms + max(self.change_ms, 0) if self.is_damage else 0.0


@dataclass(frozen=True)
class DevicePlayout:
    """What is None has its reason in `reasons`. Delays count from the arrival of the fastest packet."""

    device: str
    basis: Basis | None = None
    glitches: list[HeardGlitch] | None = None
    late_packets: int | None = None
    concealed_percent: float | None = None
    delay_ms: float | None = None
    """The median."""
    min_delay_ms: float | None = None
    max_delay_ms: float | None = None
    delays_ms: list[float | None] | None = None
    """For each second of the stream."""
    reasons: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    unreadable_packets: int = 0
    """Those that came but were held back, as they give no sound. The other figures leave them out."""

    @classmethod
    def unmeasured(cls, device: str, reason: str, notes: list[str] | None = None) -> "DevicePlayout":
        names = [name for name, value in vars(cls(device)).items() if value is None]
        return cls(device, reasons=dict.fromkeys(names, reason), notes=notes or [])


@dataclass(frozen=True)
class HeardPackets:
    """The arrays have an entry for each of the `SentPackets`, and are None if the sound could not be followed."""

    playout: DevicePlayout
    is_missed: Flags | None = None
    """Whether the listener had to do without it, for whatever cause."""
    delays_s: FloatArray | None = None
    """When it sounded, above the delay of the fastest packet. NaN where no sound shows that."""
    has_sound: bool = True
    """False for a stream in which nobody would hear a glitch."""


def cause_of(
    lost: Integers, late: Integers, breaks: Sequence[Discontinuity], from_s: float, to_s: float
) -> GlitchCause:
    """Takes a glitch's packets, the stream's discontinuities, and the glitch's span."""
    if lost.size:
        return GlitchCause.LOST_AND_LATE if late.size else GlitchCause.LOST
    if late.size:
        return GlitchCause.LATE
    for each in breaks:
        # A buffer may need as long again to get over it.
        over_s = each.time_s + 2 * each.duration_s + _AFTER_A_FAULT_S
        is_near = each.time_s - _BEFORE_A_FAULT_S <= to_s and from_s <= over_s
        if is_near and each.cause is Cause.SENDER and each.kind is not Break.PAUSE:
            return GlitchCause.SENDER
    return GlitchCause.DEVICE


def with_delays(playout: DevicePlayout, times_s: FloatArray, delays_s: FloatArray, fewest: int) -> DevicePlayout:
    """Takes delays that are NaN where unknown. Each second with at least `fewest` known ones gets their median."""
    edges = np.searchsorted(np.maximum.accumulate(times_s), np.arange(1, int(times_s.max() + 1e-6) + 1) - 1e-6)
    known = [second[~np.isnan(second)] for second in np.split(delays_s, edges)]
    delays_ms = [round(1000 * float(np.median(each)), 1) + 0.0 if len(each) >= fewest else None for each in known]
    if not (shown_ms := [delay_ms for delay_ms in delays_ms if delay_ms is not None]):
        return playout
    gaps = {"delays_ms": "that second has no sound that was played as it was sent"} if None in delays_ms else {}
    return replace(
        playout,
        delay_ms=round(float(np.median(shown_ms)), 1),
        min_delay_ms=min(shown_ms),
        max_delay_ms=max(shown_ms),
        delays_ms=delays_ms,
        reasons=playout.reasons | gaps,
    )
