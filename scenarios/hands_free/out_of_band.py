"""Images of what lies across the edge of the band: by tones (ES 202 740 7.1.4, 7.1.9), or broadly (P.1100 11.8)."""

from typing import Literal

import numpy as np

from ...analysis.curves import to_db
from ...analysis.response import aligned
from ...analysis.signal import apply_gains
from ...analysis.spectra import FFT_SIZE, spectrum_of, tone_power
from ...analysis.stand_ins import shaped_noise
from ...profiles.profile import REFERENCE
from ..bench import FULL_RATE, RECEIVING, SENDING, Bench, Recording
from ..directions import DIRECTIONS, SEND, Way
from ..procedure import Context, Procedure, Recordings, Setup, Table, needs_direction
from ..results import FREQUENCY, Findings, Plot, Result
from ..terminal.calls import START_S, Caller, at_level, finished, from_call, samples
from .tones import LENGTH_S, NOT_THROUGH, activated_call, faded, spectra_of_call, tone

_REFERENCE_HZ, _TONES_HZ = 1000, {"send": (8500, 9000, 10000), "receive": (6000, 7000)}
_IMAGES_HZ, _INSIDE_HZ, _OUTSIDE_HZ = np.arange(9000, 10001, 10.0), (300, 3400), (4600, 8000)


class Parameters(Table):
    direction: Way = "send"
    method: Literal["tones", "broad"] = "tones"

    def gives(self) -> set[str]:
        return {"out_of_band_db", "image_losses_db"} if self.method == "tones" else {"out_of_band_db"}


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    direction = DIRECTIONS[parameters.direction]
    gain_db = caller.gain_db(direction)
    if parameters.method == "tones":
        tones = [tone(hz, gain_db) for hz in (_REFERENCE_HZ, *_TONES_HZ[direction.name])]
        await activated_call(caller, REFERENCE, direction, tones, conditioning=True)
        return caller.recordings
    speech = apply_gains(
        caller.single_talk(direction), FULL_RATE, lambda hz: 1.0 * (hz >= _INSIDE_HZ[0]) * (hz <= _INSIDE_HZ[1])
    )
    speech = at_level(speech, gain_db) if direction is SEND else np.clip(at_level(speech, gain_db), -1, 1)
    await caller.call(
        "speech", {direction.played: [(START_S, speech)]}, [direction.recorded], {"length_s": len(speech) / FULL_RATE}
    )
    if direction is SEND:
        noise = faded(at_level(shaped_noise(samples(LENGTH_S), FULL_RATE, 0, _OUTSIDE_HZ, 0), gain_db))
        await activated_call(caller, REFERENCE, direction, [noise], conditioning=False)
    return caller.recordings


def _by_tones(found: Findings, made: Recording, way: Way, context: Context) -> None:
    if not (spectra := spectra_of_call(made, DIRECTIONS[way], context, found)):
        found.add("image_losses_db", None, NOT_THROUGH)
        return found.add("out_of_band_db", None, NOT_THROUGH)
    if way == "send":
        frequencies_hz, images = (
            np.array(_TONES_HZ[way], float),
            [spectrum.power(100, 8000) for spectrum in spectra[1:]],
        )
    else:
        frequencies_hz = _IMAGES_HZ
        images = [max(tone_power(spectrum, hz) for spectrum in spectra[1:]) for hz in _IMAGES_HZ]
    losses_db = to_db(tone_power(spectra[0], _REFERENCE_HZ)) - to_db(images)
    found.add("out_of_band_db", losses_db.min())
    found.add_array("frequencies_hz", frequencies_hz)
    found.add_array("image_losses_db", losses_db)
    found.plots.append(Plot("image_losses_db", FREQUENCY, "Below the tone at 1 kHz, dB", frequencies_hz, losses_db))


def _broadly(found: Findings, calls: list[Recording], way: Way, context: Context) -> None:
    direction, length_s = DIRECTIONS[way], calls[0].call.marks["length_s"]
    played = from_call(calls[0], direction.played, START_S, length_s)
    heard = aligned(played, calls[0].audio[direction.recorded][samples(START_S) :], FULL_RATE)
    noise = spectra_of_call(calls[-1], direction, context, found, hann=False) if direction is SEND else []
    if heard is None or noise is None:
        return found.add("out_of_band_db", None, "the test signal did not come through")
    speech = spectrum_of(heard, FULL_RATE, FFT_SIZE)
    unwanted_db = noise[0].level_db(*_INSIDE_HZ) if noise else speech.level_db(*_OUTSIDE_HZ)
    found.add("out_of_band_db", speech.level_db(*_INSIDE_HZ) - unwanted_db)


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    parameters, found = context.read(Parameters), Findings()
    names = ["speech"] * (parameters.method == "broad")
    names += [REFERENCE] * (parameters.method == "tones" or parameters.direction == "send")
    if not recordings.keys() >= {*names}:
        return []
    calls = [recordings[name] for name in names]
    if parameters.method == "tones":
        _by_tones(found, calls[0], parameters.direction, context)
    else:
        _broadly(found, calls, parameters.direction, context)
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
