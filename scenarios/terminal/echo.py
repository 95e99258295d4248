"""Echo loss (TS 26.132 8.7), stability loss (8.6) and sidetone delay (8.5.4)."""

import numpy as np
from pydantic import Field

from ...analysis import echo_loss, sidetone_delay, stability_loss
from ...analysis.css import flat_noise
from ...analysis.delay import WINDOW_S, find_delay
from ...analysis.echo import CONVERGENCE_S, EARLIEST_LAG_S, PN_SAMPLES, Loss
from ...analysis.level import DBOV_AT_0_DBM0
from ...analysis.response import delay_of
from ...analysis.signal import FloatArray, excerpt
from .. import stimuli
from ..bench import FULL_RATE, NETWORK, NOMINAL_DBOV, RECEIVING, SENDING, Bench, Point, Recording
from ..directions import RECEIVE, SEND
from ..procedure import Context, Procedure, Recordings, Setup, Table
from ..results import FREQUENCY, Findings, Plot
from .calls import (
    ONE_WAY_DEAD,
    START_S,
    Caller,
    at_volumes,
    css_delay_s,
    for_each_call,
    of_calls,
    samples,
    volume_conditions,
)

_BURST_S, _BURST_DBM0 = 0.25, -3.0


class EchoParameters(Table):
    high_hz: float = Field(default=6700, ge=1000, le=16000)
    low_hz: float = Field(default=300, ge=100, le=900)
    also_at_maximum: bool = False


class BurstParameters(Table):
    range_hz: tuple[float, float] = (100, 8000)


def _burst(setup: Setup, crest_db: float, level_dbov: float) -> FloatArray:
    period = flat_noise(PN_SAMPLES, FULL_RATE, setup.read(BurstParameters).range_hz, crest_db)
    return np.resize(period, samples(_BURST_S)) * 10 ** (level_dbov / 20)


def _add_loss(found: Findings, name: str, loss: Loss) -> None:
    found.add(name, loss.loss_db, "the test signal has too little in some bands")
    found.plots.append(Plot(name, FREQUENCY, "Loss, dB", loss.response.frequencies_hz, -loss.response.gains_db))


async def echo_call(caller: Caller, name: str = "echo", level_dbm0: float = -10) -> Recording:
    """A device that is dead has no echo either, so a CSS at the end shows that it sends."""
    speech = caller.speech("compressed", RECEIVE, level_dbm0 + 16)
    end_s = START_S + len(speech) / FULL_RATE
    signals = {Point.NETWORK_IN: [(START_S, speech)], Point.DEVICE_IN: [(end_s + 1, caller.css())]}
    return await caller.call(name, signals, [Point.DEVICE_OUT, Point.NETWORK_OUT], {"end_s": end_s})


def read_echo(made: Recording, high_hz: float, low_hz: float = 300) -> Loss | None:
    """None if the device is not seen to pass speech both ways."""
    end_s, played, sent = made.call.marks["end_s"], made.audio[Point.NETWORK_IN], made.audio[Point.NETWORK_OUT]
    search_s = 0, stimuli.LONGEST_DEVICE_DELAY_S
    down = find_delay(played, made.audio[Point.DEVICE_OUT], FULL_RATE, START_S + CONVERGENCE_S, WINDOW_S, search_s)
    up_s = css_delay_s(made, SEND, end_s + 1 + stimuli.CSS_LEAD_S)
    if down.delay_s is None or up_s is None:
        return None
    start, length = samples(START_S), samples(end_s - START_S)
    echo = excerpt(sent, start + samples(down.delay_s + up_s), length)
    return echo_loss(excerpt(played, start, length), echo, FULL_RATE, low_hz=low_hz, high_hz=high_hz)


async def measure_echo(bench: Bench, setup: Setup) -> Recordings:
    caller = await Caller.on(bench, setup)
    async for name in at_volumes(bench, setup.read(EchoParameters).also_at_maximum):
        await echo_call(caller, name)
    return caller.recordings


