"""Reads the calls of P.1100 10.1 and 10.2, and keeps the lab's loudspeaker and room out of the microphone's figures."""

from collections.abc import Sequence

import numpy as np

from ...analysis.curves import Points, interpolated, to_db, weighting_db
from ...analysis.response import band_gains
from ...analysis.signal import FloatArray
from ...analysis.spectra import FFT_SIZE, Spectrum, harmonic_ratio_db, spectrum_of, tone_power
from ..bench import FULL_RATE, Interface, Point, Recording
from ..results import FREQUENCY, Findings, Plot
from ..terminal.ambient import UNEVEN_MOUTH
from ..terminal.calls import MOUTH_DBPA, from_call
from .microphone_noise import add_idle_noise
from .ratios import Ratio
from .tones import add_harmonic_ratios

STEP_S = 0.7
"""The length of each tone. The first one begins after as long."""
SWEEP_HZ = [200, 250, 315, 400, 500, 630, 800, 1000, 1250, 1600, 2000, 2500, 3150, 4000]
DISTORTION_HZ = [300, 500, 1000]
LADDER_DBPA = np.arange(0.0, 19)
PROOF_STEP = 3
"""The place, among tones, of the one that follows the idle noise."""
ASKS_FOR_REFERENCE = "asks_for_reference"
"""The mark of a call that records the measuring microphone, if there is one.

Older calls never did. They take the loudspeaker and the room on trust, with a caveat.
"""

_SETTLE_S, _MEASURED_S, _HIGH_HZ = 0.2, 0.4, 4000
_MOST_HARMONICS = 0.03
_SOURCE_SHOWS = 0.05
"""From this share of the measured harmonics' amplitude, the loudspeaker's own count."""
_NO_TONE = "a tone is not in the recording"
_NO_REFERENCE = "no measuring microphone shows"
_FROM_THE_SOURCE = "the measuring microphone shows harmonics from the loudspeaker"
_OWN, _REFERENCE = Point.MICROPHONE_OUT, Point.UNPROCESSED


def _tone(made: Recording, point: Point, index: int) -> Spectrum:
    return spectrum_of(from_call(made, point, (index + 1) * STEP_S + _SETTLE_S, _MEASURED_S), FULL_RATE)


def _tone_dbov(made: Recording, point: Point, index: int, hz: float) -> float:
    """NaN if it does not stand out."""
    spectrum = _tone(made, point, index)
    return np.nan if harmonic_ratio_db(spectrum, hz, 0) is None else float(to_db(tone_power(spectrum, hz)))


def measured_dbpa(made: Recording, index: int, hz: float) -> float:
    """The sound pressure of one of a call's tones at the measuring microphone. NaN if it does not stand out."""
    return _tone_dbov(made, _REFERENCE, index, hz) + MOUTH_DBPA


def _harmonics(made: Recording, point: Point, tones_hz: Sequence[float]) -> FloatArray:
    """For each tone, their amplitude over its own. NaN if it does not stand out."""
    ratios_db = [harmonic_ratio_db(_tone(made, point, index), hz, _HIGH_HZ) for index, hz in enumerate(tones_hz)]
    return 10 ** (-np.array(ratios_db, float) / 20)


def _level_of_3_percent(levels_dbpa: FloatArray, harmonics: FloatArray) -> float:
    """Infinite if the levels do not reach down or up to it."""
    worst_db = to_db(np.maximum.accumulate(harmonics) ** 2)
    return float(np.interp(to_db(_MOST_HARMONICS**2), worst_db, levels_dbpa, left=-np.inf, right=np.inf))


