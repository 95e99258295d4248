"""Idle channel noise (TS 26.132 8.3, ES 202 740 7.1.5 and 7.1.10, P.1100 11.7).

All three measure a device that an activation signal has woken. The noise is taken from when the ringing has ended until
the device goes idle again, so that a noise gate earns nothing.
"""

from collections.abc import Sequence
from itertools import chain
from typing import get_args

import numpy as np
from pydantic import Field, model_validator

from ...analysis import idle_noise
from ...analysis.activation import activated_span
from ...analysis.css import SHORT_BURST_S, SHORT_PERIOD_S
from ...analysis.curves import FLOOR_DB, Points, Weighting, interpolated, to_db, weighting_db
from ...analysis.level import DBOV_AT_0_DBM0
from ...analysis.signal import FloatArray, excerpt
from ...analysis.spectra import FFT_SIZE, Spectrum, mean_spectrum, prominences_db
from ...profiles.profile import REFERENCE
from .. import stimuli
from ..bench import FULL_RATE, RECEIVING, SENDING, Bench, Loudspeaking, Recording
from ..directions import DIRECTIONS, SEND, Way
from ..ear import ear_correction
from ..procedure import Context, Procedure, Recordings, Setup, needs_direction
from ..results import FREQUENCY, Findings, Plot
from .calls import UNCALIBRATED, Caller, Volumes, css_delay_s, for_each_call, samples
from .earphones import heard_at_outputs, outputs
from .room import LOUDEST_ROOM_DBPA, NOT_RECORDED, ROOM_MAY_COUNT, Room, add_level, room_microphone

_CALL = "idle"
_REPEATS, _BURSTS = 3, 4
_ACTIVE_S = (_BURSTS - 1) * SHORT_PERIOD_S + SHORT_BURST_S
_PAUSE_S, _MEASURED_S = 1.8, 1.0
_GUARD_S = 0.2
"""Before the next activation, for a delay that has shrunk."""
_LEAD_PAUSE_S = 0.108
"""With which the lead of three CSS ends."""
_UNITS = ("dbm0", "dbv", "dbpa")
_LEVELS = [f"{name}_{unit}" for name in ("noise", "noise_peak") for unit in _UNITS]
_THIRDS_HZ = 1000 * 10 ** (np.arange(-10, 11) / 10)
_TOO_SHORT = "the device went idle before the 171 ms that a spectrum takes"
_HEARS_THE_LOUDSPEAKER = (
    "The measuring microphone cannot tell the room's noise from the loudspeaker's. "
    "For closer bounds, put it further from the device than the ear is."
)


class Parameters(Volumes):
    direction: Way = "send"
    weighting: Weighting = "A"
    low_hz: float = Field(default=100, ge=20, le=900)
    high_hz: float = Field(default=8000, ge=1000, le=24000)
    peak_hz: tuple[float, float] | None = None
    """Where to look for the strongest single frequency, if not from `low_hz` to `high_hz`."""
    conditioning: bool = False
    """Whether P.501's short conditioning comes first."""
    hands_free: bool = False
    """Whether to give the peaks over the smoothed spectrum, and the thirds, of ES 202 740 and P.1100."""
    departure: str | None = None
    """What stands in for what the clause prescribes."""

    @model_validator(mode="after")
    def _check_peak_range(self) -> "Parameters":
        if self.peak_hz and not 20 <= self.peak_hz[0] <= self.peak_hz[1] - 100 <= 23900:
            raise ValueError("peak_hz must rise by 100 Hz or more, within 20 to 24000 Hz")
        return self

    def gives(self) -> set[str]:
        units = ("dbm0",) if self.direction == "send" else _UNITS
        names = {f"{name}_{unit}" for name in ("noise", "noise_peak") for unit in units}
        if self.hands_free:
            names |= {"noise_prominence_db"} if self.direction == "send" else {"noise_prominence_db", "noise_band_dbpa"}
        return names


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    direction = DIRECTIONS[parameters.direction]
    parts, css_s = caller.conditioning(direction, parameters.conditioning)
    parts.append((css_s, caller.css() * 10 ** (caller.gain_db(direction) / 20)))
    end_s, period_s = css_s + stimuli.CSS_LEAD_S, _ACTIVE_S + _PAUSE_S + _GUARD_S
    activation = caller.bursts(direction, _BURSTS)
    parts += [(end_s + index * period_s, activation) for index in range(_REPEATS)]
    marks = {"end_s": end_s, "first_pause_s": end_s + _ACTIVE_S, "period_s": period_s, "repeats": _REPEATS}
    kept = [*outputs(bench, direction), *room_microphone(bench)]
    tail_s = stimuli.LONGEST_DEVICE_DELAY_S + _PAUSE_S
    async for name in parameters.each_volume(bench):
        await caller.call(_CALL if name == REFERENCE else name, {direction.played: parts}, kept, marks, tail_s=tail_s)
    return caller.recordings