@for_each_call
def evaluate_echo(found: Findings, context: Context, made: Recording) -> None:
    parameters = context.read(EchoParameters)
    if loss := read_echo(made, parameters.high_hz, parameters.low_hz):
        return _add_loss(found, "echo_loss_db", loss)
    found.add("echo_loss_db", None, ONE_WAY_DEAD)


async def measure_stability(bench: Bench, setup: Setup) -> Recordings:
    caller = await Caller.on(bench, setup)
    training, start_s = caller.single_talk(RECEIVE), stimuli.CSS_LEAD_S + START_S
    # The training's own echo must have died away.
    burst_s = start_s + len(training) / FULL_RATE + 1
    downlink = [(start_s, training), (burst_s, _burst(setup, 6, _BURST_DBM0 + DBOV_AT_0_DBM0))]
    signals = {Point.NETWORK_IN: downlink, Point.DEVICE_IN: [(0.0, caller.css())]}
    kept = [Point.NETWORK_OUT, *({Point.DEVICE_OUT} & bench.points)]
    await caller.call("stability", signals, kept, {"burst_s": burst_s}, tail_s=2)
    return caller.recordings


@of_calls("stability")
def evaluate_stability(found: Findings, context: Context, made: Recording) -> None:
    if made.rig.buffer_delay_s is None:
        return found.add("stability_loss_db", None, "the device sent no packets")
    is_deaf = Point.DEVICE_OUT in made.audio and (
        delay_of(made.audio[Point.NETWORK_IN], made.audio[Point.DEVICE_OUT], FULL_RATE) is None
    )
    if is_deaf or css_delay_s(made, SEND) is None:
        # Lying on its surface, a handset or a headset may be too far from the mouth and the ear to prove that it works.
        doubt = "the device was not seen to pass speech in both directions, and a muted one has no echo"
        if context.interface.terminal_kind not in ("handset", "headset"):
            return found.add("stability_loss_db", None, doubt)
        found.caveats.append(doubt)
        found.doubts["stability_loss_db"] = doubt
    start = samples(made.call.marks["burst_s"])
    burst, echo = (made.audio[point][start:] for point in (Point.NETWORK_IN, Point.NETWORK_OUT))
    _add_loss(found, "stability_loss_db", stability_loss(burst, echo, FULL_RATE))


async def measure_sidetone(bench: Bench, setup: Setup) -> Recordings:
    caller = await Caller.on(bench, setup)
    parts = [(0.0, caller.css()), (stimuli.CSS_LEAD_S + _BURST_S, _burst(setup, 11, NOMINAL_DBOV))]
    return {"sidetone": await caller.call("sidetone", {Point.DEVICE_IN: parts}, [Point.DEVICE_OUT])}


@of_calls("sidetone")
def evaluate_sidetone(found: Findings, context: Context, made: Recording) -> None:
    start = samples(stimuli.CSS_LEAD_S + _BURST_S / 2)
    played, heard = (made.audio[point][start:] for point in (Point.DEVICE_IN, Point.DEVICE_OUT))
    delay = sidetone_delay(played, heard, FULL_RATE, has_direct_sound=context.interface.kind == "acoustic")
    found.add("sidetone_delay_ms", delay.delay_ms, delay.reason)
    lags_ms = 1000 * (np.arange(len(delay.envelope)) / FULL_RATE - EARLIEST_LAG_S)
    found.plots.append(Plot("", "Lag, ms", "Envelope of the correlation", lags_ms, delay.envelope))


ECHO_LOSS = Procedure(
    measure_echo,
    evaluate_echo,
    (RECEIVING | SENDING,),
    frozenset({"echo_loss_db"}),
    parameters=EchoParameters,
    sequences=("compressed",),
    conditions=volume_conditions,
)
STABILITY = Procedure(
    measure_stability,
    evaluate_stability,
    (NETWORK | SENDING,),
    frozenset({"stability_loss_db"}),
    parameters=BurstParameters,
    sequences=("single-talk",),
)
SIDETONE_DELAY = Procedure(
    measure_sidetone,
    evaluate_sidetone,
    (frozenset({Point.DEVICE_IN, Point.DEVICE_OUT}),),
    frozenset({"sidetone_delay_ms"}),
    parameters=BurstParameters,
)