class MicrophoneReading:
    """Has a method for each thing that a test `finds`."""

    def __init__(self, found: Findings, calls: list[Recording], interface: Interface) -> None:
        self._found, self._calls, self._interface = found, calls, interface
        self._made = calls[0]
        self._has_reference = _REFERENCE in self._made.audio
        self._is_older = ASKS_FOR_REFERENCE not in self._made.call.marks

    @property
    def _trusts_loudspeaker(self) -> bool:
        return self._has_reference or self._is_older or self._interface.loudspeakers[0].is_equalised

    def _add(self, name: str, value: float) -> None:
        self._found.add(name, None if np.isnan(value) else value, _NO_TONE)

    def _pressure_dbpa(self, made: Recording, index: int, hz: float) -> float:
        """With no measuring microphone, it is what the loudspeaker was to give."""
        if self._has_reference:
            return measured_dbpa(made, index, hz)
        self._found.caveats.append(f"{_NO_REFERENCE} the sound pressure, so it rests on ambient's level and response")
        return _tone_dbov(made, Point.AMBIENT, index, hz) + MOUTH_DBPA

    def _gain_db(self, index: int, hz: float) -> float:
        """In dBV/Pa."""
        level_dbv = _tone_dbov(self._made, _OWN, index, hz) + self._interface.microphone_out_dbv
        return level_dbv - self._pressure_dbpa(self._made, index, hz)

    def sensitivity(self) -> None:
        self._add("microphone_mv_per_pa", 1000 * 10 ** (self._gain_db(0, 1000) / 20))

    def response(self) -> None:
        if not self._trusts_loudspeaker:
            reason = "the loudspeaker's response would be in it: give the bench a microphone, or ambient an equaliser"
            return self._found.add("gains_db", None, reason)
        gains_db = np.array([self._gain_db(index, hz) for index, hz in enumerate(SWEEP_HZ)])
        self._found.add("frequencies_hz", [*SWEEP_HZ])
        self._found.add_array("gains_db", gains_db, _NO_TONE)
        self._found.plots.append(
            Plot("gains_db", FREQUENCY, "Sensitivity, dBV/Pa", np.array(SWEEP_HZ, float), gains_db)
        )

    def direction(self) -> None:
        averted = self._calls[-1]
        level_dbv = float(to_db(tone_power(_tone(averted, _OWN, 0), 1000))) + self._interface.microphone_out_dbv
        ratio_db = self._gain_db(0, 1000) - (level_dbv - self._pressure_dbpa(averted, 0, 1000))
        if np.isnan(_tone_dbov(averted, _OWN, 0, 1000)) and not np.isnan(ratio_db):
            return self._found.add_bounded("front_to_back_db", "from behind, the tone is under the noise", ratio_db)
        self._add("front_to_back_db", ratio_db)

    def _source_harmonics(self, tones_hz: Sequence[float]) -> FloatArray:
        """They add to the microphone's in a phase that is not known."""
        if self._has_reference:
            return _harmonics(self._made, _REFERENCE, tones_hz)
        self._found.caveats.append(f"{_NO_REFERENCE} that the loudspeaker distorts less than the microphone")
        return np.zeros(len(tones_hz))

    def distortion(self) -> None:
        both, source = _harmonics(self._made, _OWN, DISTORTION_HZ), self._source_harmonics(DISTORTION_HZ)
        levels_dbpa = np.array([self._pressure_dbpa(self._made, *each) for each in enumerate(DISTORTION_HZ)])
        ratios_db = np.where(np.isnan(source), np.nan, -to_db(both**2))
        ratios = [None if np.isnan(each) else Ratio(each, each) for each in ratios_db]
        add_harmonic_ratios(self._found, DISTORTION_HZ, ratios, _NO_TONE)
        if source.max() > _SOURCE_SHOWS * both.max():
            least, most = max((both - source).max(), 0), (both + source).max()
            self._found.add_bounded("harmonic_percent", _FROM_THE_SOURCE, 100 * least, 100 * most)
        if self._has_reference and levels_dbpa.min() < -1:
            self._found.doubts["harmonic_percent"] = f"the loudspeaker gave {levels_dbpa.min():.1f} dBPa, and not 0"
        if not self._trusts_loudspeaker:
            self._found.doubts["harmonic_percent"] = f"{_NO_REFERENCE} that a loudspeaker with no equaliser gave 0 dBPa"

    def maximum(self) -> None:
        tones_hz = [1000] * len(LADDER_DBPA)
        both, source = _harmonics(self._made, _OWN, tones_hz), self._source_harmonics(tones_hz)
        levels_dbpa = np.array([self._pressure_dbpa(self._made, *each) for each in enumerate(tones_hz)])
        if np.isnan(both + source).any():
            return self._add("maximum_dbpa", np.nan)
        self._found.plots.append(
            Plot("", "Sound pressure, dBPa", "Signal to harmonics, dB", levels_dbpa, -to_db(both**2))
        )
        least, value, most = (
            _level_of_3_percent(levels_dbpa, np.maximum(both + sign * source, 0)) for sign in (1, 0, -1)
        )
        if np.isfinite(value) and most - least <= 2 * to_db((1 + _SOURCE_SHOWS) ** 2):
            return self._add("maximum_dbpa", value)
        cause = _FROM_THE_SOURCE if least < most else "3 % of harmonics lie beyond the levels that were played"
        if (least, most) == (-np.inf, np.inf):
            return self._found.add("maximum_dbpa", None, cause)
        self._found.add_bounded(
            "maximum_dbpa",
            cause,
            least=None if least == -np.inf else min(least, levels_dbpa.max()),
            most=None if most == np.inf else max(most, levels_dbpa.min()),
        )

    def noise(self) -> None:
        proof_dbov = _tone_dbov(self._made, _OWN, PROOF_STEP, 1000)
        gain_db = proof_dbov - _tone_dbov(self._made, _REFERENCE, PROOF_STEP, 1000) if self._has_reference else 0.0
        if np.isnan(proof_dbov + gain_db):
            self._add("noise_dbv", np.nan)
            return self._add("noise_prominence_db", np.nan)
        proof_s = (PROOF_STEP + 1) * STEP_S
        add_idle_noise(self._found, self._made, self._interface, proof_s, gain_db, counts_room=self._is_older)

    def _burst_powers(self, point: Point, count: int) -> FloatArray:
        """Of each burst of third-octave noise with its harmonics, less the floor. NaN if it does not stand out."""

        def power(start_s: float, length_s: float) -> float:
            signal = from_call(self._made, point, start_s, length_s)
            return spectrum_of(signal, FULL_RATE, hann=False).power(700, _HIGH_HZ)

        floor, bursts = power(0.2, 0.6), np.array([power(0.8 + 3 * index, 2.6) for index in range(count)])
        return np.where(bursts > 10 * floor, bursts - floor, np.nan)

    def level(self) -> None:
        if not self._interface.has_mouth_equaliser:
            self._found.caveats.append(UNEVEN_MOUTH)
        (gain_db,) = to_db(self._burst_powers(_OWN, 1) / self._burst_powers(Point.DEVICE_IN, 1))
        gain_db += self._interface.microphone_out_dbv - MOUTH_DBPA
        self._add("microphone_mv_per_pa", 1000 * 10 ** (gain_db / 20))

    def overload(self) -> None:
        if not self._has_reference:
            self._found.caveats.append(f"{_NO_REFERENCE} that the mouth itself is linear up to +5 dBPa")
        spoken = self._burst_powers(_REFERENCE if self._has_reference else Point.DEVICE_IN, 2)
        self._add("overload_db", float(np.ptp(to_db(self._burst_powers(_OWN, 2) / spoken))))
        if (step_db := float(to_db(spoken[1] / spoken[0]))) < 14:
            self._found.doubts["overload_db"] = f"the mouth's level rose by {step_db:.1f} dB, and not by 15"

    def snr(self) -> None:
        """The measuring microphone is given the response of the one under test."""

        def level_db(made: Recording, point: Point, span: tuple[float, float], shape: Points = ()) -> float:
            spectrum = spectrum_of(from_call(made, point, *span), FULL_RATE, FFT_SIZE).within(200, _HIGH_HZ)
            hz = spectrum.frequencies_hz
            return spectrum.weighted(weighting_db("A", hz) + interpolated(shape, hz)).level_db()

        quiet, speech, noise = (0.2, 0.6), (1, 4.2), (5, 5)
        points = _OWN, _REFERENCE
        own, reference = (from_call(self._made, point, *speech) for point in points)
        response = band_gains(reference, own, FULL_RATE, 3, (160, 5000))
        is_heard = all(
            level_db(self._made, point, speech) > level_db(self._made, point, quiet) + 10 for point in points
        )
        if np.isnan(response.gains_db).any() or not is_heard:
            return self._found.add("snr_improvement_db", None, "the test signal is not in both recordings")
        curve = list(zip(response.frequencies_hz.tolist(), response.gains_db.tolist(), strict=True))
        own_db, reference_db = (
            level_db(self._made, point, speech, shape) - level_db(self._calls[-1], point, noise, shape)
            for point, shape in zip(points, ((), curve), strict=True)
        )
        self._found.add("snr_improvement_db", own_db - reference_db)
