"""Echo attenuation by frequency and overall (ES 202 740 8.5.6.2, P.1100 11.11.3, TS 103 189 6.1.2.1.2.4)."""

from typing import Literal

import numpy as np
from pydantic import Field

from ...analysis.curves import to_db
from ...analysis.echo import CONVERGENCE_S
from ...analysis.spectra import spectrum_of
from ..bench import FULL_RATE, Bench, Point, Recording
from ..directions import RECEIVE
from ..procedure import Context, Procedure, Recordings, Setup, Table
from ..results import FREQUENCY, Findings, Plot
from ..terminal.calls import ONE_WAY_DEAD, START_S, Caller, of_calls, samples
from .echo_over_time import two_sentences
from .probes import BOTH_WAYS, Probed, probed_call

_QUIET_S = 2.0


class Parameters(Table):
    signal: Literal["compressed", "css", "halves", "sentences"] = "compressed"
    """`halves` trains with the first 17 s of the compressed speech, and measures with the rest."""
    fft_size: Literal[4096, 8192] = 8192
    high_hz: float = Field(default=8000, ge=1000, le=20000)
    depth_db: float = 46
    """The most attenuation that must be shown. Where the device's own noise hides that, a frequency is left out."""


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
    await probed_call(
        caller, "echo", {Point.NETWORK_IN: parts}, {"start_s": start_s, "length_s": len(signal) / FULL_RATE}
    )
    return caller.recordings


@of_calls("echo")
def evaluate(found: Findings, context: Context, made: Recording) -> None:
    parameters, span = context.read(Parameters), (made.call.marks["start_s"], made.call.marks["length_s"])
    if not (call := Probed.of(made)):
        found.add("overall_echo_loss_db", None, ONE_WAY_DEAD)
        return found.add("echo_gains_db", None, ONE_WAY_DEAD)
    played, echo, noise = (
        spectrum_of(signal, FULL_RATE, parameters.fft_size, hann=parameters.signal != "css").within(
            100, parameters.high_hz
        )
        for signal in (call.played(RECEIVE, *span), call.echo(*span), call.echo(START_S, _QUIET_S - 0.2))
    )
    found.add("overall_echo_loss_db", played.level_db() - echo.level_db())
    if echo.power() < 2 * noise.power():
        found.notes.append("The overall attenuation is that of the idle noise: the echo lies under it.")
    gains_db = to_db(echo.powers) - to_db(played.powers)
    # The encoder's filter takes the last bins away before the device sees them.
    is_known = (echo.powers > 10 * noise.powers) | (gains_db < -parameters.depth_db)
    is_known &= played.frequencies_hz < 0.48 * context.codec.sample_rate
    if (hidden := 1 - np.mean(is_known)) > 0.1:
        found.notes.append(
            f"At {hidden:.0%} of the frequencies, the device's own noise hides the echo. They are left out."
        )
    if hidden > 0.5:
        return found.add("echo_gains_db", None, "the device's own noise hides the echo")
    found.add("strongest_echo_db", gains_db[is_known].max())
    found.add_array("frequencies_hz", played.frequencies_hz[is_known].round(1))
    found.add_array("echo_gains_db", gains_db[is_known].round(2))
    found.plots.append(
        Plot("echo_gains_db", FREQUENCY, "Echo, dB", played.frequencies_hz[is_known], gains_db[is_known])
    )


ECHO_SPECTRUM = Procedure(
    measure,
    evaluate,
    BOTH_WAYS,
    frozenset({"strongest_echo_db", "overall_echo_loss_db"}),
    parameters=Parameters,
    masked_values={"echo_gains_db": "echo_margin_db"},
    sequences=("compressed", "single-talk"),
    suits_pairs=True,
)
