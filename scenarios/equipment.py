"""The test equipment's share of a measured delay, which is not the device's (TS 26.132 x.10)."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from ..analysis.signal import FloatArray
from ..rtp.codecs import FRAME_S
from .bench import NETWORK, Interface, Point, Purpose, Recording
from .directions import Way
from .procedure import Context, Recordings, calls_for
from .results import Findings
from .stimuli import TAIL_S

Leg = Way | Literal["loop"]
"""A way through the equipment. `loop` is there and back, as in the echo method."""

_SYMBOLS: dict[Leg, str] = {"send": "T_TES", "receive": "T_TER", "loop": "T_SS"}


def _stated_ms(interface: Interface, leg: Leg) -> float | None:
    delays = interface.equipment
    return {"send": delays.send_ms, "receive": delays.receive_ms, "loop": delays.loop_ms}[leg]


def equipment_delay_s(interface: Interface, leg: Leg) -> float:
    """What to take off a delay that was measured along this leg, and to add to where it is looked for."""
    return (_stated_ms(interface, leg) or 0.0) / 1000


def tail_s(interface: Interface, *legs: Leg) -> float:
    """How long a call goes on after its signal: the usual time, and the longest of these legs in whole frames."""
    return TAIL_S + FRAME_S * math.ceil(max(equipment_delay_s(interface, leg) for leg in legs) / FRAME_S)


def report_equipment(found: Findings, interface: Interface, *legs: Leg) -> None:
    """Says what was taken off the result's delays, or that the equipment's delay is still in them."""
    for leg in legs:
        stated_ms = _stated_ms(interface, leg)
        if stated_ms is None:
            found.notes.append(
                f"The delay of any test equipment ({_SYMBOLS[leg]}) is charged to the device. "
                f"To take it off, give {leg}_ms under [equipment] in the bench file."
            )
        elif stated_ms:
            found.add(f"equipment_{leg}_ms", float(stated_ms))
            found.notes.append(f"The test equipment's {stated_ms:g} ms ({_SYMBOLS[leg]}) are taken off the delay.")
    send_ms, receive_ms, loop_ms = (_stated_ms(interface, leg) for leg in ("send", "receive", "loop"))
    # Our loop is the way out and the way back, with nothing else in it.
    if "loop" in legs and send_ms is not None and receive_ms is not None and (loop_ms or 0) > send_ms + receive_ms + 1:
        doubt = f"loop_ms under [equipment] is more than send_ms and receive_ms together, {send_ms + receive_ms:g} ms"
        found.doubts |= dict.fromkeys(("round_trip_ms", "mean_round_trip_ms"), doubt)


def legs_to_output(context: Context) -> tuple[Leg, ...]:
    """Those between our packets and `DEVICE_OUT`. RTP that comes back has gone through the equipment both ways."""
    return ("receive", "send") if context.points == NETWORK else ("receive",)


@dataclass(frozen=True, eq=False)
class _Advanced(Mapping[Point, FloatArray]):
    """Audio that lacks so many samples at the start of some points. Like stored audio, it is read when asked for."""

    audio: Mapping[Point, FloatArray]
    samples: Mapping[Point, int]

    def __getitem__(self, point: Point) -> FloatArray:
        return self.audio[point][self.samples.get(point, 0) :]

    def __contains__(self, point: object) -> bool:
        return point in self.audio

    def __iter__(self) -> Iterator[Point]:
        return iter(self.audio)

    def __len__(self) -> int:
        return len(self.audio)


def without_equipment(recording: Recording, context: Context) -> Recording:
    """The call as it would have been with no equipment between us and the device, to the nearest sample.

    Every delay, deadline and search window that is read from it is then the device's own.
    """
    rate, interface = recording.call.sample_rate or context.codec.sample_rate, context.interface
    played = round(rate * sum(equipment_delay_s(interface, leg) for leg in legs_to_output(context)))
    sent = round(rate * equipment_delay_s(interface, "send"))
    if not (played or sent):
        return recording
    rig, played_s = recording.rig, played / rate
    reported = [
        entry._replace(
            time_s=entry.time_s - played_s,
            delay_ms=None if entry.delay_ms is None else entry.delay_ms - 1000 * played_s,
        )
        for entry in rig.reported_playout
    ]
    lateness = rig.returned_lateness and [(place_s - played_s, late_ms) for place_s, late_ms in rig.returned_lateness]
    audio = _Advanced(recording.audio, {Point.DEVICE_OUT: played, Point.NETWORK_OUT: sent})
    waits_s = [(time_s - sent / rate, wait_s) for time_s, wait_s in rig.buffer_waits_s]
    rig = replace(rig, reported_playout=reported, returned_lateness=lateness, buffer_waits_s=waits_s)
    return replace(recording, audio=audio, rig=rig)


def calls_at_the_device(purpose: Purpose, recordings: Recordings, context: Context) -> list[Recording]:
    """`calls_for`, each `without_equipment`."""
    return [without_equipment(recording, context) for recording in calls_for(purpose, recordings)]
