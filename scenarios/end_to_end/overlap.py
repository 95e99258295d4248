"""Attenuation in double talk, by CSS that overlap (TS 103 189 6.1.2.1.2.5)."""

import numpy as np

from ...analysis.css import SHORT_BURST_S, repeated, short_burst
from ...analysis.delay import find_delay
from ...analysis.level import level_over_time
from ...analysis.signal import FloatArray
from ..bench import FULL_RATE, Bench, Point, Purpose
from ..directions import DIRECTIONS, RECEIVE, SEND, Way
from ..hands_free.duplex import add_bracketed_loss, of_call_pairs
from ..hands_free.pathway import Pathway
from ..hands_free.probes import BOTH_WAYS, Probed, probed_call
from ..procedure import Context, Procedure, Recordings, Setup, Table
from ..results import Findings, Plot
from ..terminal.calls import BURST_OVER_MEAN_DB, START_S, Caller

_BURSTS, _TRAINING_BURSTS, _PERIOD_S, _METER_S, _STEP_S, _SLACK_S = 12, 30, 0.4, 0.005, 0.001, 0.06
# From the meter's settling to the end of the other's pause, and a moment at which only the other talks.
_JUDGED, _OTHER_ALONE = slice(5, 195), slice(320, 380)


class Parameters(Table):
    direction: Way = "send"


async def measure(bench: Bench, setup: Setup) -> Recordings:
    caller, own = await Caller.on(bench, setup), DIRECTIONS[setup.read(Parameters).direction]
    training, other = caller.bursts(RECEIVE, _TRAINING_BURSTS), own.opposite
    start_s = 2 * START_S + len(training) / FULL_RATE
    # The two meet at this terminal, each beginning in the other's last 49 ms.
    starts_s = {RECEIVE: start_s, SEND: start_s + await caller.receive_delay_s()}
    starts_s[own] += _PERIOD_S / 2
    signals = {Point.NETWORK_IN: [(START_S, training)], Point.DEVICE_IN: []}
    for number, (kind, direction) in enumerate((("alone", own), ("both", other)), 1):
        burst = caller.shaped(short_burst(FULL_RATE, number), direction, BURST_OVER_MEAN_DB)
        bursts = repeated(burst, FULL_RATE, _BURSTS + (direction is other), _PERIOD_S)
        signals[direction.played].append((starts_s[direction], bursts))
        purpose = Purpose.BASELINE if kind == "alone" else Purpose.MEASUREMENT
        await probed_call(caller, f"{kind}-reference", signals, {"start_s": starts_s[own]}, purpose=purpose)
    return caller.recordings


def _metered(signal: FloatArray, sample_rate: int) -> FloatArray:
    return level_over_time(signal, sample_rate, _METER_S, round(_STEP_S * sample_rate))


def _powers(way: Pathway, first_s: float) -> FloatArray:
    """Over one period: the median of the bursts after the first, each lined up by its own delay."""
    powers = []
    for start_s in first_s + _PERIOD_S * np.arange(1, _BURSTS):
        around = start_s - _PERIOD_S, 3 * _PERIOD_S
        played, heard = way.played(*around), way.heard(*around)
        late_s = find_delay(played, heard, FULL_RATE, _PERIOD_S, SHORT_BURST_S, (-_SLACK_S, _SLACK_S)).delay_s or 0
        powers.append(_metered(way.heard(around[0] + late_s, 2 * _PERIOD_S), FULL_RATE)[round(_PERIOD_S / _STEP_S) :])
    return np.median(powers, axis=0)


def _add_attenuation(found: Findings, context: Context, alone: Probed, both: Probed) -> None:
    direction = DIRECTIONS[context.read(Parameters).direction]
    single_way, double_way = (Pathway.of(call, direction, context, found) for call in (alone, both))
    single, double = (_powers(way, alone.made.call.marks["start_s"]) for way in (single_way, double_way))
    # The other talker's echo, or their own sound at the ear, would fill in a loss as noise does.
    floor = double_way.floor(_metered).with_leak(float(np.median((double - single)[_OTHER_ALONE])))
    losses_db = (single_way.floor(_metered).levels_db(single) - floor.levels_db(double))[_JUDGED]
    add_bracketed_loss(found, direction, losses_db.reduced(np.max))
    times_ms = 1000 * _STEP_S * np.arange(_JUDGED.start, _JUDGED.stop)
    found.plots.append(Plot("", "Time in the burst, ms", "Loss in double talk, dB", times_ms, losses_db.likely))


OVERLAP = Procedure(
    measure,
    of_call_pairs("double_talk_loss_db", _add_attenuation),
    BOTH_WAYS,
    frozenset({"double_talk_loss_db", "duplex_category"}),
    parameters=Parameters,
    suits_pairs=True,
)