def _pauses_s(made: Recording) -> list[float]:
    """When each activation signal ends. In a call of an early release, the lead is the only one."""
    marks = made.call.marks
    if "repeats" not in marks:
        return [marks["end_s"] - _LEAD_PAUSE_S]
    return [marks["first_pause_s"] + index * marks["period_s"] for index in range(round(marks["repeats"]))]


def _add_frequency(found: Findings, name: str, level_name: str, frequency_hz: float) -> None:
    if level_name in found.bounds:
        found.add(name, None, f"the peak at {frequency_hz:.0f} Hz may be the room's")
    else:
        found.add(name, frequency_hz)


def add_prominence(found: Findings, spectrum: Spectrum, room: Spectrum | None = None) -> None:
    """`room` is the most that the room can have added to the spectrum."""
    above_db = prominences_db(spectrum)
    # A peak is the device's own unless the room has one there too, which is strong enough to matter.
    is_own = (prominences_db(room) < above_db / 2) | (room.powers < spectrum.powers / 10) if room else np.True_
    own_db = above_db.max(initial=-np.inf, where=is_own)
    if own_db == above_db.max():
        found.add("noise_prominence_db", own_db)
    else:
        found.add_bounded("noise_prominence_db", ROOM_MAY_COUNT, max(own_db, 0), above_db.max())
    _add_frequency(found, "noise_prominence_hz", "noise_prominence_db", spectrum.frequencies_hz[above_db.argmax()])
    title = "Over the smoothed spectrum, dB"
    found.plots.append(Plot("noise_prominence_db", FREQUENCY, title, spectrum.frequencies_hz, above_db))


class _Noise:
    """Pieces of noise, as the clause's filters see them. Levels are in the output's unit."""

    def __init__(self, pieces: Sequence[FloatArray], gains: Points, offset_db: float, parameters: Parameters) -> None:
        self._pieces, self._gains, self._offset_db, self._parameters = pieces, gains, offset_db, parameters
        spectrum = mean_spectrum(pieces, FULL_RATE)
        self._spectrum = spectrum.weighted(interpolated(gains, spectrum.frequencies_hz))

    def weighted(self, high_hz: float = np.inf) -> Spectrum:
        parameters = self._parameters
        spectrum = self._spectrum.within(parameters.low_hz, min(parameters.high_hz, high_hz))
        return spectrum.weighted(weighting_db(parameters.weighting, spectrum.frequencies_hz))

    def level_db(self) -> float:
        return self.weighted().level_db() + self._offset_db

    def thirds_db(self) -> FloatArray:
        return np.array([self._spectrum.level_db(hz / 10**0.05, hz * 10**0.05) for hz in _THIRDS_HZ]) + self._offset_db

    def tones(self) -> tuple[float, FloatArray, FloatArray]:
        """The mean of each block's strongest single frequency, and the frequencies and levels of all."""
        weighting, parameters = self._parameters.weighting, self._parameters
        range_hz = parameters.peak_hz or (parameters.low_hz, parameters.high_hz)
        found = [
            idle_noise(piece, FULL_RATE, weighting=weighting, range_hz=range_hz, correction=self._gains)
            for piece in self._pieces
        ]
        peak_db = _mean_db(np.array([each.peak_dbov for each in found])) + self._offset_db
        levels_db = _mean_db(np.array([each.spectrum_dbov for each in found])) + self._offset_db
        return float(peak_db), found[0].frequencies_hz, levels_db


def _mean_db(levels_db: FloatArray) -> FloatArray:
    return to_db(np.mean(10 ** (levels_db / 10), axis=0))


def _add_tones(found: Findings, name: str, unit: str, noises: list[_Noise], room: _Noise | None) -> None:
    peak_db, frequencies_hz, levels_db = max((noise.tones() for noise in noises), key=lambda tones: tones[0])
    add_level(found, name, peak_db, room.tones()[0] if room else None)
    _add_frequency(found, "noise_peak_hz", name, frequencies_hz[levels_db.argmax()])
    found.plots.append(Plot(name, FREQUENCY, f"Single frequencies, weighted, {unit}", frequencies_hz, levels_db))


def _add_spectrum(found: Findings, noises: list[_Noise], room: _Noise | None, context: Context) -> None:
    is_sending = context.read(Parameters).direction == "send"
    # The cliff at the end of the codec's band would pull the smoothed spectrum down.
    high_hz = 0.48 * context.codec.sample_rate if is_sending else np.inf
    spectrum = max((noise.weighted(high_hz) for noise in noises), key=lambda each: prominences_db(each).max())
    add_prominence(found, spectrum, room.weighted(high_hz) if room else None)
    if not is_sending and context.interface.kind == "acoustic":
        levels_db = np.max([noise.thirds_db() for noise in noises], axis=0)
        add_level(found, "noise_band_dbpa", levels_db, room.thirds_db() if room else None)
        found.plots.append(Plot("noise_band_dbpa", FREQUENCY, "In thirds of an octave, dBPa", _THIRDS_HZ, levels_db))


