"""EVS, through the user's own `EVS_cod` and `EVS_dec` (TS 26.442 or 26.443), which work on whole files."""

import bisect
import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from ..packet import PacketError
from ..sdp import Format
from . import evs_files
from .base import FRAME_S, Codec, CodecError, CodecOption, Contents, Decoder, Encoder, Frame, Pcm
from .evs_payload import (
    GOOD,
    IO,
    IO_RATES,
    LOST,
    NO_DATA,
    NO_REQUEST,
    PRIMARY_RATES,
    VARIABLE_RATE,
    EvsFrame,
    pack,
    request_byte,
    requested_bitrate,
    unpack,
)
from .evs_tools import find_tool, run_tool
from .mode_sets import bitrates_in_mode_set, mode_set_parameter, with_offered_mode_set

RATES = (VARIABLE_RATE, *PRIMARY_RATES[1:])
# For each bandwidth: its sample rate, and its least and greatest bit rate (TS 26.441).
BANDWIDTHS = {
    "nb": (8000, 5900, 24400),
    "wb": (16000, 5900, 128000),
    "swb": (32000, 9600, 128000),
    "fb": (48000, 16400, 128000),
}
_LONGEST_FRAMES = 6 * 3600 * 50


def _allowed_bandwidths(theirs: Format) -> list[str]:
    """Those in the format's range, such as `nb-swb`. Empty if the range names one that EVS does not have."""
    order = list(BANDWIDTHS)
    span = (theirs.parameter("bw-recv") or theirs.parameter("bw") or "nb-fb").split("-")
    if span[0] not in order or span[-1] not in order:
        return []
    return order[order.index(span[0]) : order.index(span[-1]) + 1]


