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
from .audio_formats import Raw, Source, opened

_RATES, _MOST_SAMPLES, _LONGEST_HOURS = (1000, 768_000), 2**31, 48
LONG_S = 600


def read_audio(
    path: Path, channel: int | None = None, raw_rate: int | str | None = None, rate_if_long: int | None = None
) -> tuple[FloatArray, int]:
    """One channel, counted from 1, and the sample rate.

    With no `channel`, a file must leave no doubt: its channels are alike, or all but one are silent. A file with
    no header needs `raw_rate`, as `Raw.parse` takes it. One of more than ten minutes is brought down to
    `rate_if_long` as it is read.
    """
    raw = Raw.parse(str(raw_rate)) if raw_rate else None
    with opened(path, raw) as source:
        if source.channels == 1 or channel is not None:
            return _read_channel(
                source, path, channel if channel is not None and source.channels > 1 else 1, rate_if_long
            )
        channel = _only_channel(source, path)
    with warnings.catch_warnings(action="ignore"), opened(path, raw) as source:
        return _read_channel(source, path, channel, rate_if_long)


def _checked_blocks(source: Source, path: Path) -> Iterator[FloatArray]:
    if not _RATES[0] <= source.sample_rate <= _RATES[1]:
        raise InputError(f"{path}: its sample rate is {source.sample_rate} Hz. The limits are 1 and 768 kHz.")
    most, length = min(_MOST_SAMPLES, _LONGEST_HOURS * 3600 * source.sample_rate), 0
    for block in source.blocks:
        if max(length := length + len(block), source.length or 0) > most:
            raise InputError(
                f"{path}: longer than the limit, which at its rate is {most // source.sample_rate / 3600:.1f} hours."
            )
        if not np.isfinite(block).all():
            raise InputError(f"{path}: some samples are not numbers.")
        yield block
    if not length:
        raise InputError(f"{path}: the file holds no audio.")


def _read_channel(source: Source, path: Path, channel: int, rate_if_long: int | None) -> tuple[FloatArray, int]:
    if not 1 <= channel <= source.channels:
        raise InputError(f"{path}: there is no channel {channel}; the file has {source.channels}.")
    samples, rate, resampler = bytearray(), source.sample_rate, None
    for block in _checked_blocks(source, path):
        column = np.ascontiguousarray(block[:, channel - 1])
        samples += (resampler.resample_chunk(column) if resampler else column).tobytes()
        if rate_if_long and rate > rate_if_long and max(source.length or 0, len(samples) // 4) > LONG_S * rate:
            resampler, rate = soxr.ResampleStream(rate, rate_if_long, 1), rate_if_long
            samples = bytearray(resampler.resample_chunk(np.frombuffer(samples, np.float32)).tobytes())
    if resampler:
        samples += resampler.resample_chunk(np.zeros(0, np.float32), last=True).tobytes()
    return np.frombuffer(samples, np.float32), rate


def _only_channel(source: Source, path: Path) -> int:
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
    return loudest + 1


def write_audio(path: Path, samples: FloatArray, sample_rate: int) -> None:
    """As 16 bits, in the format that the file's suffix names."""
    encoded = io.BytesIO()  # libsndfile does not report every write that fails
    try:
        soundfile.write(encoded, to_pcm(samples), sample_rate, format=path.suffix[1:])
        with writing(path) as partial:
            partial.write_bytes(encoded.getbuffer())
    except (soundfile.LibsndfileError, TypeError, ValueError, FileNotFoundError) as error:
        raise InputError(
            f"{path}: cannot be written. Give a name that ends in .wav or .flac, in a folder that exists."
        ) from error
