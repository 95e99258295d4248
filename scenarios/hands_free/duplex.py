"""Attenuation in double talk, and the categories of P.340 (ES 202 740 8.5.1 and 8.5.2, P.1100 11.12.1 and 11.12.2)."""

from collections.abc import AsyncIterator, Callable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ...analysis.floor import Bracket
from ...analysis.signal import FloatArray
from ...analysis.switching import METER_STEP_S, metered_powers, utterances
from ...profiles.profile import REFERENCE
from ..bench import FULL_RATE, Bench, Point, Purpose
from ..directions import DIRECTIONS, RECEIVE, SEND, Direction, Way
from ..procedure import Context, Procedure, Recordings, Setup, Table, calls_for
from ..results import Findings, Plot, Result
from ..terminal.calls import MAXIMUM_VOLUME, ONE_WAY_DEAD, START_S, Caller, finished
from .pathway import CLEAR_WITHIN_DB, HIDDEN, Pathway, add_bracket
from .probes import BOTH_WAYS, Probed, probed_call

CATEGORIES = {1: "1", 2.1: "2a", 2.2: "2b", 2.3: "2c", 3: "3"}
MOST_LOSS_DB = {"send": (3, 6, 9, 12), "receive": (3, 5, 8, 10)}

_SENTENCES_FROM_S, _PERCENTILE = 20.0, 80
# A bound that lies this little across the edge of a category leaves the category to the value.
_EDGE_DB = 0.25
_RAISED_DB = {"send+6dB": 6, "receive+6dB": -6}
_OWN_STATISTIC = "an 80th percentile stands in for P.502's analysis"


def category(met: Sequence[bool]) -> float:
    """The best whose bound is met."""
    return float(list(CATEGORIES)[[*met, True].index(True)])


def add_bracketed_loss(found: Findings, direction: Direction, loss_db: Bracket) -> None:
    """Adds the loss and its category, or the bounds of each that the noise leaves."""

    def category_of(value_db: FloatArray) -> float:
        return category([bool(value_db <= most) for most in MOST_LOSS_DB[direction.name]])

    add_bracket(found, "double_talk_loss_db", loss_db)
    best = category_of(np.minimum(loss_db.least + _EDGE_DB, loss_db.likely))
    worst = category_of(np.maximum(loss_db.most - _EDGE_DB, loss_db.likely))
    if best == worst:
        found.add("duplex_category", worst)
    else:
        found.add_bounded("duplex_category", HIDDEN, best, worst)


class Combinations(Table):
    """The conditions under which double talk is measured again, after the nominal one."""

    combinations: bool = False
    """One talker 6 dB up and the other 6 dB down, both ways round, and then the maximum volume."""
    also_at_maximum: bool = False
    """The maximum volume without those pairs of levels."""

    def conditions(self) -> list[str]:
        if self.combinations:
            return [REFERENCE, *_RAISED_DB, MAXIMUM_VOLUME]
        return [REFERENCE, MAXIMUM_VOLUME] if self.also_at_maximum else [REFERENCE]

    async def each(self, bench: Bench) -> AsyncIterator[tuple[str, float]]:
        """Each condition, with the dB by which sending is raised and receiving lowered."""
        for condition in self.conditions():
            if condition != MAXIMUM_VOLUME:
                yield condition, _RAISED_DB.get(condition, 0)
            elif "volume" in bench.controls:
                await bench.act("volume", {"level": "maximum"})
                yield condition, 0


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


class Parameters(Combinations):
    direction: Way = "send"
    worst_of: Literal["utterance", "sequence"] = "utterance"
    """Each word and sentence, or all the words and all the sentences."""


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    own, delay_s = DIRECTIONS[parameters.direction], await caller.receive_delay_s()
    other = own.opposite
    async for condition, raised_db in parameters.each(bench):
        gains_db = {SEND: raised_db, RECEIVE: -raised_db}
        training = caller.single_talk(RECEIVE)  # at the nominal level in every condition (P.1100 11.12.1.2)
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


def _losses_db(alone: Pathway, both: Pathway, span: tuple[float, float], active: NDArray[np.intp]) -> Bracket:
    """For each step of the meter."""
    spoken, single, double = (
        metered_powers(part(*span), FULL_RATE) for part in (alone.played, alone.heard, both.heard)
    )
    # While only the other end talks, all that double talk adds is its echo, or its sound at the ear.
    added = (double - single)[spoken < 1e-3 * np.median(spoken[active])]
    floor = both.floor(metered_powers).with_leak(float(np.percentile(added, 75)) if added.size else 0)
    return alone.floor(metered_powers).levels_db(single) - floor.levels_db(double)


def _add_attenuation(found: Findings, context: Context, alone: Probed, both: Probed) -> None:
    parameters, marks = context.read(Parameters), alone.made.call.marks
    direction, span = DIRECTIONS[parameters.direction], (marks["start_s"], marks["length_s"])
    spoken = utterances(alone.played(direction, *span), FULL_RATE)
    active = np.concatenate(spoken)
    if parameters.worst_of == "sequence":
        is_word = active * METER_STEP_S < _SENTENCES_FROM_S
        spoken = [steps for steps in (active[is_word], active[~is_word]) if steps.size]
    single, double = (Pathway.of(call, direction, context, found) for call in (alone, both))
    losses_db = _losses_db(single, double, span, active)
    parts_db = losses_db.reduced(lambda db: [np.percentile(db[steps], _PERCENTILE) for steps in spoken])
    add_bracketed_loss(found, direction, parts_db.reduced(np.max))
    is_clear = parts_db.most - parts_db.least <= CLEAR_WITHIN_DB
    found.add_array("utterance_losses_db", np.where(is_clear, parts_db.likely, np.nan), HIDDEN)
    found.caveats.append(_OWN_STATISTIC)
    curve = np.full(len(losses_db.likely), np.nan)
    curve[active] = losses_db.likely[active]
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
    conditions=Parameters.conditions,
    suits_pairs=True,
)
