"""Comfort noise against the real noise (ES 202 740 8.5.5.3, P.1100 11.13.6), and whether a device inserts any."""

from collections.abc import Sequence

from ...analysis.coherence import split_by_source
from ...analysis.css import SHORT_PERIOD_S
from ...analysis.curves import Weighting, to_db, weighting_db
from ...analysis.signal import FloatArray, excerpt
from ...analysis.spectra import FFT_SIZE, Spectrum, spectrum_of
from ..bench import FULL_RATE, Point
from ..directions import RECEIVE, SEND
from ..procedure import Context
from ..results import FREQUENCY, Findings, Plot
from ..terminal.calls import samples
from ..terminal.loudspeakers import played_noise
from .probes import Probed

BURSTS = 29

_MEASURED_S, _QUIET_S = 10.0, 0.3
_ADAPTING_BURSTS, _FRAME_START_S, _FRAME_S = 9, 0.045, 0.2
_LEAST_INSERTED_SHARE, _LEAST_COHERENT_SHARE = 0.1, 0.2
# What most codecs add to a faint sound, and not to silence, and the codecs that add nothing of the kind.
_ROUNDING_POWER, _FINE_CODECS = 10 ** (-80 / 10), ("l16", "g722")
_DECLARED = "comfort_noise"
_ONLY_IF = "the limit is only for a device that inserts comfort noise"


def add_comfort_noise(found: Findings, weighting: Weighting, alone: Probed, talk: Probed, start_s: float) -> None:
    """Holds what is sent while the far end talks against the same stretch of the noise alone."""
    original, comfort = (
        spectrum_of(call.heard(SEND, start_s + talk.receive_s, _MEASURED_S), FULL_RATE, FFT_SIZE).within(100, 8000)
        for call in (alone, talk)
    )
    weights_db = weighting_db(weighting, original.frequencies_hz)
    found.add("comfort_noise_db", comfort.weighted(weights_db).level_db() - original.weighted(weights_db).level_db())
    is_sent = original.powers >= original.powers.max() * 1e-6  # not beyond the codec's band
    frequencies_hz = original.frequencies_hz[is_sent]
    changes_db = (to_db(comfort.powers) - to_db(original.powers))[is_sent]
    found.add_array("frequencies_hz", frequencies_hz.round(1))
    found.add_array("comfort_spectrum_db", changes_db.round(2))
    title = "Against the original noise, dB"
    found.plots.append(Plot("comfort_spectrum_db", FREQUENCY, title, frequencies_hz, changes_db))


def why_not_judged(pairs: Sequence[tuple[Probed, Probed]], start_s: float, context: Context) -> str | None:
    """None for a device that inserts comfort noise in any noise, or may. A pair is a call alone and one with talk."""
    declared = context.bench_setup.get(_DECLARED)
    if declared is False:
        return f"{_ONLY_IF}, and the bench file says that this one does not"
    rounding_power = 0.0 if context.codec.name in _FINE_CODECS else _ROUNDING_POWER
    if declared is True or any(_may_insert(alone, talk, start_s, rounding_power) for alone, talk in pairs):
        return None
    return f"{_ONLY_IF}, and none was found: if it has some, give {_DECLARED} = true under [setup] in the bench file"


def _may_insert(alone: Probed, talk: Probed, start_s: float, rounding_power: float) -> bool:
    """Whether what is sent during the far end's bursts is more than the real noise, the echo and the idle noise."""
    length_s = BURSTS * SHORT_PERIOD_S
    at_the_device = alone.made.audio.get(Point.UNPROCESSED)
    noise = played_noise(alone.made) if at_the_device is None else at_the_device
    noise = excerpt(noise, samples(start_s + talk.receive_s), samples(length_s))
    sent = talk.echo(start_s, length_s)
    original, coherent = _powers(alone.heard(SEND, start_s + talk.receive_s, length_s), noise)
    if coherent <= _LEAST_COHERENT_SHARE * original:  # even the real noise is past recognition
        return True
    total, real = _powers(sent, noise)
    _, echo = _powers(sent, talk.played(RECEIVE, start_s, length_s))
    quiet = alone.heard(SEND, alone.made.call.marks["probe_s"] - _QUIET_S, _QUIET_S)
    idle = _weighted_power(spectrum_of(quiet, FULL_RATE, FFT_SIZE // 4))
    # A codec spoils the likeness to the real noise as much in the one call as in the other.
    rest = total - (real + echo) * original / coherent - idle - rounding_power
    return rest > _LEAST_INSERTED_SHARE * total


def _powers(sent: FloatArray, source: FloatArray) -> tuple[float, float]:
    """All that was sent within the later bursts, and the part that comes from the source."""
    inside = slice(samples(_FRAME_START_S), samples(_FRAME_START_S + _FRAME_S))
    frames, source_frames = (each.reshape(BURSTS, -1)[_ADAPTING_BURSTS:, inside] for each in (sent, source))
    whole, part = split_by_source(frames, source_frames, FULL_RATE)
    return _weighted_power(whole), _weighted_power(part)


def _weighted_power(spectrum: Spectrum) -> float:
    spectrum = spectrum.within(200, 3400)
    return spectrum.weighted(weighting_db("A", spectrum.frequencies_hz)).power()
