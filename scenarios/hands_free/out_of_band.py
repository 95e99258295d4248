"""Images of what lies across the edge of the band: by tones (ES 202 740 7.1.4, 7.1.9), or broadly (P.1100 11.8)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from ...analysis.response import delay_of
from ...analysis.signal import FloatArray, apply_gains
from ...analysis.spectra import FFT_SIZE, Spectrum, tone_power
from ...analysis.stand_ins import shaped_noise
from ...profiles.profile import REFERENCE
from ..bench import FULL_RATE, RECEIVING, SENDING, Bench, Recording
from ..directions import DIRECTIONS, RECEIVE, SEND
from ..procedure import Context, Procedure, Recordings, Setup, needs_direction
from ..results import Findings, Result
from ..terminal.calls import START_S, Caller, at_level, finished, from_call, samples
from ..terminal.room import room_microphone
from .ratios import Ratio, add_ratio_curve
from .tones import LENGTH_S, NOT_THROUGH, Levelled, Spectra, activated_call, faded, tone

_REFERENCE_HZ, _TONES_HZ = 1000, {"send": (8500, 9000, 10000), "receive": (6000, 7000)}
_IMAGES_HZ, _INSIDE_HZ, _OUTSIDE_HZ = np.arange(9000, 10001, 10.0), (300, 3400), (4600, 8000)
# In sending, a tone lies between two of the reference (t1 and t2 of ES 202 740 7.1.4.2). Its end is measured.
_FRAME_S, _FRAMED_S, _FRAMED_MEASURED_S = 0.25, 0.14, 0.1
_BESIDE_THE_REFERENCE_HZ = (100, 800), (1200, 8000)
_ONSET_S, _CLOSED_DB = 0.02, 3.0


class Parameters(Levelled):
    method: Literal["tones", "broad"] = "tones"
    departure: str | None = None
    """What stands in for what the clause prescribes."""

    def gives(self) -> set[str]:
        return {"out_of_band_db", "image_losses_db"} if self.method == "tones" else {"out_of_band_db"}


def _framed(frequency_hz: float, gain_db: float) -> FloatArray:
    frame = tone(_REFERENCE_HZ, gain_db, _FRAME_S)
    return np.concatenate([frame, tone(frequency_hz, gain_db, _FRAMED_S), frame])


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    direction, change_db = DIRECTIONS[parameters.direction], parameters.change_db(bench)
    gain_db = caller.gain_db(direction) + change_db
    if parameters.method == "tones":
        make, marks = (_framed, {"frame_s": _FRAME_S}) if direction is SEND else (tone, {})
        tones = [tone(_REFERENCE_HZ, gain_db), *(make(hz, gain_db) for hz in _TONES_HZ[direction.name])]
        await activated_call(caller, REFERENCE, direction, tones, True, change_db, **marks)
        return caller.recordings
    speech = apply_gains(
        caller.single_talk(direction), FULL_RATE, lambda hz: 1.0 * (hz >= _INSIDE_HZ[0]) * (hz <= _INSIDE_HZ[1])
    )
    speech = at_level(speech, gain_db) if direction is SEND else np.clip(at_level(speech, gain_db), -1, 1)
    kept = [direction.recorded, *(room_microphone(bench) if direction is RECEIVE else [])]
    await caller.call("speech", {direction.played: [(START_S, speech)]}, kept, {"length_s": len(speech) / FULL_RATE})
    if direction is SEND:
        noise = faded(at_level(shaped_noise(samples(LENGTH_S), FULL_RATE, 0, _OUTSIDE_HZ, 0), gain_db))
        await activated_call(caller, REFERENCE, direction, [noise], False, change_db)
    return caller.recordings


def _sent_images(found: Findings, spectra: Spectra, starts_s: Sequence[float], wanted: float) -> list[Ratio]:
    """The images of each tone. The reference's own reverberation is left out."""

    def in_band(spectrum: Spectrum) -> float:
        return sum(spectrum.power(*band_hz) for band_hz in _BESIDE_THE_REFERENCE_HZ)

    if "frame_s" not in spectra.made.call.marks:  # an early release played each tone by itself
        images = [spectra.settled(start_s) for start_s in starts_s]
    else:
        ends_s = [start_s + _FRAME_S + _FRAMED_S for start_s in starts_s]
        images = [spectra.between(end_s - _FRAMED_MEASURED_S, _FRAMED_MEASURED_S) for end_s in ends_s]
        resumed = min(tone_power(spectra.between(end_s, _ONSET_S), _REFERENCE_HZ) for end_s in ends_s)
        if resumed < wanted * 10 ** (-_CLOSED_DB / 10):
            doubt = "the device did not stay activated during the tones, which hides their images"
            found.doubts |= dict.fromkeys(("out_of_band_db", "image_losses_db"), doubt)
    return [Ratio.of(wanted, in_band(spectrum), in_band(spectra.room)) for spectrum in images]


