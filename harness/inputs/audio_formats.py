"""Opens an audio file of any form as a series of blocks."""

import io
import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from ...analysis.signal import FloatArray
from ..errors import InputError

_BLOCK_SAMPLES = 1 << 18
_MOST_CHUNKS = 1000
_RAW_FORMATS = {
    "s16le": "PCM_16",
    "s16be": "PCM_16",
    "s24le": "PCM_24",
    "s24be": "PCM_24",
    "s32le": "PCM_32",
    "s32be": "PCM_32",
    "f32le": "FLOAT",
    "f32be": "FLOAT",
    "f64le": "DOUBLE",
    "s8": "PCM_S8",
    "u8": "PCM_U8",
    "alaw": "ALAW",
    "mulaw": "ULAW",
}
_FOR_FFMPEG = re.compile(rb"....ftyp|\x1a\x45\xdf\xa3", re.DOTALL)  # MP4 and WebM, as phones and browsers record
_HEADERS = re.compile(rb"RIF[FX]|riff|RF64|fLaC|OggS|FORM|caff|\.snd|NIST|ID3[\2-\4]\0")


@dataclass(frozen=True)
class RawFormat:
    """How to read samples that have no header."""

    sample_rate: int
    subtype: str = "PCM_16"
    channels: int = 1
    endian: str = "LITTLE"

    @classmethod
    def parse(cls, text: str) -> "RawFormat":
        """Reads `HZ[,FORMAT[,CHANNELS]]`, as `--raw-rate` takes it."""
        found = re.fullmatch(r"([0-9]{4,6})(?:,(\w+)(?:,([1-9][0-9]?))?)?", text.replace(" ", "").lower())
        name = found[2] if found and found[2] else "s16le"
        if not found or name not in _RAW_FORMATS or not int(found[1]):
            raise InputError(
                f'"{text[:40]}" is not HZ[,FORMAT[,CHANNELS]], as in 48000,s24le,2. '
                f"The formats are {', '.join(_RAW_FORMATS)}."
            )
        return cls(int(found[1]), _RAW_FORMATS[name], int(found[3] or 1), "BIG" if name.endswith("be") else "LITTLE")


@dataclass(frozen=True)
class OpenAudio:
    """An audio file that is open for reading."""

    sample_rate: int
    channels: int
    length: int | None
    """In samples of one channel, if the file says."""
    blocks: Iterator[FloatArray]
    """The samples, with a column for each channel."""


@contextmanager
def opened(path: Path, raw: RawFormat | None) -> Iterator[OpenAudio]:
    """Opens a file with libsndfile, or with FFmpeg if need be. `raw` applies only to a file with no header."""
    try:
        with path.open("rb") as file:
            head = file.read(32)
            start = 0
            # A FLAC that was written to a pipe, or cut off, has no length, and libsndfile needs one.
            if _FOR_FFMPEG.match(head) or (head[:4] == b"fLaC" and not int.from_bytes(head[21:26]) & (2**36 - 1)):
                with _by_ffmpeg(file, path) as source:
                    yield source
                return
            if _HEADERS.match(head) or path.suffix.lower() == ".mp3":
                raw, start = _unfinished_wav(file, path) or (None, 0)
            elif not raw and head[:1] in (b"\xff", b""):  # libsndfile would take the samples for MP3
                raise soundfile.LibsndfileError(1)
            form = (raw.sample_rate, raw.channels, raw.subtype, raw.endian, "RAW") if raw else ()
            with soundfile.SoundFile(_Tail(file, start), "r", *form) as sound:
                yield OpenAudio(sound.samplerate, sound.channels, sound.frames, _blocks(sound, path))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}.") from error
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path}: not a readable audio file. For raw PCM, give --raw-rate.") from error


def _blocks(sound: Any, path: Path) -> Iterator[FloatArray]:
    try:
        while len(block := sound.read(_BLOCK_SAMPLES // sound.channels, "float32", always_2d=True)):
            yield block
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path}: the file is damaged or cut off.") from error


class _Tail:
    """Shows libsndfile a file as if it began at the byte `start`."""

    def __init__(self, file: io.BufferedReader, start: int) -> None:
        self._file = file
        self._start = start
        self.readinto = file.readinto
        file.seek(start)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> None:
        with suppress(OSError, OverflowError, ValueError):  # libsndfile follows whatever a damaged header says
            self._file.seek(offset + self._start if whence == io.SEEK_SET else offset, whence)

    def tell(self) -> int:
        return self._file.tell() - self._start


def _unfinished_wav(file: io.BufferedReader, path: Path) -> tuple[RawFormat, int] | None:
    """The form and first byte of the samples, if the header claims more or fewer of them than follow."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    if not re.fullmatch(rb"(RIFF|RF64)....WAVE", file.read(12), re.DOTALL):
        return None
    form = b""
    long_size = None  # RF64 gives the size of the samples in a chunk of its own
    for _ in range(_MOST_CHUNKS):
        name, claimed = struct.unpack("<4sI", file.read(8).ljust(8))
        start = file.tell()
        content = file.read(min(claimed, 1024))
        if name == b"data":
            claimed = claimed if long_size is None else long_size
            break
        form = content if name == b"fmt " else form
        long_size = int.from_bytes(content[8:16], "little") if name == b"ds64" else long_size
        file.seek(start + claimed + claimed % 2)
    else:
        return None
    # Not every writer pads a chunk of odd length.
    if start + claimed <= size and any(_is_end(file, start + claimed + pad, size) for pad in {0, claimed % 2}):
        return None
    body = b"WAVEfmt " + struct.pack("<I", len(form)) + form + b"data\0\0\0\0"
    found = soundfile.info(io.BytesIO(b"RIFF" + struct.pack("<I", len(body)) + body))
    if found.subtype not in _RAW_FORMATS.values():
        raise InputError(f"{path}: the WAV header was never finished, and {found.subtype} cannot be read without it.")
    warnings.warn(f"{path}: the WAV header was never finished. The whole file is read.", stacklevel=2)
    return RawFormat(found.samplerate, found.subtype, found.channels), start


def _is_end(file: io.BufferedReader, position: int, size: int) -> bool:
    """Whether what follows is nothing, a tag or another chunk."""
    file.seek(position)
    following = file.read(8)
    is_chunk = re.match(rb"[ -~]{4}", following) and int.from_bytes(following[4:], "little") <= size
    return len(following) < 8 or bool(is_chunk) or following[:3] in (b"ID3", b"TAG")


@contextmanager
def _by_ffmpeg(file: io.BufferedReader, path: Path) -> Iterator[OpenAudio]:
    import av

    file.seek(0)
    try:
        with av.open(file, "r", options={"format_whitelist": "flac,mov,matroska"}) as container:
            if not container.streams.audio or not (decoder := (stream := container.streams.audio[0]).codec_context):
                raise InputError(f"{path}: the file holds no audio.")
            floats = av.AudioResampler("fltp")
            frames = (planar for frame in container.decode(stream) for planar in floats.resample(frame))
            blocks = (np.asarray(frame.to_ndarray().T, np.float32) for frame in frames)
            yield OpenAudio(decoder.sample_rate, decoder.channels, None, blocks)
    except av.FFmpegError as error:
        raise InputError(f"{path}: the file is damaged or cut off.") from error
