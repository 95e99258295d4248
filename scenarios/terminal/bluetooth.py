"""Whether a phone leaves noise and echo to a Bluetooth headset that says it treats them (TS 26.132 Annex G)."""

import numpy as np
from pydantic import Field

from ...analysis.curves import to_db, weighting_db
from ...analysis.level import level_over_time
from ...analysis.response import delay_of
from ...analysis.signal import FloatArray, apply_gains, band_limit, excerpt
from ...analysis.stand_ins import shaped_noise
from .. import stimuli
from ..bench import FULL_RATE, RECEIVING, SENDING, Bench, Point, Recording
from ..directions import SEND, Way
from ..procedure import Context, Procedure, Recordings, Setup, Table
from ..results import Findings, Plot
from . import sensitivity
from .ambient import Noise, looped_noise
from .calls import ONE_WAY_DEAD, Caller, at_level, css_delay_s, of_calls, samples
from .echo import echo_call, read_echo

_NOISE_START_S, _NOISE_S, _TIME_CONSTANT_S, _STEP_S = stimuli.CSS_LEAD_S + 1, 20.0, 0.25, 0.05
_ATTENUATIONS = ("attenuation_range_db", "attenuation_deviation_db")


class Parameters(Table):
    rating_hz: tuple[float, float] = (100, 8000)
    noise_hz: tuple[float, float] = (100, 7000)
    echo_high_hz: float = 6700
    echo_dbm0: float = Field(default=-10, ge=-40, le=-10)
    noise: Noise | None = None
    """In place of pink noise, with its levels A-weighted (P.1100 12.4). Its own level is not used."""


def _junction_rating(made: Recording, way: Way, context: Context, found: Findings) -> float | None:
    return sensitivity.add_junction_rating(found, made, way, context.interface, context.read(Parameters).rating_hz)


async def measure_noise(bench: Bench, setup: Setup) -> Recordings:
    caller = await Caller.on(bench, setup)
    await sensitivity.speech_call(caller, "send", "send")
    parameters = setup.read(Parameters)
    if parameters.noise:
        noise = band_limit(looped_noise(caller, parameters.noise, samples(_NOISE_S)), FULL_RATE, *parameters.noise_hz)
    else:
        noise = shaped_noise(samples(_NOISE_S), FULL_RATE, -3.01, parameters.noise_hz, 0)
    noise = at_level(noise, caller.gain_db(SEND))
    await caller.call("noise", {Point.DEVICE_IN: [(0.0, caller.css()), (_NOISE_START_S, noise)]}, [Point.NETWORK_OUT])
    return caller.recordings


@of_calls("send", "noise")
def evaluate_noise(found: Findings, context: Context, speech: Recording, noise: Recording) -> None:
    played, sent = noise.audio[Point.DEVICE_IN], noise.audio[Point.NETWORK_OUT]
    delay_s = css_delay_s(noise, SEND)
    if (rating_db := _junction_rating(speech, "send", context, found)) is None or delay_s is None:
        for name in _ATTENUATIONS:
            found.add(name, None, "the test signal did not come through")
        return

    def weighted(signal: FloatArray) -> FloatArray:
        return apply_gains(signal, FULL_RATE, lambda hz: 10 ** (weighting_db("A", hz) / 20))

    if context.read(Parameters).noise:
        played, sent = weighted(played), weighted(sent)
    before, after = (
        to_db(
            level_over_time(
                excerpt(signal, samples(start_s), samples(_NOISE_S)), FULL_RATE, _TIME_CONSTANT_S, samples(_STEP_S)
            )
        )
        for signal, start_s in ((played, _NOISE_START_S), (sent, _NOISE_START_S + delay_s))
    )
    times_s = _STEP_S * np.arange(1, len(before) + 1)
    settled = times_s >= _TIME_CONSTANT_S
    attenuation_db = (before - after - rating_db)[settled]
    # With 0 dB, or a noise reduction that acts at once would show no range.
    found.add("attenuation_range_db", np.ptp([0, *attenuation_db]))
    found.add("attenuation_deviation_db", np.abs(attenuation_db).max())
    found.plots.append(Plot("", "Time, s", "Attenuation beyond the SJLR, dB", times_s[settled], attenuation_db))


async def measure_echo(bench: Bench, setup: Setup) -> Recordings:
    caller = await Caller.on(bench, setup)
    for way in ("send", "receive"):
        await sensitivity.speech_call(caller, way, way)
    await echo_call(caller, level_dbm0=setup.read(Parameters).echo_dbm0)
    return caller.recordings


@of_calls("send", "receive", "echo")
def evaluate_echo(found: Findings, context: Context, send: Recording, receive: Recording, echo: Recording) -> None:
    send_db, receive_db = (
        _junction_rating(send, "send", context, found),
        _junction_rating(receive, "receive", context, found),
    )
    loss = read_echo(echo, context.read(Parameters).echo_high_hz)
    if not loss or loss.loss_db is None or send_db is None or receive_db is None:
        return found.add("corrected_echo_loss_db", None, ONE_WAY_DEAD)
    found.add("corrected_echo_loss_db", loss.loss_db - send_db - receive_db)
    if delay_of(echo.audio[Point.NETWORK_IN], echo.audio[Point.NETWORK_OUT], FULL_RATE) is None:
        found.doubts["corrected_echo_loss_db"] = "what came back is noise, and not the echo of the speech"


NOISE_TRANSPARENCY = Procedure(
    measure_noise,
    evaluate_noise,
    (SENDING,),
    frozenset(_ATTENUATIONS),
    parameters=Parameters,
    sequences=("single-talk",),
    noises=lambda parameters: [parameters.noise.name] if parameters.noise else [],
)
ECHO_TRANSPARENCY = Procedure(
    measure_echo,
    evaluate_echo,
    (RECEIVING | SENDING,),
    frozenset({"corrected_echo_loss_db"}),
    parameters=Parameters,
    sequences=("single-talk", "compressed"),
)
