"""Tells where a decoder has made noise of payloads that are not of its codec.

Loudness alone decides nothing, since a shout, music, a modem and a tone are all loud.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...codecs import Pcm
from ...codecs.g726 import G726_BITS
from ...sdp import Format
from ...wrap import TIMESTAMP_BITS, wrapped_steps
from ..model.timeline import Timeline
from .mislabelled import likelier_codec
from .waveforms import FRAMES_PER_S, frame_shapes

_Flags = NDArray[np.bool_]


class _Hiss(NamedTuple):
    """What a codec that codes the waveform makes of foreign bytes: white noise, beyond these limits."""

    least_dbov: float
    most_colour_db: float
    least_kurtosis: float = 0.0


_HISS = {
    **dict.fromkeys(("PCMU", "PCMA"), _Hiss(-30, 1.5, 3.9)),
    **dict.fromkeys(G726_BITS, _Hiss(-13, 1.2)),
    "G722": _Hiss(-14, 2.8),
    "L16": _Hiss(-8, 1.5),
}
_HISS_FRAMES, _MALFORMED_PACKETS = 9, 25  # the neighbourhoods that are judged as one
_AT_ONCE, _SAMPLE_PACKETS = 2000, 600


class _Misfit(NamedTuple):
    """Lengths that do not fit the stream. Unless it is sure, a faulty sender may be the cause."""

    cause: str
    is_sure: bool


class Decoded(NamedTuple):
    """A payload, and the samples of the track that it gave."""

    start: int
    end: int
    payload: bytes
    row: int | None
    """Its place in the time line, unless it is a copy."""
    is_refused: bool = False


@dataclass(frozen=True)
class NoiseFound:
    cause: str
    spans: Sequence[tuple[int, int]] = ()
    """The samples to silence. Empty if the whole track is noise."""
    likelier_codec: str | None = None


def noise_in(
    track: Pcm, sample_rate: int, decoded: Sequence[Decoded], named: Format, timeline: Timeline
) -> NoiseFound | None:
    """`decoded` has the payloads that are not empty, in order."""
    taken = [each for each in decoded if not each.is_refused]
    if likelier := likelier_codec(_loudest_stretch(track, taken), named):
        return NoiseFound(f"it is distorted or noise, and it looks like {likelier}", likelier_codec=likelier)
    misfit = _length_fault(taken, sample_rate, named, timeline)
    if misfit and misfit.is_sure:
        return NoiseFound(misfit.cause)
    if named.name in _HISS:
        pieces = (decoded[start : start + _AT_ONCE] for start in range(0, len(decoded), _AT_ONCE))
        is_noise = np.concatenate([_hisses(track, sample_rate, piece, _HISS[named.name]) for piece in pieces])
    else:
        is_malformed = [each.is_refused or (named.name == "G729" and _fails_parity(each.payload)) for each in decoded]
        is_noise = _where_common(np.array(is_malformed), _MALFORMED_PACKETS, share=0.25)
    if not is_noise.any():
        return None
    spans = [(each.start, each.end) for each, is_bad in zip(decoded, is_noise.tolist(), strict=True) if is_bad]
    return NoiseFound("it is only noise", () if misfit or is_noise.mean() > 0.5 else spans)


def _loudest_stretch(track: Pcm, taken: Sequence[Decoded]) -> list[bytes]:
    starts = range(0, max(len(taken) - _SAMPLE_PACKETS, 0) + 1, _SAMPLE_PACKETS // 2)
    stretches = (taken[start : start + _SAMPLE_PACKETS] for start in starts)
    loudest = max(stretches, key=lambda each: _spread(track[each[0].start : each[-1].end : 7]))
    return [each.payload for each in loudest]


def _spread(pcm: Pcm) -> float:
    return float(pcm.std()) if len(pcm) else 0.0


def _length_fault(taken: Sequence[Decoded], sample_rate: int, named: Format, timeline: Timeline) -> _Misfit | None:
    """Holds the payloads' lengths against the timestamps and the arrivals. A sender may get either of those wrong."""
    own = [(each.row, each.end - each.start) for each in taken if each.row is not None]
    rows, samples = np.array(own, int).reshape(-1, 2).T
    follows = np.append(np.diff(timeline.numbers) == 1, False) & (timeline.missing_after == 0) & ~timeline.is_silence
    rows, lengths_s = rows[follows[rows]], samples[follows[rows]] / sample_rate
    if len(rows) < _MALFORMED_PACKETS:
        return None
    steps = wrapped_steps(timeline.rows["timestamp"], TIMESTAMP_BITS)[rows]
    step, waits_s = np.sort(steps)[len(steps) // 2], np.diff(timeline.arrivals_s)[rows]
    length_s = float(np.median(lengths_s[steps == step]))
    if step and np.mean(lengths_s[steps == step] == length_s) < 0.6:
        return _Misfit("its payloads differ in length where their timestamps do not", is_sure=named.name not in _HISS)
    if any(abs(length_s * rate - step) < 1 for rate in (sample_rate, named.clock_rate)):
        return None
    fits_arrivals = any(0.6 * each < length_s < 1.25 * each for each in (waits_s.mean(), np.median(waits_s)))
    cause = f"a payload lasts {1000 * length_s:.3g} ms, and one comes every {1000 * np.median(waits_s):.3g} ms"
    return _Misfit(cause, is_sure=not fits_arrivals)


def _hisses(track: Pcm, sample_rate: int, decoded: Sequence[Decoded], hiss: _Hiss) -> _Flags:
    """For each payload. They are judged without the gaps between them."""
    blocks = [track[each.start : each.end] for each in decoded]
    shapes = frame_shapes(np.concatenate(blocks), sample_rate)
    is_hiss = (shapes.levels_dbov > hiss.least_dbov) & (shapes.colours_db < hiss.most_colour_db)
    is_hiss &= shapes.kurtoses > hiss.least_kurtosis
    if len(is_hiss) < 3:
        return np.zeros(len(blocks), bool)
    frames = np.cumsum([len(block) for block in blocks]) * FRAMES_PER_S // sample_rate
    is_hiss = np.convolve(_where_common(is_hiss, _HISS_FRAMES, share=0.7), np.ones(3), "same") > 0  # with its edges
    return is_hiss[np.minimum(frames, len(is_hiss) - 1)]


def _fails_parity(payload: bytes) -> bool:
    """Each frame of G.729 has a bit that makes the six highest of its pitch odd."""
    heads = (int.from_bytes(payload[start : start + 4]) for start in range(0, len(payload) - 9, 10))
    return any((head & 0x3F20).bit_count() % 2 == 0 for head in heads)


def _where_common(flags: _Flags, size: int, share: float) -> _Flags:
    """All of each run of `size` in which more than that share is set."""
    window = np.ones(min(size, len(flags)))
    return np.convolve(np.convolve(flags, window, "valid") > share * len(window), window) > 0
