"""A radio tester's delay in each direction by TS 26.132 Annex C, as the bench file's `[equipment]`."""

import warnings
from dataclasses import dataclass
from pathlib import Path

from ...rtp.capture.one_way import OneWayDelay, find_passages, known_link
from ..errors import InputError
from ..inputs.importing.one_capture import open_for_import

_STABLE_WITHIN_MS = 5.0  # our own figure: the standard gives none


@dataclass(frozen=True)
class TesterDelays:
    send: OneWayDelay
    receive: OneWayDelay

    @property
    def table(self) -> dict[str, float]:
        """The Annex takes the mean over the call."""
        return {f"{way.direction}_ms": round(way.mean_ms, 1) for way in (self.send, self.receive)}

    def as_toml(self) -> list[str]:
        lines = [
            f"{key} = {ms}  # {way.packets} packets, {way.min_ms:.1f} to {way.max_ms:.1f} ms"
            for (key, ms), way in zip(self.table.items(), (self.send, self.receive), strict=True)
        ]
        return ["", "[equipment]  # TS 26.132 Annex C", *lines]


def tester_delays(
    gateway: Path, tester: Path, tethering_rtt_ms: float | None, clock_offset_ms: float | None
) -> TesterDelays:
    """From the captures of one looped call: at the gateway that the phone is tethered to, and at the radio tester."""
    (near, near_streams), (far, far_streams) = open_for_import(gateway, None), open_for_import(tester, None)
    if not (link := known_link(near, far, clock_offset_ms)):
        raise InputError(
            f"{gateway} and {tester} hold no ping in common, so their clocks cannot be compared. "
            "Ping the tester over a cable while both capture, or give --clock-offset-ms."
        )
    passages = sorted(find_passages(near_streams, far_streams, link), key=lambda each: -each.arrived.sum())
    link = passages[0].with_drift(link) if passages else link
    delays = [passage.one_way_delay(link, (tethering_rtt_ms or 0) / 2000) for passage in passages]
    longest = {}
    for direction in ("send", "receive"):
        if not (way := next((each for each in delays if each.direction == direction), None)):
            raise InputError(
                f"{gateway} and {tester} have no RTP in common in the {direction} direction. "
                "Make a call with the tester in loopback mode, and check the clock offset."
            )
        _check(way)
        longest[direction] = way
    starts_ns = {name: passages[delays.index(way)].timeline.rows["time_ns"][0] for name, way in longest.items()}
    if starts_ns["receive"] < starts_ns["send"]:
        warnings.warn(
            f"In {gateway}, RTP comes in before any goes out, which no loopback does. "
            "If that is the tester's capture, give it second.",
            stacklevel=2,
        )
    if tethering_rtt_ms is None:
        warnings.warn(
            "The tethering's delay is still in both figures, which flatters the device. Give --tethering-rtt-ms.",
            stacklevel=2,
        )
    return TesterDelays(**longest)


def _check(way: OneWayDelay) -> None:
    if way.mean_ms < 0:
        raise InputError(
            f"The {way.direction} delay comes to {way.mean_ms:.1f} ms. Check --tethering-rtt-ms and the clock offset."
        )
    if (spread_ms := way.max_ms - way.min_ms) > _STABLE_WITHIN_MS:
        warnings.warn(
            f"The {way.direction} delay varies by {spread_ms:.1f} ms. If the tester's delay is not stable, "
            "TS 26.132 8.10.0 lets the echo method stand in, and wants the variation reported.",
            stacklevel=2,
        )
