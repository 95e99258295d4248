"""What `irtt client -o FILE` writes."""

from typing import Annotated, Literal, NotRequired

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError
from typing_extensions import TypedDict

from ...profile import FloatArray, ProfileError
from .trips import Trips

# A packet takes about 28, and the parser's memory grows with them.
_MOST_VALUES = 8_000_000

_Nanoseconds = Annotated[int, Field(gt=-(2**63), lt=2**63)]


class _Moment(TypedDict, total=False):
    wall: _Nanoseconds
    monotonic: _Nanoseconds


class _Client(TypedDict):
    send: _Moment


class _Stamps(TypedDict):
    client: _Client


class _Packet(TypedDict):
    lost: Literal["false", "true", "true_up", "true_down"] | bool
    timestamps: _Stamps
    delay: NotRequired[dict[str, _Nanoseconds]]


class _Counts(TypedDict, total=False):
    packets_sent: int
    packets_received: int
    server_packets_received: int


class _Result(TypedDict):
    stats: NotRequired[_Counts]
    round_trips: list[_Packet] | None


def read_json(text: str, source: str) -> Trips:
    result = _parsed(text, source)
    packets, counts = result["round_trips"] or [], result.get("stats", {})
    fates = np.array([str(packet["lost"]).lower() for packet in packets], str)

    def delays_ms(name: str) -> FloatArray:
        delays_ns = [packet.get("delay", {}).get(name, np.nan) for packet in packets]
        return np.where(fates == "false", np.array(delays_ns, float) / 1e6, np.nan)

    round_trips_ms = delays_ms("rtt")
    replies = int(np.isfinite(round_trips_ms).sum())
    if not replies:
        raise ProfileError(f"{source}: no packet of irtt got a reply.")
    sent, received = counts.get("packets_sent", len(packets)), counts.get("packets_received", replies)
    is_whole = (sent, received) == (len(packets), replies)
    mismatch = f"Its summary counts {sent} sent and {received} received, but it lists {len(packets)} and {replies}."
    return Trips(
        _sending_times_s(packets, source),
        round_trips_ms,
        delays_ms("send"),
        delays_ms("receive"),
        lost_up=fates == "true_up",
        lost_down=fates == "true_down",
        server_received=(counts.get("server_packets_received") or None) if is_whole else None,
        notes=() if is_whole else (f"{mismatch} Only those are taken.",),
    )


def _parsed(text: str, source: str) -> _Result:
    if sum(map(text.count, ",{[")) > _MOST_VALUES:
        raise ProfileError(f"{source}: more than the limit of {_MOST_VALUES // 10**6} million values of JSON.")
    try:
        return TypeAdapter(_Result).validate_json(text)
    except ValidationError as error:
        fault = error.errors(include_input=False)[0]
        where = ".".join(map(str, fault["loc"]))[:100]
        raise ProfileError(
            f"{source}{where and f', at {where}'}: {fault['msg']}. Give the whole file as irtt wrote it."
        ) from None


def _sending_times_s(packets: list[_Packet], source: str) -> FloatArray:
    """By the monotonic clock if it can be, since the wall clock may be set during a run."""
    moments = [packet["timestamps"]["client"]["send"] for packet in packets]
    if all("monotonic" in moment for moment in moments):
        times_ns = [moment["monotonic"] for moment in moments]
    elif all("wall" in moment for moment in moments):
        times_ns = [moment["wall"] for moment in moments]
    else:
        raise ProfileError(f"{source}: a packet has no sending time. Give the whole file as irtt wrote it.")
    return np.array([(time_ns - times_ns[0]) / 1e9 for time_ns in times_ns])
