"""Echo loss (TS 26.132 8.7), stability loss (8.6) and sidetone delay (8.5.4)."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from ...analysis import echo_loss, sidetone_delay, stability_loss
from ...analysis.css import flat_noise
from ...analysis.curves import to_db
from ...analysis.delay import WINDOW_S, find_delay
from ...analysis.echo import CONVERGENCE_S, EARLIEST_LAG_S, PN_SAMPLES, Loss, burst_period
from ...analysis.level import DBOV_AT_0_DBM0
from ...analysis.response import Response, delay_of, weighted_loss_db
from ...analysis.signal import FloatArray, excerpt
from ...analysis.spectra import spectrum_of
from .. import stimuli
from ..bench import FULL_RATE, NETWORK, NOMINAL_DBOV, RECEIVING, SENDING, Bench, Interface, Point, Recording
from ..directions import RECEIVE, SEND
from ..procedure import Context, Procedure, Recordings, Setup, Table
from ..results import FREQUENCY, Findings, Plot
from .calls import (
    ONE_WAY_DEAD,
    START_S,
    Caller,
    Volumes,
    css_delay_s,
    for_each_call,
    is_seen_alive,
    of_calls,
    samples,
)
from .heard_speech import MOST_NOISE_DB, QUIET_S, RINGING_S, quietest, with_noise_bounds
from .room import ROOM_MAY_COUNT, Room, room_microphone

_BURST_S, _BURST_DBM0 = 0.25, -3.0
# Noise at one line of a spectrum seldom exceeds this many times its RMS.
_NOISE_CREST = 2.5
# Sound takes about half of this from the mouth to the ear, so a later peak has come through the device.
_LONGEST_DIRECT_MS = 1.0
_OWN_NOISE = "The idle noise is a part of what counts as echo, so the echo alone is weaker."


class EchoParameters(Volumes):
    high_hz: float = Field(default=6700, ge=1000, le=16000)
    low_hz: float = Field(default=300, ge=100, le=900)


class BurstParameters(Table):
    range_hz: tuple[float, float] = (100, 8000)


def _burst(setup: Setup, crest_db: float, level_dbov: float) -> FloatArray:
    period = flat_noise(PN_SAMPLES, FULL_RATE, setup.read(BurstParameters).range_hz, crest_db)
    return np.resize(period, samples(_BURST_S)) * 10 ** (level_dbov / 20)


def _add_loss(found: Findings, name: str, loss: Loss, without_room_db: Sequence[float] = ()) -> None:
    """Noise counts as echo. `without_room_db` are limits to what the loss can be in a silent room."""
    most_db = min(without_room_db, default=loss.loss_db or 0.0)
    if loss.loss_db is None or most_db - loss.loss_db <= MOST_NOISE_DB:
        found.add(name, loss.loss_db, loss.reason)
    else:
        found.add_bounded(name, ROOM_MAY_COUNT, loss.loss_db, most_db if most_db < loss.loss_db + 30 else None)
    found.plots.append(Plot(name, FREQUENCY, "Loss, dB", loss.response.frequencies_hz, -loss.response.gains_db))


def _room_noises(made: Recording, interface: Interface, quiet_s: list[float], css_end_s: float) -> list[FloatArray]:
    """Noises that are each at least as strong as what the device sends of the room's. `quiet_s` begin pauses."""
    span = slice(samples(quiet_s[0]), samples(quiet_s[0] + QUIET_S))
    room = Room.in_call(made, SEND, interface, [span], css_end_s, css_delay_s(made, SEND, css_end_s) or 0.0)
    idle = quietest(made.audio[Point.NETWORK_OUT], quiet_s)
    return [idle, *room.at_the_output()] if room and idle is not None else []


async def echo_call(caller: Caller, name: str = "echo", level_dbm0: float = -10) -> Recording:
    """A device that is dead has no echo either, so a CSS at the end shows that it sends."""
    speech = caller.speech("compressed", RECEIVE, level_dbm0 + 16)
    end_s = START_S + len(speech) / FULL_RATE
    signals = {Point.NETWORK_IN: [(START_S, speech)], Point.DEVICE_IN: [(end_s + 1, caller.css())]}
    kept = [Point.DEVICE_OUT, Point.NETWORK_OUT, *room_microphone(caller.bench)]
    return await caller.call(name, signals, kept, {"end_s": end_s})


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
    async for name in setup.read(EchoParameters).each_volume(bench):
        await echo_call(caller, name)
    return caller.recordings


