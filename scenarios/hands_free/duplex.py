"""Attenuation in double talk, and the categories of P.340 (ES 202 740 8.5.1 and 8.5.2, P.1100 11.12.1 and 11.12.2)."""

from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any, Literal

import numpy as np

from ...analysis.switching import METER_STEP_S, metered_db, utterances
from ...profiles.profile import REFERENCE
from ..bench import FULL_RATE, Bench, Point, Purpose
from ..directions import DIRECTIONS, RECEIVE, SEND, Direction, Way
from ..procedure import Context, Procedure, Recordings, Setup, Table, calls_for
from ..results import Findings, Plot, Result
from ..terminal.calls import MAXIMUM_VOLUME, ONE_WAY_DEAD, START_S, Caller, finished
from .probes import BOTH_WAYS, Probed, probed_call

CATEGORIES = {1: "1", 2.1: "2a", 2.2: "2b", 2.3: "2c", 3: "3"}
MOST_LOSS_DB = {"send": (3, 6, 9, 12), "receive": (3, 5, 8, 10)}

_SENTENCES_FROM_S, _PERCENTILE = 20.0, 80
_RAISED_DB = {"send+6dB": 6, "receive+6dB": -6}
_OWN_STATISTIC = "an 80th percentile stands in for P.502's analysis"


def category(met: Sequence[bool]) -> float:
    """The best whose bound is met."""
    return float(list(CATEGORIES)[[*met, True].index(True)])


def add_loss(found: Findings, direction: Direction, loss_db: float, over_other_db: float) -> None:
    """`over_other_db` is how far this talker stands above the other in the recording."""
    met = [loss_db <= most for most in MOST_LOSS_DB[direction.name]]
    is_masked = over_other_db < 6 and any(met)
    reason = "the other talker is nearly as loud in this recording, and would hide a loss"
    found.add("double_talk_loss_db", None if is_masked else max(loss_db, 0.0), reason)
    found.add("duplex_category", None if is_masked else category(met), reason)


def combined_conditions(parameters: Any) -> list[str]:
    """The `conditions` of a procedure that has the parameter `combinations`."""
    return [REFERENCE, *_RAISED_DB, MAXIMUM_VOLUME] if parameters.combinations else [REFERENCE]


async def combinations(bench: Bench, is_wanted: bool) -> AsyncIterator[tuple[str, float]]:
    """Each condition, with the dB by which sending is raised and receiving lowered."""
    yield REFERENCE, 0
    if is_wanted:
        for condition, raised_db in _RAISED_DB.items():
            yield condition, raised_db
        if "volume" in bench.controls:
            await bench.act("volume", {"level": "maximum"})
            yield MAXIMUM_VOLUME, 0


def of_call_pairs(
    name: str, add_values: Callable[[Findings, Context, Probed, Probed], None]
) -> Callable[[Recordings, Context], list[Result]]:
    """Makes `evaluate` for conditions that each have a call `alone-…`, and then one `both-…` with double talk."""

    def evaluate(recordings: Recordings, context: Context) -> list[Result]:
        results = []
        for condition in (made.call.condition for made in calls_for(Purpose.MEASUREMENT, recordings)):
            found, calls = Findings(), [recordings[f"{kind}-{condition}"] for kind in ("alone", "both")]
            alone, both = map(Probed.of, calls)
            if alone and both:
                add_values(found, context, alone, both)
            else:
                found.add(name, None, ONE_WAY_DEAD)
                found.add("duplex_category", None, ONE_WAY_DEAD)
            found.settings |= {"volume": "maximum"} if condition == MAXIMUM_VOLUME else {}
            results.append(finished(found, calls, recordings, context, condition))
        return results

    return evaluate


class Parameters(Table):
    direction: Way = "send"
    worst_of: Literal["utterance", "sequence"] = "utterance"
    """Each word and sentence, or all the words and all the sentences."""
    combinations: bool = False


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    own, delay_s = DIRECTIONS[parameters.direction], await caller.receive_delay_s()
    other = own.opposite
    async for condition, raised_db in combinations(bench, parameters.combinations):
        gains_db = {SEND: raised_db, RECEIVE: -raised_db}
        training = caller.single_talk(RECEIVE, gains_db[RECEIVE])
        start_s = 2 * START_S + len(training) / FULL_RATE
        starts_s = {RECEIVE: start_s, SEND: start_s + delay_s}
        signals = {Point.NETWORK_IN: [(START_S, training)], Point.DEVICE_IN: []}
        turns = ("alone", Purpose.BASELINE, own, "double-talk"), ("both", Purpose.MEASUREMENT, other, "single-talk")
        for kind, purpose, direction, sequence in turns:
            signals[direction.played].append(
                (starts_s[direction], speech := caller.speech(sequence, direction, gains_db[direction]))
            )
            marks = {"start_s": starts_s[own], "length_s": len(speech) / FULL_RATE}
            await probed_call(caller, f"{kind}-{condition}", signals, marks, purpose=purpose)
    return caller.recordings


def _add_attenuation(found: Findings, context: Context, alone: Probed, both: Probed) -> None:
    parameters, marks = context.read(Parameters), alone.made.call.marks
    direction, span = DIRECTIONS[parameters.direction], (marks["start_s"], marks["length_s"])
    single_db, double_db = (metered_db(call.heard(direction, *span), FULL_RATE) for call in (alone, both))
    spoken = utterances(alone.played(direction, *span), FULL_RATE)
    active = np.concatenate(spoken)
    if parameters.worst_of == "sequence":
        is_word = active * METER_STEP_S < _SENTENCES_FROM_S
        spoken = [active[is_word], active[~is_word]]
    losses_db = [float(np.percentile((single_db - double_db)[steps], _PERCENTILE)) for steps in spoken if steps.size]
    # While only the other end talks, all that is recorded is its echo, or its sound at the ear.
    leak_db = (
        np.percentile(double_db[single_db < np.median(single_db[active]) - 30], 75)
        if np.ptp(single_db) > 40
        else -np.inf
    )
    add_loss(found, direction, max(losses_db), float(np.median(double_db[active]) - leak_db))
    found.add("utterance_losses_db", [*losses_db])
    found.caveats.append(_OWN_STATISTIC)
    curve = np.full(len(single_db), np.nan)
    curve[active] = (single_db - double_db)[active]
    found.plots.append(
        Plot("", "Time, s", "Loss in double talk, dB", METER_STEP_S * np.arange(len(curve))[::4], curve[::4])
    )


DUPLEX = Procedure(
    measure,
    of_call_pairs("double_talk_loss_db", _add_attenuation),
    BOTH_WAYS,
    frozenset({"double_talk_loss_db", "duplex_category"}),
    parameters=Parameters,
    sequences=("single-talk", "double-talk"),
    conditions=combined_conditions,
    suits_pairs=True,
)
