"""The files of `EVS_dec -VOIP`, which plays timed frames through the jitter buffer of TS 26.448.

The tool's clock counts whole milliseconds from 0. Every 20 ms it takes the frames that have arrived, and plays a block.
"""

import math
import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .base import CodecError, Pcm
from .evs_files import to_g192
from .evs_payload import EvsFrame

FRAME_MS = 20
ENCODER_LAG_S = 0.0096875

_RTP_HEADER_BYTES = 12
_FIRST_HEADER_WORD = 22  # the only value that the tool takes
_TRACE_LINE = re.compile(rb"-?\d{1,10};(-1|\d{1,10});-?\d{1,10};(\d{1,10}(?:\.\d+)?);([01])(;\d)?")
_LONGEST_BLOCK_MS = 60


def decoder_lag_s(sample_rate: int) -> float:
    """The decoder's share of the codec's lag. It depends on the rate of its output, and not on the frames."""
    return 0.00125 if sample_rate == 8000 else 0.0023125


class Delivery(NamedTuple):
    """A frame as it reaches the buffer. `number` is its place in the stream, counted in frames from 0."""

    arrival_ms: int
    number: int
    frame: EvsFrame


class Turn(NamedTuple):
    """A line of the trace: one run of the decoder. It lasts 20 ms unless the buffer scaled it."""

    time_ms: float
    duration_ms: float
    number: int | None
    """The frame that was decoded. None for concealment, for comfort noise between frames, and for a partial copy."""
    is_speech: bool
    is_copy: bool
    """Whether a missing frame was decoded from its partial copy in a later one."""


@dataclass(frozen=True)
class VoipOutput:
    pcm: Pcm
    """From the tool's time 0, with the decoder's lag in it."""
    turns: list[Turn]


def voip_arguments(trace: str, sample_rate: int) -> list[str]:
    """Those that come before the names of the input and the output."""
    return ["-VOIP", "-Tracefile", trace, str(sample_rate // 1000)]


def voip_input(deliveries: Sequence[Delivery]) -> bytes:
    """The deliveries must be in the order of arrival, and each frame must have data."""
    records = []
    for arrival_ms, number, frame in deliveries:
        words = to_g192([frame])
        records += [
            struct.pack("<IIH", _RTP_HEADER_BYTES + len(words) // 2, arrival_ms, _FIRST_HEADER_WORD),
            struct.pack(">HII", number & 0xFFFF, FRAME_MS * number, 0),
            words,
        ]
    return b"".join(records)


def read_voip_output(audio: bytes, trace: bytes, sample_rate: int, deliveries: Sequence[Delivery]) -> VoipOutput:
    """Raises `CodecError` unless the audio, the trace and the deliveries fit together."""
    duration_ms = 1000 * len(audio) / 2 / sample_rate
    # The tool takes a record that it cannot read for the end of its input, and exits with status 0.
    if len(audio) % (2 * sample_rate // 50) or duration_ms < deliveries[-1].arrival_ms:
        raise CodecError(
            f"EVS_dec wrote {duration_ms:g} ms of audio for frames that arrive over {deliveries[-1].arrival_ms} ms, "
            "and not whole blocks of 20 ms to their end."
        )
    turns = _read_trace(trace, {delivery.number for delivery in deliveries})
    if not turns or turns[0].time_ms or abs(turns[-1].time_ms - duration_ms) > _LONGEST_BLOCK_MS:
        raise CodecError(f"EVS_dec's trace does not cover its {duration_ms:g} ms of audio.")
    # The tool cuts the decoder's lag from the start, and adds as many zeros at the end. No loudspeaker could.
    lag = round(decoder_lag_s(sample_rate) * sample_rate)
    return VoipOutput(np.pad(np.frombuffer(audio, np.int16)[:-lag], (lag, 0)), turns)


def _read_trace(trace: bytes, numbers: set[int]) -> list[Turn]:
    """A line is `rtpSeqNo;rtpTs;rcvTime;playTime;active`, and a sixth field marks a partial copy."""
    turns: list[Turn] = []
    for index, line in enumerate(trace.splitlines(), 1):
        if line.startswith(b"#"):
            continue
        if not (fields := _TRACE_LINE.fullmatch(line.strip())):
            raise CodecError(f"Line {index} of EVS_dec's trace cannot be read.")
        timestamp_ms = int(fields[1])
        time_ms = float(fields[2])
        if timestamp_ms >= 0 and timestamp_ms / FRAME_MS not in numbers:
            raise CodecError(f"Line {index} of EVS_dec's trace names a frame that it was not given.")
        if turns:
            duration_ms = time_ms - turns[-1].time_ms
            if not 0 < duration_ms <= _LONGEST_BLOCK_MS:
                raise CodecError(f"Line {index} of EVS_dec's trace does not follow on from the one before.")
            if not math.isclose(duration_ms, FRAME_MS, abs_tol=0.001):  # the times are rounded
                turns[-1] = turns[-1]._replace(duration_ms=duration_ms)
        number = timestamp_ms // FRAME_MS if timestamp_ms >= 0 else None
        turns.append(Turn(time_ms, FRAME_MS, number, fields[3] == b"1", bool(fields[4])))
    return turns
