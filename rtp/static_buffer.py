"""The reference client's static de-jitter buffer (TS 26.132 5.1)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .clock import Clock
from .codecs import FRAME_S, Codec, Pcm
from .packet import PacketError, RtpPacket
from .wrap import SEQUENCE_BITS, TIMESTAMP_BITS, Unwrapper

DEPTH_S = 0.06
SPARE_S = 1.0
"""How much deeper the reference client makes its buffer, at most, for the jitter that came."""

_LEAST_JUMP_S = 1.0
_STRETCH_S = 0.5
_SAME_WAIT_S = 0.0001


@dataclass(frozen=True)
class StaticPlayout:
    """What the buffer played, from the start of the call, and what it has to report."""

    pcm: Pcm
    delay_s: float | None
    """The median time that packets waited, less any added depth: the test equipment's share of a measured delay."""
    underruns: int
    overruns: int
    lost: int
    undecodable: int
    depth_s: float
    """With what was added for late packets."""
    waits_s: list[tuple[float, float]]
    """From each moment of the audio on, how long packets usually waited. Empty if it is always `delay_s`."""
    lateness_s: float
    """How much later than usual the slow packets came: the 95th percentile."""
    jumps: int
    """How often the sender's timestamps began anew."""


class _Audio(NamedTuple):
    """A packet with audio. Both of its times are on the buffer's clock."""

    arrival_s: float
    sequence: int
    media_s: float


class _Placing(NamedTuple):
    starts: dict[int, int]
    """The sample at which each packet plays, by its sequence number."""
    waits_s: list[float]
    """In the order of `starts`."""
    underruns: int
    overruns: int


class StaticBuffer:
    """Plays each packet at a fixed distance from its timestamp, with no concealment and no time scaling.

    It starts `depth_s` full and holds twice that. Since it plays after the call, it can take up to `spare_s` more at
    either end where the jitter needs that. The added depth is taken out of the audio again, so no delay has it.

    A packet that is still too late or too early is an underrun or overrun: it is counted and kept, and the buffer
    starts again from it. It also starts again where the timestamps jump, which is the sender's doing and neither.
    """

    def __init__(
        self,
        codec: Codec,
        clock: Clock,
        depth_s: float = DEPTH_S,
        payload_type: int | None = None,
        spare_s: float = 0.0,
    ) -> None:
        self._codec = codec
        self._clock = clock
        self._depth_s = depth_s
        self._spare_s = spare_s
        self._payload_type = codec.payload_type if payload_type is None else payload_type
        self._ticks = Unwrapper(TIMESTAMP_BITS)
        self._sequence = Unwrapper(SEQUENCE_BITS)
        self._payloads: dict[int, bytes] = {}  # by sequence number
        self._audio: list[_Audio] = []

    def push(self, packet: RtpPacket, now_s: float) -> None:
        sequence = self._sequence(packet.sequence)
        if sequence in self._payloads:
            return
        if packet.payload_type != self._payload_type:  # events and comfort noise use a sequence number
            self._payloads[sequence] = b""
            return
        self._payloads[sequence] = packet.payload
        media_s = self._ticks(packet.timestamp) / self._codec.clock_rate
        self._audio.append(_Audio(now_s / self._clock.second_s, sequence, media_s))

    def play(self, duration_s: float) -> StaticPlayout:
        """Decodes what was received. A DTX pause gets the codec's comfort noise; a lost packet leaves silence."""
        placings = [self._place(run) for run in _between_jumps(self._audio)]
        starts = {sequence: start for placing in placings for sequence, start in placing.starts.items()}
        waits_s = [wait_s for placing in placings for wait_s in placing.waits_s]
        pcm, undecodable = self._decode(starts, duration_s)
        held = self._payloads
        times_s = np.array([*starts.values()]) / self._codec.sample_rate
        usual_waits_s, lateness_s = _usual_waits_s(times_s, np.array(waits_s)) if waits_s else ([], 0.0)
        return StaticPlayout(
            pcm,
            delay_s=float(np.median(waits_s)) if waits_s else None,
            underruns=sum(placing.underruns for placing in placings),
            overruns=sum(placing.overruns for placing in placings),
            lost=max(held) - min(held) + 1 - len(held) if held else 0,
            undecodable=undecodable,
            depth_s=self._depth_s - min([0.0, *waits_s]),
            waits_s=usual_waits_s,
            lateness_s=lateness_s,
            jumps=max(len(placings) - 1, 0),
        )

    def _place(self, run: Sequence[_Audio]) -> _Placing:
        """Takes packets in the order of their arrival."""
        transits_s = np.array([packet.arrival_s - packet.media_s for packet in run])
        usual_s = transits_s[0]
        if self._spare_s and np.abs(transits_s - usual_s).max() > self._depth_s:
            usual_s = np.median(transits_s)  # the first packet may itself be one of the late ones
        origin_s = float(usual_s) + self._depth_s
        rate = self._codec.sample_rate
        starts = {}
        waits_s = []
        underruns = overruns = 0
        for arrival_s, sequence, media_s in run:
            wait_s = origin_s + media_s - arrival_s
            is_late = wait_s < -self._spare_s
            is_early = wait_s > 2 * self._depth_s + self._spare_s
            underruns += is_late
            overruns += is_early
            if is_late or is_early:
                origin_s = arrival_s + self._depth_s - media_s
            starts[sequence] = round(origin_s * rate) + round(media_s * rate)
            waits_s.append(starts[sequence] / rate - arrival_s)
        return _Placing(starts, waits_s, underruns, overruns)

    def _decode(self, starts: dict[int, int], duration_s: float) -> tuple[Pcm, int]:
        """The audio, and the number of packets that could not be decoded."""
        pcm = np.zeros(round(duration_s * self._codec.sample_rate), np.int16)
        stream = {round(packet.media_s / FRAME_S): self._payloads[packet.sequence] for packet in self._audio}
        decoder = self._codec.decoder_for(stream)
        step = self._codec.frame_samples
        end = undecodable = 0

        def put(block: Pcm, start: int) -> int:
            place = pcm[max(start, 0) : max(start + len(block), 0)]
            place[:] = block[max(-start, 0) :][: len(place)]
            return start + len(block)

        for sequence, start in sorted(starts.items()):
            if not (payload := self._payloads[sequence]):
                continue
            if sequence - 1 in self._payloads:
                while end + step <= start and (noise := decoder.fill()) is not None:
                    end = put(noise, end)
            try:
                end = put(decoder.decode(payload), start)
            except PacketError:
                undecodable += 1
                end = start + step
        return pcm, undecodable


