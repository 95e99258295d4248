"""The audio on a capture's page: a short stream as a whole, and of a long one its worst places."""

import base64
import io
from collections.abc import Iterable
from dataclasses import dataclass

import soundfile

from ....analysis.signal import resample
from ....rtp.codecs import to_pcm
from ...lab.audio.port import Track

_WHOLE_UP_TO_S = 300.0
_LENGTH_S, _LEAD_S, _MOST_EXCERPTS = 20.0, 5.0, 5
_HIGHEST_RATE = 16000


@dataclass(frozen=True)
class AudioExcerpt:
    from_s: float
    to_s: float
    flac: str
    """In base64."""


def excerpts(track: Track, moments_s: Iterable[float], room_bytes: int) -> list[AudioExcerpt]:
    """`moments_s` are the places to be heard, the worst first. Those for which there is no room are left out."""
    length_s = len(track.samples) / track.sample_rate
    if length_s <= _WHOLE_UP_TO_S and len((whole := _excerpt(track, 0, length_s)).flac) <= room_bytes / 2:
        return [whole]
    found: list[AudioExcerpt] = []
    for moment_s in [*moments_s] or [0.0]:
        moment_s = min(max(moment_s, 0), length_s)
        if not any(each.from_s <= moment_s <= each.to_s for each in found):
            from_s = max(round(moment_s - _LEAD_S), 0)
            excerpt = _excerpt(track, from_s, min(from_s + _LENGTH_S, length_s))
            if (room_bytes := room_bytes - len(excerpt.flac)) < 0 or len(found) == _MOST_EXCERPTS:
                break
            found.append(excerpt)
    return sorted(found, key=lambda each: each.from_s)


def _excerpt(track: Track, from_s: float, to_s: float) -> AudioExcerpt:
    rate = min(round(track.sample_rate), _HIGHEST_RATE)
    samples = track.samples[round(from_s * track.sample_rate) : round(to_s * track.sample_rate)]
    file = io.BytesIO()
    soundfile.write(file, to_pcm(resample(samples, track.sample_rate, rate)), rate, format="FLAC")
    return AudioExcerpt(from_s, to_s, base64.b64encode(file.getvalue()).decode())
