"""EVS, through the user's own `EVS_cod` and `EVS_dec` (TS 26.442 or 26.443), which work on whole files."""

import bisect
import contextlib
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..packet import PacketError
from . import evs_files
from .base import FRAME_S, Codec, CodecError, Contents, Decoder, Encoder, Frame, Pcm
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

RATES = (VARIABLE_RATE, *PRIMARY_RATES[1:])
# For each bandwidth: its sample rate, and its least and greatest bit rate (TS 26.441).
BANDWIDTHS = {
    "nb": (8000, 5900, 24400),
    "wb": (16000, 5900, 128000),
    "swb": (32000, 9600, 128000),
    "fb": (48000, 16400, 128000),
}
_LONGEST_FRAMES = 6 * 3600 * 50


def _tool(name: str) -> str:
    if found := shutil.which(name, path=os.environ.get("VOIPBENCH_EVS")):
        return os.path.abspath(found)
    raise CodecError(
        f"{name} is missing. Build it from 3GPP TS 26.442 or 26.443, and put it on PATH or in the folder that "
        "VOIPBENCH_EVS names."
    )


@contextlib.contextmanager
def _plain_workplace() -> Iterator[tuple[Path, dict[str, str]]]:
    with tempfile.TemporaryDirectory(prefix="voipbench-") as folder:
        yield Path(folder), dict(os.environ)


workplace: Callable[[], contextlib.AbstractContextManager[tuple[Path, dict[str, str]]]] = _plain_workplace
"""Gives a tool its folder and its environment. The harness puts in one that is cleared up even after `kill -9`."""


def _run_tool(name: str, arguments: Sequence[str], data: bytes, frames: int, rates: bytes = b"") -> bytes:
    argv = [_tool(name), "-q", "-mime", "-no_delay_cmp", *arguments, "input", "output"]
    with workplace() as (folder, environment):
        Path(folder, "input").write_bytes(data)
        Path(folder, "rates").write_bytes(rates)
        try:
            timeout_s = 60 + 5 * frames * FRAME_S
            done = subprocess.run(
                argv, cwd=folder, env=environment, stdin=subprocess.DEVNULL, capture_output=True, timeout=timeout_s
            )
            if not done.returncode:
                return Path(folder, "output").read_bytes()
        except (OSError, subprocess.TimeoutExpired) as error:
            raise CodecError(f"{name} failed: {error}.") from error
    last_words = (done.stdout + done.stderr).decode(errors="replace").strip().splitlines()[-1:]
    raise CodecError(": ".join([f"{name} exited with status {done.returncode}", *last_words]))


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
        data = _run_tool("EVS_dec", arguments, evs_files.to_mime(stream), len(stream)) if stream else b""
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
        self._file_frames() if self.file else (_tool("EVS_cod"), _tool("EVS_dec"))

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
            frames = evs_files.from_mime(_run_tool("EVS_cod", arguments, padded.tobytes(), len(modes), rates))
        except PacketError as error:
            raise CodecError(f"EVS_cod's output cannot be read: {error}.") from error
        if len(frames) != len(modes):
            raise CodecError(f"EVS_cod wrote {len(frames)} frames for {len(modes)}.")
        return frames
