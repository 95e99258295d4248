"""Applies a profile to other programs' RTP: each stream from its own first packet, by its own timestamps."""

import struct
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..profiles.profile import NO_IMPAIRMENT, Profile
from ..rtp.packet import is_rtcp
from ..rtp.sdp import CLOCK_RATES, STATIC_FORMATS, nearest_clock_rate
from ..rtp.wrap import SEQUENCE_BITS, TIMESTAMP_BITS, Unwrapper, wrapped_difference
from .queue import ImpairmentQueue

T = TypeVar("T")

IDLE_S = 120.0

_HEADER = struct.Struct("!BBHII")
_FRAMES_PER_S = 50
_SURE_AFTER_S = 2.0
_MOST_STREAMS = 20_000


@dataclass
class Counts:
    streams: int = 0
    packets: int = 0
    lost: int = 0
    duplicated: int = 0
    passed: int = 0
    """Datagrams that are not RTP, and went through untouched."""


class _Stream:
    """Turns timestamps into frames.

    Without signalling, a dynamic payload type's clock rate must be inferred: from the timestamps against the
    clock where that fits a usual rate, and otherwise from a step of one packet, taken as 20 ms.
    """

    def __init__(self, sequence: int, now_s: float, clock_rate: int | None) -> None:
        self.last_s, self._first_s, self._sequence = now_s, now_s, sequence
        self._ticks, self._last_ticks = Unwrapper(TIMESTAMP_BITS), 0
        self._rate, self._is_sure, self._is_timed = clock_rate or 8000, clock_rate is not None, False

    def frame(self, payload_type: int, sequence: int, timestamp: int, now_s: float) -> int:
        ticks, self.last_s = self._ticks(timestamp), now_s
        if not self._is_sure:
            self._infer_rate(
                payload_type, wrapped_difference(sequence, self._sequence, SEQUENCE_BITS), ticks, now_s - self._first_s
            )
            self._sequence, self._last_ticks = sequence, ticks
        return ticks * _FRAMES_PER_S // self._rate

    def _infer_rate(self, payload_type: int, packets: int, ticks: int, elapsed_s: float) -> None:
        timed = (
            nearest_clock_rate(ticks / elapsed_s, within=0.04 if elapsed_s < 0.5 else 0.15)
            if elapsed_s > 0.01
            else None
        )
        stepped = (ticks - self._last_ticks) * _FRAMES_PER_S / packets if packets else 0
        if payload_type in STATIC_FORMATS and STATIC_FORMATS[payload_type].name != "CN":
            self._rate, self._is_sure = STATIC_FORMATS[payload_type].clock_rate, True
        elif timed and (
            elapsed_s > 0.2 or stepped not in CLOCK_RATES or 1.9 < max(stepped / timed, timed / stepped) < 3.1
        ):
            self._rate, self._is_timed, self._is_sure = timed, elapsed_s > 0.2, elapsed_s > _SURE_AFTER_S
        elif stepped in CLOCK_RATES and not self._is_timed:
            self._rate = int(stepped)


class Impairer(Generic[T]):
    """One direction of any number of calls, on one queue. With no profile, everything passes."""

    def __init__(self, profile: Profile | None, clock_rate: int | None = None) -> None:
        self.counts = Counts()
        self.queue: ImpairmentQueue[T] = ImpairmentQueue(profile or NO_IMPAIRMENT)
        self._is_on, self._clock_rate = profile is not None, clock_rate
        self._streams: dict[tuple[Hashable, int], _Stream] = {}
        self._sweep_s = 0.0

    def offer(self, packet: T, flow: Hashable, payload: bytes, now_s: float) -> bool | None:
        """Queues `packet`, whose UDP payload begins with `payload`.

        Returns True if it is queued, False if the profile loses it, and None if it is to pass at once.
        """
        if not self._is_on or len(payload) < _HEADER.size or payload[0] >> 6 != 2 or is_rtcp(payload):
            self.counts.passed += 1
            return None
        _, second, sequence, timestamp, ssrc = _HEADER.unpack_from(payload)
        stream = self._streams.get((flow, ssrc))
        if stream is None:
            self._forget_idle(now_s)
            stream = _Stream(sequence, now_s, None if second & 0x7F in STATIC_FORMATS else self._clock_rate)
            if len(self._streams) < _MOST_STREAMS:
                self._streams[flow, ssrc] = stream
            self.counts.streams += 1
        is_queued = self.queue.push(packet, stream.frame(second & 0x7F, sequence, timestamp, now_s), now_s)
        self.counts.packets += 1
        self.counts.lost += not is_queued
        return is_queued

    def _forget_idle(self, now_s: float) -> None:
        if now_s >= self._sweep_s:
            self._sweep_s = now_s + 1
            self._streams = {key: stream for key, stream in self._streams.items() if now_s - stream.last_s < IDLE_S}
