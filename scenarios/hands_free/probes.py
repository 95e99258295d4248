"""Calls that end with a CSS each way, so that their signals can be lined up even where nothing is left of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from ...analysis.separation import without_sidetone
from ...analysis.signal import FloatArray, excerpt
from .. import stimuli
from ..bench import FULL_RATE, RECEIVING, SENDING, Cue, Point, Purpose, Recording
from ..directions import RECEIVE, SEND, Direction
from ..terminal.calls import Caller, Parts, css_delay_s, from_call, samples

BOTH_WAYS = (RECEIVING | SENDING,)

FAR_SPEECH_END = "far_speech_end_s"
"""The mark until which a call has nothing but the far end's speech, which shows their sidetone at low frequencies.

A signal that repeats would not do, since it would pass its echo off as sidetone.
"""

_SILENT_LEAD_S = 0.45


async def probed_call(
    caller: Caller,
    name: str,
    signals: Mapping[Point, Parts],
    marks: Mapping[str, float] | None = None,
    cues: tuple[Cue, ...] = (),
    purpose: Purpose = Purpose.MEASUREMENT,
    noise_before_s: float = 0.0,
    also_kept: Sequence[Point] = (),
) -> Recording:
    end_s = max(start_s + len(part) / FULL_RATE for parts in signals.values() for start_s, part in parts) + 0.5
    played = dict(signals)
    for turn, point in enumerate((Point.NETWORK_IN, Point.DEVICE_IN)):
        played[point] = [*signals.get(point, ()), (end_s + turn * stimuli.CSS_LEAD_S, caller.css(3 * turn))]
    kept = [Point.DEVICE_OUT, Point.NETWORK_OUT, *also_kept]
    return await caller.call(
        name,
        played,
        kept,
        {**(marks or {}), "probe_s": end_s},
        cues=cues,
        purpose=purpose,
        noise_before_s=noise_before_s,
    )


@dataclass(frozen=True)
class Probed:
    """A call's signals, by the time at which their cause was played. A talker's own sound at their ear is taken out."""

    made: Recording
    receive_s: float
    send_s: float

    @classmethod
    def of(cls, made: Recording) -> "Probed | None":
        end_s = made.call.marks["probe_s"] + stimuli.CSS_LEAD_S
        down, up = css_delay_s(made, RECEIVE, end_s), css_delay_s(made, SEND, end_s + stimuli.CSS_LEAD_S)
        return None if down is None or up is None else cls(made, down, up)

    def played(self, direction: Direction, start_s: float, length_s: float) -> FloatArray:
        return from_call(self.made, direction.played, start_s, length_s)

    def recorded(self, direction: Direction) -> FloatArray:
        """The whole recording, with its delay."""
        return self._received if direction is RECEIVE else self._sent

    def heard(self, direction: Direction, start_s: float, length_s: float) -> FloatArray:
        delay_s = self.receive_s if direction is RECEIVE else self.send_s
        return excerpt(self.recorded(direction), samples(start_s + delay_s), samples(length_s))

    def echo(self, start_s: float, length_s: float) -> FloatArray:
        return self.heard(SEND, start_s + self.receive_s, length_s)

    @cached_property
    def _received(self) -> FloatArray:
        return self._without_sidetone(Point.DEVICE_OUT, Point.DEVICE_IN, stimuli.CSS_LEAD_S)

    @cached_property
    def _sent(self) -> FloatArray:
        if self.made.uplink_packets is None:  # the reference client has no sidetone
            return self.made.audio[Point.NETWORK_OUT]
        return self._without_sidetone(Point.NETWORK_OUT, Point.NETWORK_IN, 0)

    def _without_sidetone(self, ear: Point, mouth: Point, turn_s: float) -> FloatArray:
        """Its path is learnt from that talker's CSS, and from their speech too if the call has the mark for that."""
        marks = self.made.call.marks
        start_s = marks["probe_s"] + turn_s
        alone = [slice(samples(start_s + _SILENT_LEAD_S), samples(start_s + stimuli.CSS_LEAD_S))]
        if mouth == Point.NETWORK_IN and FAR_SPEECH_END in marks:
            alone.append(slice(0, samples(marks[FAR_SPEECH_END])))
        return without_sidetone(self.made.audio[ear], self.made.audio[mouth], alone, FULL_RATE)
