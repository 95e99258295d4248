"""The gain from a call's speech to one of its recordings, and how much of that gain may be noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...analysis.curves import to_db
from ...analysis.response import Response, band_gains, delay_of
from ...analysis.signal import FloatArray, excerpt
from ..bench import FULL_RATE, Point, Recording
from .calls import samples

MOST_NOISE_DB = 0.5
"""A gain, a rating or a loss that noise may move by more than this is only known within bounds."""
QUIET_S, RINGING_S = 0.8, 0.6
# Noise from a short pause is known only roughly in a narrow band, so a lower bound takes off twice as much.
_NOISE_MARGIN = 2.0


def quietest(recording: FloatArray, starts_s: list[float]) -> FloatArray | None:
    """The quietest of the pauses that begin at these times, since a call's first second may hold a ring or a beep."""
    pieces = [recording[samples(start_s) :][: samples(QUIET_S)] for start_s in starts_s if start_s >= 0]
    return min((piece for piece in pieces if len(piece) >= samples(QUIET_S / 2)), key=np.var, default=None)


def with_noise_bounds(gains: Response, played: FloatArray, quiet: FloatArray | None, per_octave: int) -> Response:
    """Adds the bounds that the noise in `quiet` leaves to gains that count it as signal."""
    noise = np.zeros(len(gains.gains_db))
    if quiet is not None and quiet.any():
        window = np.hanning(len(quiet)).astype(np.float32)
        # As much energy as the noise would have over the whole of the speech, clear of the analysis's fades.
        spread = quiet * window * np.float32(np.sqrt(len(played) / (window @ window)))
        range_hz = gains.frequencies_hz[0], gains.frequencies_hz[-1]
        noise_db = band_gains(played, excerpt(spread, 0, len(played)), FULL_RATE, per_octave, range_hz).gains_db
        noise = 10 ** (noise_db / 10)
    powers = 10 ** (gains.gains_db / 10)
    is_clear = noise < powers * (1 - 10 ** (-MOST_NOISE_DB / 10))
    least_db = to_db(np.maximum(powers - noise * np.where(is_clear, 1, _NOISE_MARGIN), 0))
    return Response(gains.frequencies_hz, gains.gains_db, np.array([least_db, gains.gains_db]))


@dataclass(frozen=True)
class HeardSpeech:
    """What was played, the part of one recording that holds it, and a pause of that recording if it has one."""

    played: FloatArray
    heard: FloatArray
    quiet: FloatArray | None
    is_found: bool

    @classmethod
    def in_call(cls, made: Recording, source: Point, recording: FloatArray, comes_at_once: bool) -> "HeardSpeech":
        """The call's marks say where its speech lies. Sidetone `comes_at_once`, and may be too weak to find."""
        start_s, length_s = made.call.marks["start_s"], made.call.marks["length_s"]
        start, length = samples(start_s), samples(length_s)
        played = excerpt(made.audio[source], start, length)
        delay_s = delay_of(played, recording[start:], FULL_RATE)
        heard_s = start_s + (0 if comes_at_once else delay_s or 0)
        before = [] if made.audio[source][:start].any() else [start_s - QUIET_S]
        quiet = quietest(recording, [*before, heard_s + length_s + RINGING_S])
        return cls(played, excerpt(recording, samples(heard_s), length), quiet, delay_s is not None)

    @cached_property
    def _thirds(self) -> Response:
        return self._gains(3)

    def _gains(self, per_octave: int) -> Response:
        gains = band_gains(self.played, self.heard, FULL_RATE, per_octave, (0, FULL_RATE / 2))
        return with_noise_bounds(gains, self.played, self.quiet, per_octave)

    def gains(self, per_octave: int, range_hz: tuple[float, float]) -> Response:
        """Noise counts as signal, as in the standards. The bounds say what is left without it."""
        whole = self._thirds if per_octave == 3 else self._gains(per_octave)
        assert whole.bounds_db is not None
        inside = (whole.frequencies_hz >= range_hz[0]) & (whole.frequencies_hz <= range_hz[1])
        return Response(whole.frequencies_hz[inside], whole.gains_db[inside], whole.bounds_db[:, inside])


def voltage_sum(responses: list[Response]) -> Response:
    """Of the same bands at several ears (ITU-T P.581)."""

    def summed(gains_db: list[FloatArray | None]) -> FloatArray:
        return 20 * np.log10(np.sum(10 ** (np.array(gains_db, float) / 20), axis=0))

    gains_db, bounds_db = summed([each.gains_db for each in responses]), summed([each.bounds_db for each in responses])
    return Response(responses[0].frequencies_hz, gains_db, bounds_db)
