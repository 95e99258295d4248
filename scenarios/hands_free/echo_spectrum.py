"""Echo attenuation by frequency and overall (ES 202 740 8.5.6.2, P.1100 11.11.3, TS 103 189 6.1.2.1.2.4)."""

from typing import Literal

import numpy as np
from pydantic import Field

from ...analysis.curves import FLOOR_DB, to_db
from ...analysis.echo import CONVERGENCE_S
from ...analysis.floor import Bracket, Floor, hum_filter_gains
from ...analysis.signal import FloatArray, apply_gains
from ...analysis.spectra import Spectrum, spectrum_of
from ..bench import FULL_RATE, Bench, Point, Recording
from ..directions import RECEIVE
from ..named_sentences import ANNEX_C_SEQUENCES
from ..procedure import Context, Procedure, Recordings, Setup, Table
from ..results import FREQUENCY, Findings, Plot
from ..terminal.calls import ONE_WAY_DEAD, START_S, Caller, of_calls, samples
from .echo_over_time import two_sentences
from .probes import BOTH_WAYS, FAR_SPEECH_END, Probed, probed_call

_QUIET_S = 2.0
# In one bin of a short recording, noise may have this many times the power that it had during the quiet.
_NOISE_SPREAD = 5
_MOST_GAP_SHARE = 0.01
_HIDDEN = "noise hides the echo"


class Parameters(Table):
    signal: Literal["compressed", "css", "halves", "sentences"] = "compressed"
    """`halves` trains with the first 17 s of the compressed speech, and measures with the rest."""
    fft_size: Literal[4096, 8192] = 8192
    high_hz: float = Field(default=8000, ge=1000, le=20000)
    depth_db: float = 46
    """The most attenuation that must be shown. Where noise hides that, only a bound is known."""


async def measure(bench: Bench, setup: Setup) -> Recordings:
    caller = await Caller.on(bench, setup)
    kind = setup.read(Parameters).signal
    if kind == "css":
        training, signal = caller.bursts(RECEIVE, 30), caller.bursts(RECEIVE, 4)
    elif kind == "sentences":
        training, signal = caller.single_talk(RECEIVE), two_sentences(caller)
    else:
        training = signal = caller.speech("compressed", RECEIVE)
    if kind == "halves":
        training, signal = np.split(signal, [samples(CONVERGENCE_S)])
    start_s = START_S + _QUIET_S + len(training) / FULL_RATE
    parts = [(START_S + _QUIET_S, training), (start_s, signal)]
    marks = {"start_s": start_s, "length_s": len(signal) / FULL_RATE}
    if kind != "css":
        marks[FAR_SPEECH_END] = start_s + marks["length_s"]
    await probed_call(caller, "echo", {Point.NETWORK_IN: parts}, marks)
    return caller.recordings


def _spectrum(signal: FloatArray, parameters: Parameters) -> Spectrum:
    """The CSS has a rectangular window, which would spread hum over all the bins."""
    is_css = parameters.signal == "css"
    signal = apply_gains(signal, FULL_RATE, hum_filter_gains) if is_css else signal
    return spectrum_of(signal, FULL_RATE, parameters.fft_size, hann=not is_css).within(100, parameters.high_hz)


def _add_gains(found: Findings, context: Context, played: Spectrum, echo: Spectrum, noise: Spectrum) -> None:
    """A mask goes by the bounds of a bin that noise hides, unless the device is given nothing there."""
    frequencies_hz, floor = played.frequencies_hz, Floor(noise.powers, _NOISE_SPREAD * noise.powers)
    gains_db = floor.levels_db(echo.powers) - Bracket.exact(to_db(played.powers))
    is_known = ~floor.hides(echo.powers) | (gains_db.most < -context.read(Parameters).depth_db)
    # The encoder's filter takes the last bins away, and the signal may begin well above the first.
    is_played = frequencies_hz < 0.48 * context.codec.sample_rate
    is_played &= is_known | (np.cumsum(played.powers) > 0.001 * played.power())
    is_known &= is_played
    # The clauses measure the echo and not the noise, which is all that shows in a narrow gap of the speech's spectrum.
    if 0 < np.mean(~is_known[is_played]) <= _MOST_GAP_SHARE:
        is_gap = is_played & ~is_known & (echo.powers < 2 * noise.powers)
        is_played &= ~is_gap
        found.notes += [f"{is_gap.sum()} of the bins show only noise, and are not judged."] if is_gap.any() else []
    if (hidden := 1 - np.mean(is_known[is_played])) > 0.1:
        found.notes.append(f"At {hidden:.0%} of the frequencies, {_HIDDEN}. They are left out of the list.")
    if hidden > 0.5:
        found.add("echo_gains_db", None, _HIDDEN)
    else:
        _add_strongest(found, gains_db.most[is_known].max(), gains_db.most[is_played].max())
        found.add_array("frequencies_hz", frequencies_hz[is_known].round(1))
        found.add_array("echo_gains_db", gains_db.most[is_known].round(2))
    curve = np.where(is_known, gains_db.most, np.nan)
    bounds = np.array([np.where(gains_db.least > FLOOR_DB, gains_db.least, -np.inf), gains_db.most])
    exempt = tuple(frequencies_hz[~is_played].tolist())
    found.plots.append(
        Plot("echo_gains_db", FREQUENCY, "Echo, dB", frequencies_hz, curve, exempt=exempt, bounds=bounds)
    )


def _add_strongest(found: Findings, known_db: float, measured_db: float) -> None:
    if known_db == measured_db:
        found.add("strongest_echo_db", known_db)
    else:
        found.add_bounded("strongest_echo_db", f"{_HIDDEN} at some frequencies", most=measured_db)


def _add_overall(found: Findings, context: Context, played: Spectrum, echo: Spectrum, noise: Spectrum) -> None:
    """The standard counts the idle noise as echo. At an acoustic interface, that noise may be the room's."""
    loss_db, share = played.level_db() - echo.level_db(), noise.power() / echo.power() if echo.power() else 1.0
    if context.interface.kind == "acoustic" and 0.1 < share <= 0.5:
        most_db = loss_db - float(to_db(1 - 1.5 * share))
        cause = "noise that may be the room's is in the echo"
        return found.add_bounded("overall_echo_loss_db", cause, loss_db, most_db)
    found.add("overall_echo_loss_db", loss_db)
    if share > 0.5:
        found.notes.append("The overall attenuation is that of the idle noise: the echo lies under it.")
        if context.interface.kind == "acoustic":
            found.caveats.append("the overall attenuation is that of a noise that may be the room's")


@of_calls("echo")
def evaluate(found: Findings, context: Context, made: Recording) -> None:
    parameters, span = context.read(Parameters), (made.call.marks["start_s"], made.call.marks["length_s"])
    if not (call := Probed.of(made)):
        found.add("overall_echo_loss_db", None, ONE_WAY_DEAD)
        return found.add("echo_gains_db", None, ONE_WAY_DEAD)
    signals = call.played(RECEIVE, *span), call.echo(*span), call.echo(START_S, _QUIET_S - 0.2)
    played, echo, noise = (_spectrum(signal, parameters) for signal in signals)
    _add_overall(found, context, played, echo, noise)
    _add_gains(found, context, played, echo, noise)


ECHO_SPECTRUM = Procedure(
    measure,
    evaluate,
    BOTH_WAYS,
    frozenset({"strongest_echo_db", "overall_echo_loss_db"}),
    parameters=Parameters,
    masked_values={"echo_gains_db": "echo_margin_db"},
    sequences=("compressed", "single-talk", *ANNEX_C_SEQUENCES),
    suits_pairs=True,
)
