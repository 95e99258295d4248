"""The audio in the report: each sentence that has a glitch, as played and as sent."""

import base64
import hashlib
import io
from dataclasses import dataclass

import numpy as np
import soundfile

from ...analysis.alignment import STEP_S
from ...analysis.delay import WINDOW_S
from ...analysis.signal import resample
from ...rtp.codecs import to_pcm
from ...scenarios import Event, Result
from ...scenarios.bench import Point, Recording
from ..runs.call_files import StoredAudio

_CONTEXT_S = 0.6
_HIGHEST_RATE = 16000
_MOST_BYTES = 40_000_000


@dataclass(frozen=True)
class ClipSpan:
    """Where a glitch lies in the device's clip and in the reference's. Each clip is given by its number."""

    played: int
    reference: int
    from_s: float
    to_s: float


class Clips:
    """Holds each distinct clip once, as base64 FLAC, up to a size that a browser opens with ease."""

    def __init__(self) -> None:
        self.encoded: list[str] = []
        self._numbers: dict[bytes, int] = {}
        self._bytes = 0

    def for_events(self, result: Result, recording: Recording, sample_rate: int) -> dict[Event, ClipSpan]:
        """Adds the clips for a result's glitches. The least audible ones go without if room runs out."""
        if not result.events or result.curves is None:
            return {}
        call, audio = recording.call, recording.audio
        # The stored audio still has the equipment's delay in it. RTP that came back has that of both directions.
        legs = ("receive",) if recording.rig.returned_lateness is None else ("receive", "send")
        equipment_ms = sum(ms for leg in legs if isinstance(ms := result.values.get(f"equipment_{leg}_ms"), float))
        delays_s = (result.curves.delays_ms + equipment_ms) / 1000
        spans = {}
        numbers = {}  # of the two clips of each sentence
        assert isinstance(audio, StoredAudio)
        for event in sorted(result.events, key=lambda event: -event.distortion):
            # A jump in a pause lies between two sentences, and is heard in the second.
            end_s = event.time_s + event.duration_ms / 1000
            sentence = int((end_s - STEP_S) // WINDOW_S)
            start_s = sentence * WINDOW_S
            if sentence not in numbers and self._bytes < _MOST_BYTES:
                window_s = delays_s[round(start_s / STEP_S) : round((start_s + WINDOW_S) / STEP_S)]
                delay_s = 0.0 if np.isnan(window_s).all() else float(np.nanmedian(window_s))
                at_s = call.profile_start_s + start_s
                heard_s = at_s + delay_s + call.profile.compensation_ms / 1000
                played = self._add(audio, Point.DEVICE_OUT, heard_s, sample_rate)
                numbers[sentence] = played, self._add(audio, Point.NETWORK_IN, at_s, sample_rate)
            if sentence in numbers:
                from_s = max(event.time_s - start_s - _CONTEXT_S, 0)
                to_s = min(end_s - start_s + _CONTEXT_S, WINDOW_S)
                spans[event] = ClipSpan(*numbers[sentence], round(from_s, 2), round(to_s, 2))
        return spans

    def _add(self, audio: StoredAudio, point: Point, start_s: float, sample_rate: int) -> int:
        """Keeps one sentence of the audio at that point, unless it is there already, and returns its number."""
        rate = min(sample_rate, _HIGHEST_RATE)
        window = audio.excerpt(point, round(start_s * sample_rate), round(WINDOW_S * sample_rate))
        pcm = to_pcm(resample(window, sample_rate, rate))
        number = self._numbers.setdefault(hashlib.sha256(pcm.data).digest(), len(self.encoded))
        if number == len(self.encoded):
            file = io.BytesIO()
            soundfile.write(file, pcm, rate, format="FLAC")
            self.encoded.append(base64.b64encode(file.getvalue()).decode())
            self._bytes += len(self.encoded[-1])
        return number
