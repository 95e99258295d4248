"""Reads users' audio files."""

import io
import struct
import warnings
from pathlib import Path

import numpy as np
import soundfile

from ..analysis.signal import FloatArray
from ..rtp.codecs import to_pcm
from .errors import InputError


def read_audio(path: Path, channel: int | None = None, raw_rate: int | None = None) -> tuple[FloatArray, int]:
    """One channel, counted from 1, and the sample rate.

    With no `channel`, a file must leave no doubt: its channels are alike, or all but one are silent. A file with
    no header is read as mono 16-bit little-endian PCM if `raw_rate` is given.
    """
    try:
        with path.open("rb") as file:
            samples, rate = soundfile.read(_with_finished_header(file, path), dtype="float32", always_2d=True)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from error
    except (soundfile.LibsndfileError, TypeError) as error:  # the TypeError is for the suffix .raw
        if not raw_rate:
            raise InputError(f"{path}: not a readable audio file. For raw 16-bit PCM, give --raw-rate.") from error
        samples, rate = np.fromfile(path, "<i2")[:, None] / np.float32(32768), raw_rate
    if not samples.size:
        raise InputError(f"{path}: the file holds no audio.")
    if not np.isfinite(samples).all():
        raise InputError(f"{path}: some samples are not numbers.")
    return np.ascontiguousarray(samples[:, _pick_channel(samples, path, channel)]), rate


def write_audio(path: Path, samples: FloatArray, sample_rate: int) -> None:
    """As 16 bits, in the format that the file's suffix names."""
    try:
        soundfile.write(path, to_pcm(samples), sample_rate)
    except (soundfile.LibsndfileError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be written. Give a name that ends in .wav or .flac, in a folder that exists."
        ) from error


def _pick_channel(samples: FloatArray, path: Path, channel: int | None) -> int:
    count = samples.shape[1]
    if count == 1:
        return 0
    if channel is not None:
        if not 1 <= channel <= count:
            raise InputError(f"{path}: there is no channel {channel}; the file has {count}.")
        return channel - 1
    products = samples.T.astype(float) @ samples
    energies = np.diag(products)
    loudest = int(np.argmax(energies))
    is_silent = energies <= 1e-5 * energies[loudest]
    is_alike = products[loudest] ** 2 >= 0.98 * energies * energies[loudest]
    if not np.all(is_silent | is_alike):
        raise InputError(f"{path}: its {count} channels differ. Choose one with --channel, or save it as mono.")
    return loudest


def _with_finished_header(file: io.BufferedReader, path: Path) -> io.BufferedIOBase:
    """A recorder that was cut off leaves a WAV header that claims less audio than follows."""
    size = path.stat().st_size
    head = file.read(12)
    while head[:4] == b"RIFF" and head[8:] == b"WAVE" and size < 2**32 and len(chunk := file.read(8)) == 8:
        name, claimed = struct.unpack("<4sI", chunk)
        start = file.tell()
        file.seek(claimed + claimed % 2, io.SEEK_CUR)
        if name == b"data":
            following = file.read(8)
            is_chunk = (
                all(32 <= byte < 127 for byte in following[:4]) and int.from_bytes(following[4:], "little") <= size
            )
            if len(following) == 8 and not is_chunk and following[:3] not in (b"ID3", b"TAG"):
                warnings.warn(f"{path}: the WAV header was never finished. The whole file is read.", stacklevel=2)
                data = bytearray(path.read_bytes())
                struct.pack_into("<I", data, 4, size - 8)
                struct.pack_into("<I", data, start - 4, size - start)
                return io.BytesIO(data)
            break
    file.seek(0)
    return file