@for_each_call
def evaluate_echo(found: Findings, context: Context, made: Recording) -> None:
    parameters = context.read(EchoParameters)
    if not (loss := read_echo(made, parameters.high_hz, parameters.low_hz)):
        return found.add("echo_loss_db", None, ONE_WAY_DEAD)
    end_s = made.call.marks["end_s"]
    played = made.audio[Point.NETWORK_IN][samples(START_S + CONVERGENCE_S) : samples(end_s)]

    def without_db(noise: FloatArray | None) -> float:
        bounds_db = with_noise_bounds(loss.response, played, noise, 3).bounds_db
        assert bounds_db is not None
        rest = Response(loss.response.frequencies_hz, bounds_db[0])
        return weighted_loss_db(rest, (parameters.low_hz, parameters.high_hz)) or 0.0

    css_end_s = end_s + 1 + stimuli.CSS_LEAD_S
    quiet_s = [START_S - QUIET_S, css_end_s + RINGING_S]
    noises = _room_noises(made, context.interface, quiet_s, css_end_s)
    _add_loss(found, "echo_loss_db", loss, [without_db(noise) for noise in noises])
    is_given = loss.loss_db is not None and "echo_loss_db" not in found.bounds
    if is_given and without_db(quietest(made.audio[Point.NETWORK_OUT], quiet_s)) > (loss.loss_db or 0) + MOST_NOISE_DB:
        found.notes.append(_OWN_NOISE)


async def measure_stability(bench: Bench, setup: Setup) -> Recordings:
    caller = await Caller.on(bench, setup)
    training, start_s = caller.single_talk(RECEIVE), stimuli.CSS_LEAD_S + START_S
    # The training's own echo must have died away.
    burst_s = start_s + len(training) / FULL_RATE + 1
    downlink = [(start_s, training), (burst_s, _burst(setup, 6, _BURST_DBM0 + DBOV_AT_0_DBM0))]
    signals = {Point.NETWORK_IN: downlink, Point.DEVICE_IN: [(0.0, caller.css())]}
    kept = [Point.NETWORK_OUT, *({Point.DEVICE_OUT} & bench.points), *room_microphone(bench)]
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
    loss = stability_loss(burst, echo, FULL_RATE)
    quiet_s = [made.call.marks["burst_s"] + _BURST_S + 1, stimuli.CSS_LEAD_S + START_S - QUIET_S]
    noises = _room_noises(made, context.interface, quiet_s, stimuli.CSS_LEAD_S)
    _add_loss(found, "stability_loss_db", loss, [_stability_without_db(loss, burst, noise) for noise in noises])


def _stability_without_db(loss: Loss, burst: FloatArray, noise: FloatArray) -> float:
    """The most that the least loss can be, since noise adds to each line with any phase."""
    played, heard = (spectrum_of(each, FULL_RATE, PN_SAMPLES, hann=False) for each in (burst_period(burst)[1], noise))
    lines = np.searchsorted(played.frequencies_hz, loss.response.frequencies_hz)
    left = 10 ** (loss.response.gains_db / 20) - _NOISE_CREST * np.sqrt(heard.powers[lines] / played.powers[lines])
    return -float(to_db(max(left.max(), 0) ** 2))


async def measure_sidetone(bench: Bench, setup: Setup) -> Recordings:
    caller = await Caller.on(bench, setup)
    burst_s = stimuli.CSS_LEAD_S + _BURST_S
    parts = [(0.0, caller.css()), (burst_s, _burst(setup, 11, NOMINAL_DBOV))]
    return {"sidetone": await caller.call_with_proof_of_life("sidetone", parts, burst_s + _BURST_S + 1)}


@of_calls("sidetone")
def evaluate_sidetone(found: Findings, context: Context, made: Recording) -> None:
    name, span = (
        "sidetone_delay_ms",
        slice(samples(stimuli.CSS_LEAD_S + _BURST_S / 2), samples(stimuli.CSS_LEAD_S + 1.5)),
    )
    played, heard = (made.audio[point][span] for point in (Point.DEVICE_IN, Point.DEVICE_OUT))
    delay = sidetone_delay(played, heard, FULL_RATE, has_direct_sound=context.interface.kind == "acoustic")
    lags_ms = 1000 * (np.arange(len(delay.envelope)) / FULL_RATE - EARLIEST_LAG_S)
    found.plots.append(Plot("", "Lag, ms", "Envelope of the correlation", lags_ms, delay.envelope))
    if delay.delay_ms is not None:
        return found.add(name, delay.delay_ms)
    only_peak_ms = sidetone_delay(played, heard, FULL_RATE).delay_ms or 0.0
    if only_peak_ms > _LONGEST_DIRECT_MS:
        cause = "the direct sound, from which the delay counts, is too weak to find"
        return found.add_bounded(name, cause, only_peak_ms - _LONGEST_DIRECT_MS, only_peak_ms)
    found.add(name, None, delay.reason)
    if is_seen_alive(made):  # TS 26.131 x.5.2 is only for a sidetone that is strong enough to measure
        found.inapplicable.add(name)


ECHO_LOSS = Procedure(
    measure_echo,
    evaluate_echo,
    (RECEIVING | SENDING,),
    frozenset({"echo_loss_db"}),
    parameters=EchoParameters,
    sequences=("compressed",),
    conditions=EchoParameters.conditions,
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
