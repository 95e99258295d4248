"""Attenuation in double talk, by CSS that overlap (TS 103 189 6.1.2.1.2.5)."""

import numpy as np

from ...analysis.css import SHORT_BURST_S, repeated, short_burst
from ...analysis.curves import to_db
from ...analysis.delay import find_delay
from ...analysis.level import level_over_time
from ...analysis.signal import FloatArray
from ..bench import FULL_RATE, Bench, Point, Purpose
from ..directions import DIRECTIONS, RECEIVE, SEND, Direction, Way
from ..hands_free.duplex import add_loss, of_call_pairs
from ..hands_free.probes import BOTH_WAYS, Probed, probed_call
from ..procedure import Context, Procedure, Recordings, Setup, Table
from ..results import Findings, Plot
from ..terminal.calls import BURST_OVER_MEAN_DB, START_S, Caller, samples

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


def _levels_db(call: Probed, direction: Direction) -> FloatArray:
    """Over one period: the median of the bursts after the first, each lined up by its own delay."""
    levels = []
    for start_s in call.made.call.marks["start_s"] + _PERIOD_S * np.arange(1, _BURSTS):
        around = start_s - _PERIOD_S, 3 * _PERIOD_S
        played, heard = call.played(direction, *around), call.heard(direction, *around)
        late_s = find_delay(played, heard, FULL_RATE, _PERIOD_S, SHORT_BURST_S, (-_SLACK_S, _SLACK_S)).delay_s or 0
        metered = level_over_time(
            call.heard(direction, around[0] + late_s, 2 * _PERIOD_S), FULL_RATE, _METER_S, samples(_STEP_S)
        )
        levels.append(metered[round(_PERIOD_S / _STEP_S) :])
    return to_db(np.median(levels, axis=0))


def _add_attenuation(found: Findings, context: Context, alone: Probed, both: Probed) -> None:
    direction = DIRECTIONS[context.read(Parameters).direction]
    single_db, double_db = (_levels_db(call, direction) for call in (alone, both))
    losses_db = (single_db - double_db)[_JUDGED]
    add_loss(
        found, direction, losses_db.max(), float(np.median(double_db[_JUDGED]) - np.median(double_db[_OTHER_ALONE]))
    )
    times_ms = 1000 * _STEP_S * np.arange(_JUDGED.start, _JUDGED.stop)
    found.plots.append(Plot("", "Time in the burst, ms", "Loss in double talk, dB", times_ms, losses_db))


OVERLAP = Procedure(
    measure,
    of_call_pairs("double_talk_loss_db", _add_attenuation),
    BOTH_WAYS,
    frozenset({"double_talk_loss_db", "duplex_category"}),
    parameters=Parameters,
    suits_pairs=True,
)