def _received_images(spectra: Spectra, starts_s: Sequence[float], wanted: float) -> list[Ratio]:
    """The stronger of the tones' images at each frequency."""
    images = [spectra.settled(start_s) for start_s in starts_s]
    # The median is not swayed by the scatter of so narrow a filter.
    floor = float(np.median([tone_power(spectra.room, hz) for hz in _IMAGES_HZ]))
    powers = [(max(tone_power(image, hz) for image in images), tone_power(spectra.room, hz)) for hz in _IMAGES_HZ]
    return [Ratio.of(wanted, image, max(room, floor), is_selective=True) for image, room in powers]


def _by_tones(found: Findings, spectra: Spectra) -> None:
    if not (starts_s := spectra.starts_s()):
        found.add("image_losses_db", None, NOT_THROUGH)
        return found.add("out_of_band_db", None, NOT_THROUGH)
    wanted = tone_power(spectra.settled(starts_s[0]), _REFERENCE_HZ)
    if spectra.direction is SEND:
        frequencies_hz, ratios = [*map(float, _TONES_HZ["send"])], _sent_images(found, spectra, starts_s[1:], wanted)
    else:
        frequencies_hz, ratios = _IMAGES_HZ.tolist(), _received_images(spectra, starts_s[1:], wanted)
    Ratio.worst(ratios).add_to(found, "out_of_band_db")
    found.add("frequencies_hz", [*frequencies_hz])
    add_ratio_curve(found, "image_losses_db", "Below the tone at 1 kHz, dB", frequencies_hz, ratios, NOT_THROUGH)


def _speech_spectrum(spectra: Spectra) -> Spectrum | None:
    made, direction = spectra.made, spectra.direction
    length_s = made.call.marks["length_s"]
    played = from_call(made, direction.played, START_S, length_s)
    delay_s = delay_of(played, made.audio[direction.recorded][samples(START_S) :], FULL_RATE)
    return None if delay_s is None else spectra.between(START_S + delay_s, length_s, FFT_SIZE)


def _broad_ratio(speech_call: Recording, last: Spectra) -> Ratio | None:
    """In receiving, the speech's call is the last. In sending, one follows with the noise whose images are measured."""
    speech = _speech_spectrum(replace(last, made=speech_call))
    if speech is None:
        return None
    if last.direction is RECEIVE:
        return Ratio.of(speech.power(*_INSIDE_HZ), speech.power(*_OUTSIDE_HZ), last.room.power(*_OUTSIDE_HZ))
    if not (starts_s := last.starts_s()):
        return None
    images = last.settled(starts_s[0], hann=False)
    return Ratio.of(speech.power(*_INSIDE_HZ), images.power(*_INSIDE_HZ), last.room.power(*_INSIDE_HZ))


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    parameters, found = context.read(Parameters), Findings()
    names = ["speech"] * (parameters.method == "broad")
    names += [REFERENCE] * (parameters.method == "tones" or parameters.direction == "send")
    if not recordings.keys() >= {*names}:
        return []
    calls: list[Recording] = [recordings[name] for name in names]
    last = Spectra.of(calls[-1], DIRECTIONS[parameters.direction], context, found)
    if parameters.method == "tones":
        _by_tones(found, last)
    elif ratio := _broad_ratio(calls[0], last):
        ratio.add_to(found, "out_of_band_db")
    else:
        found.add("out_of_band_db", None, "the test signal did not come through")
    if parameters.departure:
        found.caveats.append(parameters.departure)
    return [finished(found, calls, recordings, context)]


OUT_OF_BAND = Procedure(
    measure,
    evaluate,
    (RECEIVING, SENDING),
    frozenset({"out_of_band_db"}),
    parameters=Parameters,
    masked_values={"image_losses_db": "image_margin_db"},
    why_unfit=needs_direction(Parameters),
    sequences=("single-talk", "female-short"),
    gives=Parameters.gives,
)