class _Replay(Decoder):
    """Hands out a stream that has been decoded as a whole."""

    def __init__(self, codec: "Evs", payloads: Mapping[int, bytes]) -> None:
        self._codec, self._position = codec, 0
        self._starts: dict[bytes, list[int]] = {}
        self._frames: dict[int, EvsFrame] = {}
        first = min(payloads, default=0)
        for start, payload in sorted((frame - first, payload) for frame, payload in payloads.items()):
            with contextlib.suppress(PacketError):
                if start < _LONGEST_FRAMES:
                    self._frames |= dict(enumerate(unpack(payload, codec.header_full)[0], start))
                    self._starts.setdefault(payload, []).append(start)
        stream, absent = [], NO_DATA
        for index in range(max(self._frames, default=-1) + 1):
            stream.append(self._frames.get(index, EvsFrame(absent)))
            if stream[-1].data:  # what is missing after speech was lost, and after a silence descriptor was never sent
                absent = stream[-1].kind & (IO | GOOD) | (LOST if stream[-1].bitrate else NO_DATA)
        arguments = [str(codec.sample_rate // 1000)]
        data = run_tool("EVS_dec", arguments, evs_files.to_mime(stream), len(stream)) if stream else b""
        if len(data) != 2 * len(stream) * codec.frame_samples:
            raise CodecError(f"EVS_dec wrote {len(data) // 2} samples for {len(stream)} frames.")
        self._blocks = np.frombuffer(data, np.int16).reshape(-1, codec.frame_samples)

    def decode(self, payload: bytes) -> Pcm:
        frames, starts = unpack(payload, self._codec.header_full)[0], self._starts.get(payload)
        if not starts:
            raise PacketError("the payload is not of this stream")
        start = starts[min(bisect.bisect_left(starts, self._position), len(starts) - 1)]
        self._position, self.in_pause = start + len(frames), not frames[-1].bitrate
        return self._blocks[start : self._position].ravel()

    def fill(self) -> Pcm | None:
        if self._position >= len(self._blocks) or self._position in self._frames:
            return self._blocks[self._position - 1] if self.in_pause else None
        self._position += 1
        return self._blocks[self._position - 1]


@dataclass(frozen=True)
class Evs(Codec):
    """The bit rates of AMR-WB select its interoperable (IO) mode. With `file`, the frames are that file's."""

    name, encoding_name, payload_type = "evs", "EVS", 98
    clock_rate, lag_s, has_dtx, conceals, is_live = 16000, 0.012, True, True, False
    needs_users_tools = True
    packing_flags = ("header_full",)
    call_wide_fields = ("dtx",)
    reads_coded_files = True
    options: ClassVar[Mapping[str, CodecOption]] = {
        "bw": CodecOption("bandwidth", "nb|wb|swb|fb", str),
        "ch-aw": CodecOption("channel_aware_offset", "0|2|3|5|7", int),
        "hf-only": CodecOption.flag("header_full"),
        "dtx": CodecOption.flag("dtx"),
    }

    bitrate: int = 0
    bandwidth: str = ""
    channel_aware_offset: int = 0
    header_full: bool = False
    dtx: bool = True
    request: int | None = None
    file: str = ""

    def __post_init__(self) -> None:
        if not self.bitrate:
            rates = [frame.bitrate for frame in self._file_frames() if frame.bitrate] if self.file else []
            object.__setattr__(self, "bitrate", VARIABLE_RATE if 2800 in rates else max(rates, default=24400))
        if self.bitrate not in (*RATES, *IO_RATES):
            choices = f"{', '.join(map(str, RATES))}, or for AMR-WB IO from {', '.join(map(str, IO_RATES))}"
            raise CodecError(f"evs has no bit rate of {self.bitrate}. Choose from {choices}.")
        if not self.bandwidth:
            object.__setattr__(self, "bandwidth", "wb" if self.is_io or self.bitrate < 9600 else "swb")
        _, least, most = BANDWIDTHS[self.bandwidth]
        if not least <= self.bitrate <= most or (self.is_io and self.bandwidth != "wb"):
            raise CodecError(f"evs:{self.bitrate} has no bandwidth {self.bandwidth}.")
        if self.channel_aware_offset and (self.bitrate != 13200 or self.bandwidth not in ("wb", "swb")):
            raise CodecError("Channel-aware mode is for evs:13200 with bw=wb or bw=swb.")
        if self.bitrate == VARIABLE_RATE and not self.dtx:
            raise CodecError("evs:5900 needs DTX.")

    @property
    def is_io(self) -> bool:
        return self.bitrate in IO_RATES

    @property
    def sample_rate(self) -> int:
        return BANDWIDTHS[self.bandwidth][0]

    @property
    def spec(self) -> str:
        options = {
            f"bw={self.bandwidth}": not self.is_io,
            f"ch-aw={self.channel_aware_offset}": self.channel_aware_offset,
            "hf-only=1": self.header_full,
            "dtx=0": not self.dtx,
            f"file={self.file}": self.file,
        }
        return ",".join([super().spec, *(option for option, applies in options.items() if applies)])

    @property
    def is_from_file(self) -> bool:
        return bool(self.file)

    def check(self) -> None:
        if self.file:
            self._file_frames()
        else:
            find_tool("EVS_cod")
            find_tool("EVS_dec")

    def encoder(self, dtx: bool) -> Encoder:
        raise CodecError("The EVS tools code whole files, not single frames.")

    def decoder(self) -> Decoder:
        raise CodecError("The EVS tools decode whole files, not single frames.")

    def decoder_for(self, payloads: Mapping[int, bytes]) -> Decoder:
        return _Replay(self, payloads)

    def requesting(self, bitrate: int | None) -> "Evs":
        return replace(self, request=bitrate)

    def encode(self, pcm: Pcm, dtx: bool = True, switches: Mapping[int, Codec] | None = None) -> list[Frame]:
        count = -(-len(pcm) // self.frame_samples)
        modes = [self] * count
        for first, mode in sorted((switches or {}).items()):
            assert isinstance(mode, Evs)
            modes[first:] = [mode] * (count - first)
        frames = self._file_frames()[:count] if self.file else self._code(pcm, dtx and self.dtx, modes)
        return [
            Frame(pack([frame], mode._request_byte(), self.header_full) if frame.data else None, bool(frame.bitrate))
            for frame, mode in zip(frames, modes, strict=False)
        ]

    def join(self, payloads: Sequence[bytes | None]) -> bytes:
        (first,), request = unpack(next(filter(None, payloads)), self.header_full)
        absent = EvsFrame(first.kind & (IO | GOOD) | NO_DATA)
        frames = [unpack(payload, self.header_full)[0][0] if payload else absent for payload in payloads]
        return pack(frames, request, self.header_full)

    def inspect(self, payload: bytes) -> Contents:
        frames, request = unpack(payload, self.header_full)
        bitrate = next((frame.bitrate for frame in reversed(frames) if frame.bitrate), None)
        if bitrate == 2800 or (self.bitrate == VARIABLE_RATE and bitrate in (7200, 8000)):
            bitrate = VARIABLE_RATE
        return Contents(len(frames) * FRAME_S, bitrate, requested_bitrate(request))

    def sdp_parameters(self, modes: Sequence[Self]) -> str:
        """See TS 26.445 A.3."""
        rates = sorted({mode.bitrate for mode in modes})
        if self.is_io:
            parameters = ["evs-mode-switch=1", mode_set_parameter(IO_RATES.index(rate) for rate in rates)]
        else:
            span = "-".join(f"{rate / 1000:g}" for rate in sorted({rates[0], rates[-1]}))
            parameters = [f"br={span}", f"bw={self.bandwidth}", f"ch-aw-recv={self.channel_aware_offset}"]
        if self.header_full:
            parameters.append("hf-only=1")
        if not self.dtx:
            parameters.append("dtx=0")
        return ";".join(parameters)

    def objection_to(self, theirs: Format, modes: Sequence[Self]) -> str | None:
        objection = super().objection_to(theirs, modes)
        if objection or self.is_io:
            return objection
        if self.bandwidth not in _allowed_bandwidths(theirs):
            return f"its EVS ({theirs.parameters}) does not allow bw={self.bandwidth}"
        if self.channel_aware_offset and theirs.parameter("ch-aw-recv") == "-1":
            return "its EVS does not take channel-aware mode"
        return None

    def agreed_with(self, theirs: Format) -> Self:
        dtx = self.dtx and "0" not in (theirs.parameter("dtx"), theirs.parameter("dtx-recv"))
        return replace(self, header_full=self.header_full or theirs.parameter("hf-only") == "1", dtx=dtx)

    def allowed_bitrates(self, theirs: Format) -> frozenset[int]:
        if self.is_io:
            return bitrates_in_mode_set(theirs, IO_RATES)
        span = re.findall(r"[0-9]{1,3}(?:\.[0-9])?", theirs.parameter("br-recv") or theirs.parameter("br") or "0-128")
        return frozenset(rate for rate in RATES if span and float(span[0]) <= rate / 1000 <= float(span[-1]))

    def answer_to(self, theirs: Format, modes: Sequence[Self]) -> tuple[str, frozenset[int]]:
        return with_offered_mode_set(self.sdp_parameters(modes), theirs), self.allowed_bitrates(theirs)

    @classmethod
    def for_decoding(cls, theirs: Format) -> Self:
        """Fullband output holds whatever bandwidth was sent."""
        return cls(bandwidth="fb", header_full=theirs.parameter("hf-only") == "1")

    @property
    def file_duration_s(self) -> float:
        return len(self._file_frames()) * FRAME_S

    def _file_frames(self) -> list[EvsFrame]:
        return evs_files.read_frames(Path(self.file))

    def _request_byte(self) -> int:
        return request_byte(self.request, self.bandwidth, self.channel_aware_offset) if self.request else NO_REQUEST

    def _code(self, pcm: Pcm, dtx: bool, modes: Sequence["Evs"]) -> list[EvsFrame]:
        distinct = set(modes)
        arguments = ["-max_band", self.bandwidth.upper(), *["-dtx"] * (dtx or self.bitrate == VARIABLE_RATE)]
        if offset := max((mode.channel_aware_offset for mode in distinct), default=0):
            arguments += ["-rf", "HI", str(offset)]
        arguments += ["rates" if len(distinct) > 1 else str(self.bitrate), str(self.sample_rate // 1000)]
        rates = np.array([mode.bitrate for mode in modes], np.int32).tobytes()
        padded = np.pad(pcm, (0, -len(pcm) % self.frame_samples))
        try:
            frames = evs_files.from_mime(run_tool("EVS_cod", arguments, padded.tobytes(), len(modes), rates))
        except PacketError as error:
            raise CodecError(f"EVS_cod's output cannot be read: {error}.") from error
        if len(frames) != len(modes):
            raise CodecError(f"EVS_cod wrote {len(frames)} frames for {len(modes)}.")
        return frames
