"""The noise field: what each loudspeaker plays, and what the measuring microphone shows of it.

ES 202 740 6.3, P.1100 9.2.2 and TS 26.132 5.1.5 all take it from ES 202 396-1 or TS 103 224.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from ...analysis import idle_noise
from ...analysis.curves import to_db, weighting_db
from ...analysis.signal import FloatArray, block_powers, excerpt
from ...analysis.spectra import FFT_SIZE, Spectrum, spectrum_of
from ...analysis.stand_ins import seamless_loop
from ..bench import FULL_RATE, NOISE_FEEDS, Loudspeaker, Point, Recording
from ..procedure import Context, Recordings, Sound
from ..results import Findings, Result
from .calls import finished, samples

_STANDARD_LOUDSPEAKERS = 4
_THIRDS_HZ = 1000 * 10 ** (np.arange(-9, 10) / 10)
_FAINT_BAND_DB = 25.0
_GUARD_BLOCKS = 2
# These tolerances are our own.
_LEVEL_CAVEAT_DB, _LEVEL_FAULT_DB, _SPECTRUM_CAVEAT_DB = 1.0, 3.0, 3.0


def loops_for(
    loudspeakers: Sequence[Loudspeaker], sound: Sound, level_dbov: float, caveats: list[str]
) -> list[FloatArray]:
    """What each loudspeaker is to repeat, so that together they give that A-weighted level at the device."""
    tracks = [sound.samples, *sound.more_tracks]
    loops = []
    for each in loudspeakers:
        is_there = each.track <= len(tracks) and np.ptp(tracks[each.track - 1]) > 0
        loop = seamless_loop(tracks[each.track - 1 if is_there else 0], FULL_RATE)
        shift = samples(each.delay_ms / 1000)
        if not is_there:
            shift += len(loop) * (each.track - 1) // (1 + max(other.track for other in loudspeakers))
            if not sound.caveats:  # generated noise has a caveat already
                caveats.append(f"the noise lacks track {each.track}, so another part of its first one stands in")
        loops.append(np.roll(loop, shift))
    together_dbov = idle_noise(np.sum(loops, axis=0), FULL_RATE, range_hz=(20, 20000)).level_dbov
    return [loop * 10 ** ((level_dbov - together_dbov) / 20) for loop in loops]


def played_noise(made: Recording) -> FloatArray:
    """What all the loudspeakers were to give at the device."""
    return np.sum([made.audio[point] for point in NOISE_FEEDS if point in made.audio], axis=0)


def finished_in_noise(
    found: Findings, calls: Sequence[Recording], recordings: Recordings, context: Context, condition: str
) -> Result:
    """`finished`, with what is known of the noise. In the last of the calls it plays, and the far end is silent."""
    fault = None
    if Point.AMBIENT in calls[-1].audio:
        loudspeakers = context.interface.loudspeakers
        _report_loudspeakers(found, loudspeakers)
        if spectra := _planned_and_measured(calls[-1]):
            fault = _report_deviations(found, *spectra)
        elif not all(each.is_equalised for each in loudspeakers):
            found.caveats.append("the noise has no equaliser, and no measuring microphone shows its spectrum")
    result = finished(found, calls, recordings, context, condition)
    return replace(result, invalid_reason=result.invalid_reason or fault)


def _report_loudspeakers(found: Findings, loudspeakers: Sequence[Loudspeaker]) -> None:
    count = len(loudspeakers)
    found.settings["noise loudspeakers"] = count
    if count > 1:
        found.settings["noise tracks"] = ", ".join(
            f"{each.track} after {each.delay_ms:g} ms" if each.delay_ms else str(each.track) for each in loudspeakers
        )
    if count < _STANDARD_LOUDSPEAKERS:
        playing = "one loudspeaker plays" if count == 1 else f"{count} loudspeakers play"
        found.caveats.append(f"{playing} the noise, where the standard has four or more")


def _planned_and_measured(made: Recording) -> tuple[Spectrum, Spectrum] | None:
    """The noise's A-weighted spectra, from the moments at which the mouth is silent. None if they cannot be had."""
    if Point.UNPROCESSED not in made.audio:
        return None
    planned = played_noise(made)
    is_disturbed = block_powers(planned, FFT_SIZE) == 0
    if Point.DEVICE_IN in made.audio:
        spoken = block_powers(excerpt(made.audio[Point.DEVICE_IN], 0, len(planned)), FFT_SIZE)
        is_disturbed |= spoken > 1e-4 * spoken.max()
    blocks = np.flatnonzero(~scipy.ndimage.binary_dilation(is_disturbed, iterations=_GUARD_BLOCKS)).tolist()
    if len(blocks) < 3:
        return None

    def spectrum(signal: FloatArray) -> Spectrum:
        parts = [spectrum_of(excerpt(signal, block * FFT_SIZE, FFT_SIZE), FULL_RATE) for block in blocks]
        mean = Spectrum(parts[0].frequencies_hz, np.mean([part.powers for part in parts], axis=0)).within(20, 20000)
        return mean.weighted(weighting_db("A", mean.frequencies_hz))

    return spectrum(planned), spectrum(made.audio[Point.UNPROCESSED])


def _report_deviations(found: Findings, planned: Spectrum, measured: Spectrum) -> str | None:
    """Says why the result is invalid, if the noise was far from its level."""
    over_db = measured.level_db() - planned.level_db()
    planned_db, measured_db = (
        to_db(np.array([each.power(hz / 10**0.05, hz * 10**0.05) for hz in _THIRDS_HZ])) for each in (planned, measured)
    )
    matters = planned_db >= planned_db.max() - _FAINT_BAND_DB
    uneven_db = np.abs(measured_db - planned_db - over_db)[matters].max()
    found.notes.append(
        f"At the measuring microphone, the noise is {round(over_db, 1) + 0.0:+.1f} dB from its planned level, "
        f"and its thirds of an octave are within {uneven_db:.1f} dB of their planned shares."
    )
    off = f"the noise at the device is {abs(over_db):.1f} dB too {'loud' if over_db > 0 else 'soft'}"
    if abs(over_db) > _LEVEL_FAULT_DB:
        return f"{off}: check the loudspeakers, the room's own noise, and the levels of ambient and microphone"
    if abs(over_db) > _LEVEL_CAVEAT_DB:
        found.caveats.append(off)
    if uneven_db > _SPECTRUM_CAVEAT_DB:
        found.caveats.append(f"the noise's spectrum is up to {uneven_db:.1f} dB off: give ambient an equaliser")
    return None
