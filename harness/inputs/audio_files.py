"""Reads one channel of a user's audio file, and writes one."""

import io
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
import soxr

from ...analysis.signal import FloatArray
from ...rtp.codecs import to_pcm
from ..errors import InputError
from ..files import writing
from .audio_formats import OpenAudio, RawFormat, opened

_MOST_SAMPLES = 2**31
_LONGEST_HOURS = 48
_SAME_LEVEL = 10 ** (-0.1 / 10)
LONG_S = 600


def read_audio(
    path: Path, channel: int | None = None, raw_rate: int | str | None = None, rate_if_long: int | None = None
) -> tuple[FloatArray, int]:
    """Reads one channel, counted from 1, and returns its samples and their rate.

    With no `channel`, a file must leave no doubt: its channels are alike, or all but one are silent. A file with
    no header needs `raw_rate`, as `RawFormat.parse` takes it. One of more than ten minutes is brought down to
    `rate_if_long` as it is read.
    """
    raw = RawFormat.parse(str(raw_rate)) if raw_rate else None
    with opened(path, raw) as source:
        if source.channels == 1:
            channel = 1
        if channel is not None:
            return _read_channel(source, path, channel, rate_if_long)
        channel = _only_channel(source, path)
    with warnings.catch_warnings(action="ignore"), opened(path, raw) as source:  # it has warned once already
        return _read_channel(source, path, channel, rate_if_long)


def _checked_blocks(source: OpenAudio, path: Path) -> Iterator[FloatArray]:
    """The file's blocks. It refuses an absurd rate or length, samples that are not numbers, and an empty file."""
    if not 1000 <= source.sample_rate <= 768_000:
        raise InputError(f"{path}: its sample rate is {source.sample_rate} Hz. The limits are 1 and 768 kHz.")
    most = min(_MOST_SAMPLES, _LONGEST_HOURS * 3600 * source.sample_rate)
    length = 0
    for block in source.blocks:
        length += len(block)
        if max(length, source.length or 0) > most:
            hours = most // source.sample_rate / 3600
            raise InputError(f"{path}: longer than the limit, which at its rate is {hours:.1f} hours.")
        if not np.isfinite(block).all():
            raise InputError(f"{path}: some samples are not numbers.")
        yield block
    if not length:
        raise InputError(f"{path}: the file holds no audio.")


def _read_channel(source: OpenAudio, path: Path, channel: int, rate_if_long: int | None) -> tuple[FloatArray, int]:
    if not 1 <= channel <= source.channels:
        raise InputError(f"{path}: there is no channel {channel}; the file has {source.channels}.")
    samples = bytearray()  # grows in place, where joining blocks would take twice the memory
    rate = source.sample_rate
    resampler = None
    for block in _checked_blocks(source, path):
        column = np.ascontiguousarray(block[:, channel - 1])
        samples += (resampler.resample_chunk(column) if resampler else column).tobytes()
        if rate_if_long and rate > rate_if_long and max(source.length or 0, len(samples) // 4) > LONG_S * rate:
            resampler = soxr.ResampleStream(rate, rate_if_long, 1)
            rate = rate_if_long
            samples = bytearray(resampler.resample_chunk(np.frombuffer(samples, np.float32)).tobytes())
    if resampler:
        samples += resampler.resample_chunk(np.zeros(0, np.float32), last=True).tobytes()
    return np.frombuffer(samples, np.float32), rate


def _only_channel(source: OpenAudio, path: Path) -> int:
    """The number of the loudest channel, provided that each other one is silent or like it."""
    products = np.zeros((source.channels, source.channels))
    for block in _checked_blocks(source, path):
        products += block.T.astype(float) @ block
    energies = np.diag(products)
    loudest = int(np.argmax(energies))
    is_silent = energies <= 1e-5 * energies[loudest]
    is_alike = products[loudest] ** 2 >= 0.98 * energies * energies[loudest]
    if not np.all(is_silent | is_alike):
        raise InputError(
            f"{path}: its {source.channels} channels differ. Choose one with --channel, or save it as mono."
        )
    if len(softer := np.flatnonzero((energies > 0) & (energies < _SAME_LEVEL * energies[loudest]))):
        under_db = 10 * np.log10(energies[loudest] / energies[softer[0]])
        taken = f"channel {loudest + 1} is taken, and channel {softer[0] + 1} is {under_db:.1f} dB softer"
        warnings.warn(f"{path}: {taken}. Choose one with --channel.", stacklevel=2)
    return loudest + 1


def write_audio(path: Path, samples: FloatArray, sample_rate: int) -> None:
    """Writes the samples as 16 bits, in the format that the file's suffix names."""
    encoded = io.BytesIO()  # libsndfile does not report every write that fails
    try:
        soundfile.write(encoded, to_pcm(samples), sample_rate, format=path.suffix[1:])
        with writing(path) as partial:
            partial.write_bytes(encoded.getbuffer())
    except (soundfile.LibsndfileError, TypeError, ValueError, FileNotFoundError) as error:
        raise InputError(
            f"{path}: cannot be written. Give a name that ends in .wav or .flac, in a folder that exists."
        ) from error