def _between_jumps(packets: Sequence[_Audio]) -> list[list[_Audio]]:
    """Cuts a stream where its timestamps go back, or run far ahead of its arrivals. Each run is in arrival order."""
    runs: list[list[_Audio]] = []
    for packet in sorted(packets, key=lambda packet: packet.sequence):
        if not runs or _is_jump(runs[-1][-1], packet):
            runs.append([])
        runs[-1].append(packet)
    return [sorted(run) for run in runs]


def _is_jump(before: _Audio, packet: _Audio) -> bool:
    step_s = packet.media_s - before.media_s
    return step_s < 0 or step_s > max(packet.arrival_s - before.arrival_s, 0) + _LEAST_JUMP_S


def _usual_waits_s(
    times_s: NDArray[np.float64], waits_s: NDArray[np.float64]
) -> tuple[list[tuple[float, float]], float]:
    """`StaticPlayout.waits_s` and `lateness_s`, from when each packet plays and how long it waited.

    Jitter leaves the longest wait in each half second as it was, and a lasting change of timing moves it.
    """
    stretches, stretch_of = np.unique(times_s // _STRETCH_S, return_inverse=True)
    longest_s = np.full(len(stretches), -np.inf)
    np.maximum.at(longest_s, stretch_of, waits_s)
    # Held against its neighbours too, a stretch with a step in it has no late packets.
    padded_s = np.pad(longest_s, 1, "edge")
    behind_s = np.min([padded_s[:-2], longest_s, padded_s[2:]], axis=0)[stretch_of] - waits_s
    lateness_s = float(np.percentile(behind_s, 95) - np.median(behind_s))

    median_s = np.median(waits_s)
    usual_s = longest_s - np.median(longest_s[stretch_of] - waits_s)
    usual_s[np.abs(usual_s - median_s) <= lateness_s + _SAME_WAIT_S] = median_s  # no more than jitter
    if np.all(usual_s == median_s):
        return [], lateness_s
    changes = np.flatnonzero(np.diff(usual_s.round(4), prepend=np.inf))
    return [(float(stretches[index] * _STRETCH_S), float(usual_s[index])) for index in changes], lateness_s
