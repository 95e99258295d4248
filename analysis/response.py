"""Frequency response in fractional octaves (TS 26.132 8.4), and the ratings that follow from it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from .curves import FLOOR_DB, Points, interpolated, tables, to_db
from .delay import SILENT_REFERENCE, window_delays
from .presence import held_share, smooth_window
from .signal import FloatArray, SignalError, as_signal, block_powers, excerpt

# ISO 3's R.40 series. Every fourth number is of R.10.
_R40 = [
    *(100, 106, 112, 118, 125, 132, 140, 150, 160, 170, 180, 190, 200, 212, 224, 236, 250, 265, 280, 300),
    *(315, 335, 355, 375, 400, 425, 450, 475, 500, 530, 560, 600, 630, 670, 710, 750, 800, 850, 900, 950),
]
_PREFERRED_HZ = np.outer([0.1, 1, 10, 100], _R40).ravel().round(1)
# A band in which the reference is this far below its strongest holds only its rounding noise.
_RANGE_DB = 75.0
_FADE_S, _PAUSE_STEP_S, _LEAST_PAUSES_S = 0.01, 0.05, 0.5
_MOST_DRIFT_S = 0.5
_MOST_NOISE_DB, _BOUND_UNDER_DB = 0.5, 30.0


@dataclass(frozen=True)
class Response:
    """A gain over frequency, as from `frequency_response`.

    A gain is NaN where the reference has too little in the band to measure with, or the recording too much noise.
    """

    frequencies_hz: FloatArray
    gains_db: FloatArray
    bounds_db: FloatArray | None = None
    """If the noise is known, two rows: the gains less it, and with it."""
    missing_s: float = 0.0
    """For how long the recording lacks the reference. The gains are those of the rest."""

    @classmethod
    def flat(cls) -> "Response":
        """A gain of 0 dB in every third of an octave."""
        return cls(_PREFERRED_HZ[::4], np.zeros(len(_PREFERRED_HZ[::4])))

    def corrected(self, offset_db: float, correction: Points = ()) -> "Response":
        """The response plus `offset_db` and a `correction`, which is pairs of Hz and dB."""
        added_db = interpolated(correction, self.frequencies_hz)
        bounds_db = None if self.bounds_db is None else self.bounds_db + offset_db + added_db
        return replace(self, gains_db=self.gains_db + offset_db + added_db, bounds_db=bounds_db)


def band_gains(
    reference: FloatArray, recording: FloatArray, sample_rate: int, per_octave: int, range_hz: tuple[float, float]
) -> Response:
    """The ratio of two aligned signals' power in each band. Bands meet halfway between their nominal frequencies."""
    if per_octave not in (3, 12):
        raise SignalError(f"There are 3 or 12 bands per octave, not {per_octave}.")
    series_hz = _PREFERRED_HZ[:: 12 // per_octave]
    edges_hz, centres_hz = np.sqrt(series_hz[:-1] * series_hz[1:]), series_hz[1:-1]
    size, steps = fft.next_fast_len(max(len(reference), sample_rate), real=True), np.arange(len(reference))
    # A signal that is cut off in the middle would spread its strong bands over its weak ones.
    fade = np.sin(np.pi / 2 * np.minimum(np.minimum(steps, steps[::-1]) / (_FADE_S * sample_rate), 1)) ** 2
    bands = np.searchsorted(edges_hz, fft.rfftfreq(size, 1 / sample_rate))
    played, heard = (
        np.bincount(bands, np.abs(fft.rfft(signal * fade, size)) ** 2, len(series_hz))[1:-1]
        for signal in (reference, recording)
    )
    is_excited = played > played.max() * 10 ** (-_RANGE_DB / 10)
    gains_db = np.where(is_excited, to_db(heard / np.where(is_excited, played, 1)), np.nan)
    inside = (centres_hz >= range_hz[0]) & (centres_hz <= min(range_hz[1], sample_rate / 2))
    return Response(centres_hz[inside], gains_db[inside])


def delay_and_drift(reference: FloatArray, recording: FloatArray, sample_rate: int) -> tuple[float, float] | None:
    """The windows' median delay and how far any is from it, or None if the recording lacks most of the reference."""
    delays = window_delays(reference, recording, sample_rate)
    known_s = np.array([found.delay_s for found in delays if found.delay_s is not None])
    if not known_s.size or 2 * known_s.size < sum(found.reason != SILENT_REFERENCE for found in delays):
        return None
    delay_s = float(np.median(known_s))
    return delay_s, min(float(np.abs(known_s - delay_s).max()), _MOST_DRIFT_S)


def delay_of(reference: FloatArray, recording: FloatArray, sample_rate: int) -> float | None:
    """The median over the windows, or None if the recording lacks most of the reference."""
    found = delay_and_drift(reference, recording, sample_rate)
    return found[0] if found else None


def aligned(reference: FloatArray, recording: FloatArray, sample_rate: int) -> FloatArray | None:
    """The part of the recording that holds the reference."""
    delay_s = delay_of(reference, recording, sample_rate)
    return None if delay_s is None else excerpt(recording, round(delay_s * sample_rate), len(reference))


def frequency_response(
    reference: ArrayLike, recording: ArrayLike, sample_rate: int, *, bands_per_octave: int = 12
) -> Response:
    """The gain from a reference to its recording, from 100 Hz up, in twelfths or thirds of an octave.

    The recording may start at any time. Within a band, the gain is weighted by the reference's spectrum. Noise counts
    as signal, as in the standard. Where the reference's pauses show that it adds over 0.5 dB, the gain is NaN, unless
    it is 30 dB under the greatest: such a gain is an upper bound. Where the recording has stopped or fallen silent, the
    reference is left out too, and `missing_s` says for how long.

    Args:
        reference: What was played.
        recording: What was heard.
        sample_rate: Of both signals, in Hz.
        bands_per_octave: 12 or 3.

    Returns:
        The gain in each band.

    Raises:
        SignalError: The reference is silent or is not found in the recording, or `bands_per_octave` is neither 12
            nor 3.

    Example:
        >>> import numpy as np
        >>> played = np.random.default_rng(0).normal(0, 0.1, 4 * 16000)
        >>> response = frequency_response(played, played / 2, 16000, bands_per_octave=3)
        >>> round(float(response.gains_db[response.frequencies_hz == 1000][0]))
        -6
    """
    reference, recording = as_signal(reference, "reference"), as_signal(recording, "recording")
    if (timing := delay_and_drift(reference, recording, sample_rate)) is None:
        raise SignalError("The reference was not found in the recording, which must hold at least half of it.")
    delay_s, drift_s = timing
    heard = excerpt(recording, round(delay_s * sample_rate), len(reference))
    gains = partial(band_gains, sample_rate=sample_rate, per_octave=bands_per_octave, range_hz=(100, 20000))
    pauses = _pauses(reference, sample_rate)
    held, missing_s = held_share(reference, heard, sample_rate, drift_s)
    if held is not None:
        reference, heard = reference * held, heard * held
        pauses = pauses if pauses is not None and pauses @ held > _LEAST_PAUSES_S * sample_rate else None
    found = replace(gains(reference, heard), missing_s=missing_s)
    if pauses is None:
        return found
    # The recording's share of its power that lies in the pauses, less the reference's own.
    shares = [10 ** (gains(signal, signal * pauses).gains_db / 10) for signal in (heard, reference)]
    share_of_time = np.average(pauses**2, weights=None if held is None else held**2)
    noise = np.clip(np.nan_to_num(shares[0] - shares[1]) / share_of_time, 0, 1)
    without_db = found.gains_db + to_db(1 - noise)
    matters = found.gains_db > np.nanmax(found.gains_db) - _BOUND_UNDER_DB
    gains_db = np.where(matters & (found.gains_db - without_db > _MOST_NOISE_DB), np.nan, found.gains_db)
    return replace(found, gains_db=gains_db, bounds_db=np.array([without_db, found.gains_db]))


def _pauses(reference: FloatArray, sample_rate: int) -> FloatArray | None:
    """A smooth window over all that is silent and 0.3 s from any sound, if that is half a second or more."""
    step = round(_PAUSE_STEP_S * sample_rate)
    powers = block_powers(reference, step)
    is_pause = np.convolve(powers > 1e-3 * powers.mean(), np.ones(13))[6:-6] == 0
    if is_pause.sum() * _PAUSE_STEP_S < _LEAST_PAUSES_S:
        return None
    return smooth_window(is_pause, step, len(reference))


def loudness_rating(response: Response, weights: str | Points, *, exponent: float | None = None) -> float | None:
    """A rating of ITU-T P.79 from sensitivities in thirds of an octave, over the bands that they and the weights have.

    Args:
        response: The sensitivities, as from `frequency_response` with three bands per octave.
        weights: Pairs of Hz and dB, or one of `send`, `receive`, `junction`, `overall`, `sidetone`, `send-
            narrowband` and `receive-narrowband`, which have not been checked against P.79.
        exponent: By default 0.175, and 0.225 for `sidetone`.

    Returns:
        The rating in dB, where more is quieter. None if a band that matters could not be measured, or if noise
        moves the rating by over 0.5 dB.

    Raises:
        SignalError: There are no weights of that name, or the response is not in thirds of an octave.

    Example:
        >>> flat = Response.flat()
        >>> round(loudness_rating(flat.corrected(-6), "send") - loudness_rating(flat, "send"), 1)
        6.0
    """
    if response.bounds_db is not None:
        without_db, with_db = (
            loudness_rating(Response(response.frequencies_hz, gains_db), weights, exponent=exponent)
            for gains_db in response.bounds_db
        )
        return None if without_db is None or with_db is None or without_db - with_db > _MOST_NOISE_DB else with_db
    exponent = exponent or (0.225 if weights == "sidetone" else 0.175)
    if isinstance(weights, str):
        if weights not in (names := [name for name in tables() if name != "psophometric"]):
            raise SignalError(f'There are no weights "{weights}". Choose from {", ".join(names)}.')
        weights = tables()[weights].points
    if np.any(response.frequencies_hz[1:] / response.frequencies_hz[:-1] < 1.2):
        raise SignalError("A loudness rating needs a response in thirds of an octave.")
    weights_db = interpolated(weights, response.frequencies_hz, outside=np.inf)
    shares, unknown = 10 ** (-0.1 * exponent * weights_db), np.isnan(response.gains_db)
    if not shares.sum() or shares[unknown].sum() > 0.002 * shares.sum():
        return None
    gains_db = np.where(unknown, FLOOR_DB, response.gains_db)
    return float(-10 / exponent * np.log10(shares @ 10 ** (0.1 * exponent * gains_db)))


def weighted_loss_db(response: Response, range_hz: tuple[float, float]) -> float | None:
    """The power ratio averaged over log frequency by trapezoids (ITU-T G.122 B.4), as a loss."""
    centres_hz = response.frequencies_hz
    at_hz = np.array([range_hz[0], *centres_hz[(centres_hz > range_hz[0]) & (centres_hz < range_hz[1])], range_hz[1]])
    ratios = 10 ** (np.interp(np.log(at_hz), np.log(centres_hz), response.gains_db) / 10)
    if np.isnan(ratios).any() or centres_hz[-1] < range_hz[1]:
        return None
    return -float(to_db(np.trapezoid(ratios, np.log(at_hz)) / np.log(range_hz[1] / range_hz[0])))
