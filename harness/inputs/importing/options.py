"""The options of an import."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from ....profiles.trace import TraceTiming
from ...config.specs import Strict

Kind = Literal["profile", "capture", "mahimahi", "table", "workbook", "ping", "fping", "irtt"]
Unit = Literal["s", "ms", "us", "ns"]


class ImportOptions(Strict):
    """How to make a profile of a file. The first group of options is for every kind of file."""

    kind: Kind | None = None
    base_ms: float = Field(default=0, ge=0, le=60_000)
    keep_order: bool = False
    start_s: float = Field(default=0, ge=0)
    length_s: float | None = Field(default=None, ge=0.02)
    worst_s: float | None = Field(default=None, ge=0.02)
    timing: TraceTiming | None = None

    ssrc: str | None = None
    dst_port: int | None = None
    codec: str | None = None
    sent: Path | None = None
    clock_offset_ms: float | None = None
    tethering_rtt_ms: float = Field(default=0, ge=0)

    packet_bytes: int = Field(default=200, ge=1, le=9000)
    cross_kbps: float = Field(default=0, ge=0, le=1_000_000)
    queue_bytes: int = Field(default=250_000, ge=1500)
    seed: int = Field(default=0, ge=0)

    time_column: str | None = None
    delay_column: str | None = None
    time_unit: Unit | None = None
    delay_unit: Unit | None = None
    interval_ms: float | None = Field(default=None, gt=0)
    round_trip: bool | None = None
    zero_is_lost: bool | None = None
    gaps_are_lost: bool | None = None
    sheet: str | None = None
    host: str | None = None
    direction: Literal["send", "receive"] | None = None


_PROBE_OPTIONS = {"interval_ms", "round_trip", "host"}
_TABLE_OPTIONS = {"time_column", "delay_column", "time_unit", "delay_unit", "zero_is_lost", "gaps_are_lost"}
# The options that only some kinds of source take.
OWN_OPTIONS: dict[Kind, set[str]] = {
    "profile": set(),
    "capture": {"ssrc", "dst_port", "codec", "sent", "clock_offset_ms", "tethering_rtt_ms"},
    "mahimahi": {"packet_bytes", "cross_kbps", "queue_bytes"},
    "table": _PROBE_OPTIONS | _TABLE_OPTIONS | {"direction"},
    "workbook": _PROBE_OPTIONS | _TABLE_OPTIONS | {"direction", "sheet"},
    "ping": _PROBE_OPTIONS,
    "fping": _PROBE_OPTIONS,
    "irtt": {"interval_ms", "round_trip", "direction"},
}
