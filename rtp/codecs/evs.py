"""EVS, through the user's own `EVS_cod` and `EVS_dec` (TS 26.442 or 26.443), which work on whole files."""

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
from .evs_replay import Replay
from .evs_tools import WHOLE_FILES, find_tool, run_tool
from .evs_voip import ENCODER_LAG_S, decoder_lag_s
from .mode_sets import bitrates_in_mode_set, mode_set_parameter, with_offered_mode_set

RATES = (VARIABLE_RATE, *PRIMARY_RATES[1:])
# For each bandwidth: its sample rate, and its least and greatest bit rate (TS 26.441).
BANDWIDTHS = {
    "nb": (8000, 5900, 24400),
    "wb": (16000, 5900, 128000),
    "swb": (32000, 9600, 128000),
    "fb": (48000, 16400, 128000),
}


def _allowed_bandwidths(theirs: Format) -> list[str]:
    """Those in the format's range, such as `nb-swb`. Empty if the range names one that EVS does not have."""
    order = list(BANDWIDTHS)
    span = (theirs.parameter("bw-recv") or theirs.parameter("bw") or "nb-fb").split("-")
    if span[0] not in order or span[-1] not in order:
        return []
    return order[order.index(span[0]) : order.index(span[-1]) + 1]


@dataclass(frozen=True)
class Evs(Codec):
    """The bit rates of AMR-WB select its interoperable (IO) mode. With `file`, the frames are that file's."""

    name, encoding_name, payload_type = "evs", "EVS", 98
    clock_rate, has_dtx, conceals, is_live = 16000, True, True, False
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
    def lag_s(self) -> float:  # type: ignore[override]  # for other codecs it is a constant
        return ENCODER_LAG_S + decoder_lag_s(self.sample_rate)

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
        return Replay(payloads, self.header_full, self.sample_rate)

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
        """See TS 26.445 A.3. A call may use both modes, and begins in this one."""
        rates = sorted({mode.bitrate for mode in modes if not mode.is_io})
        io_modes = sorted({IO_RATES.index(mode.bitrate) for mode in modes if mode.is_io})
        parameters = ["evs-mode-switch=1"] if self.is_io else []
        if rates:
            span = "-".join(f"{rate / 1000:g}" for rate in sorted({rates[0], rates[-1]}))
            parameters += [f"br={span}", f"bw={self.bandwidth}", f"ch-aw-recv={self.channel_aware_offset}"]
        if io_modes:
            parameters.append(mode_set_parameter(io_modes))
        if self.header_full:
            parameters.append("hf-only=1")
        if not self.dtx:
            parameters.append("dtx=0")
        return ";".join(parameters)

    def objection_to(self, theirs: Format, modes: Sequence[Self]) -> str | None:
        objection = super().objection_to(theirs, modes)
        if objection or all(mode.is_io for mode in modes):
            return objection
        if self.bandwidth not in _allowed_bandwidths(theirs):
            return f"its EVS ({theirs.parameters}) does not allow bw={self.bandwidth}"
        if any(mode.channel_aware_offset for mode in modes) and theirs.parameter("ch-aw-recv") == "-1":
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
    def packing_parameters(self) -> str:
        return "hf-only=1" if self.header_full else ""

    @property
    def file_duration_s(self) -> float:
        return len(self._file_frames()) * FRAME_S

    def _file_frames(self) -> list[EvsFrame]:
        return evs_files.read_frames(Path(self.file))

    def _request_byte(self) -> int:
        return request_byte(self.request, self.bandwidth, self.channel_aware_offset) if self.request else NO_REQUEST

    def _code(self, pcm: Pcm, dtx: bool, modes: Sequence["Evs"]) -> list[EvsFrame]:
        rates = [mode.bitrate for mode in modes]
        offsets = [mode.channel_aware_offset for mode in modes]
        files = {"input": np.pad(pcm, (0, -len(pcm) % self.frame_samples)).tobytes()}
        arguments = [*WHOLE_FILES, "-max_band", self.bandwidth.upper()]
        if dtx or VARIABLE_RATE in rates:
            arguments.append("-dtx")
        # In place of a setting, the tool takes the name of a file that has one for each frame.
        if len(set(offsets)) > 1:
            files["offsets"] = "".join(f"HI {offset}\n" for offset in offsets).encode()
            arguments += ["-rf", "offsets"]
        elif any(offsets):
            arguments += ["-rf", "HI", str(offsets[0])]
        if len(set(rates)) > 1:
            files["rates"] = np.array(rates, np.int32).tobytes()
            arguments.append("rates")
        else:
            arguments.append(str(rates[0] if rates else self.bitrate))
        arguments.append(str(self.sample_rate // 1000))
        try:
            frames = evs_files.from_mime(run_tool("EVS_cod", arguments, files, len(modes))[0])
        except PacketError as error:
            raise CodecError(f"EVS_cod's output cannot be read: {error}.") from error
        if len(frames) != len(modes):
            raise CodecError(f"EVS_cod wrote {len(frames)} frames for {len(modes)}.")
        return frames