def _check_room(found: Findings, room: Room | None, context: Context) -> None:
    if room is None:
        found.notes += [NOT_RECORDED] if context.interface.kind == "acoustic" else []
    elif context.read(Parameters).direction == "receive" and context.interface.terminal in get_args(Loudspeaking):
        found.notes += [_HEARS_THE_LOUDSPEAKER] if found.bounds else []
    elif (level_dbpa := room.level_dbpa()) > LOUDEST_ROOM_DBPA:
        too_loud = f"the room's noise is {level_dbpa:.1f} dBPa(A), and may be {LOUDEST_ROOM_DBPA:g} at most"
        found.caveats.append(too_loud)
        found.doubts["noise_prominence_db"] = f"{too_loud}, so it can hide a peak"


def _add_values(found: Findings, context: Context, made: Recording) -> None:
    parameters, interface = context.read(Parameters), context.interface
    direction, end_s = DIRECTIONS[parameters.direction], made.call.marks["end_s"]
    offset_db, unit = (-DBOV_AT_0_DBM0, "dBm0") if direction is SEND else (interface.output_db, interface.unit)
    names = level_name, peak_name = f"noise_{unit.lower()}", f"noise_peak_{unit.lower()}"
    for name in set(_LEVELS).difference(names):
        found.doubts[name] = f"this bench measures the noise in {unit}"
    found.caveats += filter(None, [parameters.departure])
    # A dead line is quiet too, so the activation signal must have come through.
    delay_s = css_delay_s(made, direction, end_s)
    if delay_s is None or offset_db is None:
        for name in names:
            found.add(name, None, UNCALIBRATED if offset_db is None else "the activation signal did not come through")
        return
    starts = [samples(start_s) for start_s in _pauses_s(made)]
    delay = samples(delay_s)
    pauses_by_ear = [
        [excerpt(heard, start + delay, samples(_PAUSE_S)) for start in starts]
        for heard in heard_at_outputs(made, direction, interface, found)
    ]
    span = activated_span(list(chain(*pauses_by_ear)), FULL_RATE, _MEASURED_S, parameters.weighting)
    length = span.samples.stop - span.samples.start
    correction = ear_correction(None if direction is SEND else "diffuse_field", interface, found)
    noises = [
        _Noise([pause[span.samples] for pause in pauses], correction, offset_db, parameters) for pauses in pauses_by_ear
    ]
    level_db = max(noise.level_db() for noise in noises)
    if direction is SEND:  # the room's noise takes as long as the speech to come out of the device
        in_room = [start + span.samples.start for start in starts]
    else:  # at the end of the call, when a loudspeaker no longer rings in the room
        in_room = [samples(made.call.duration_s - _GUARD_S) - length]
    room = Room.in_call(made, direction, interface, [slice(at, at + length) for at in in_room], end_s, delay_s)
    room_noise = _Noise(room.pieces, room.gains, offset_db, parameters) if room and np.any(room.pieces) else None
    if span.has_ringing:
        cause = "the device went idle before the ringing of the activation signal had ended"
        found.add_bounded(level_name, cause, most=level_db)
    else:
        add_level(found, level_name, level_db, room_noise.level_db() if room_noise else None)
    if length < FFT_SIZE:
        frequencies = ["noise_peak_hz", *["noise_prominence_hz"] * parameters.hands_free]
        for name in [peak_name, *frequencies, *sorted(parameters.gives().difference(_LEVELS))]:
            found.add(name, None, _TOO_SHORT)
    else:
        _add_tones(found, peak_name, unit, noises, room_noise)
        if parameters.hands_free:
            _add_spectrum(found, noises, room_noise, context)
    _check_room(found, room, context)
    found.add("noise_window_ms", 1000 * length / FULL_RATE)
    found.settings["weighting"] = parameters.weighting
    if level_db - offset_db <= FLOOR_DB:
        found.notes.append("The recording is digital silence: the levels are the floor of the analysis.")


IDLE_NOISE = Procedure(
    measure,
    for_each_call(_add_values, reference=_CALL),
    (RECEIVING, SENDING),
    frozenset({*_LEVELS, "noise_prominence_db", "noise_band_dbpa"}),
    parameters=Parameters,
    why_unfit=needs_direction(Parameters),
    sequences=("female-short",),
    gives=Parameters.gives,
    conditions=Parameters.conditions,
    suits_pairs=True,
)
