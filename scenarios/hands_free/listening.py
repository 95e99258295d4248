"""Listening quality in single talk, and its stability (P.1100 11.5, 11.6 and 12.5, with Appendix I)."""

from collections.abc import Iterable

import numpy as np
from pydantic import Field

from ...analysis.quality.stability import stability_percent
from ...analysis.response import delay_of
from ...analysis.signal import FloatArray, excerpt, resample_steeply
from ..bench import FULL_RATE, RECEIVING, SENDING, Bench, Recording
from ..directions import DIRECTIONS, Way
from ..procedure import HEARS_SPEECH, SHORTENED, Context, Procedure, Recordings, Setup, Table, needs_direction
from ..results import Findings, Plot
from ..scoring import as_heard, score_each
from ..terminal.ambient import UNEVEN_MOUTH
from ..terminal.calls import NOT_HEARD, START_S, Caller, add_missing, of_calls, samples
from ..terminal.room import room_microphone
from .noisy_scores import NoiseCost, call_end, room_noise

PAIR_S, PAIRS = 8.0, 4

_EVERY_S = 20.0


class Parameters(Table):
    direction: Way = "send"
    measurements: int = Field(default=1, ge=1, le=100)
    """With more than one, two pairs are played every 20 s."""
    nominal_mos: float = 0
    """Below it, stability is not judged."""

    def gives(self) -> set[str]:
        return {"mos", "stability_percent"} if self.measurements > 1 else {"mos"}


def pair_count(setup: Setup) -> int:
    return min(max(setup.sentence_count // 2, 1), PAIRS)


def pair_scores(
    pairs: Iterable[tuple[FloatArray, FloatArray]], context: Context
) -> tuple[list[float | None], str | None]:
    """At the codec's rate, so that the band is the context of the score. With the reason if one is missing."""
    rate = context.codec.sample_rate
    at_rate = (
        (resample_steeply(clean, FULL_RATE, rate), resample_steeply(heard, FULL_RATE, rate)) for clean, heard in pairs
    )
    scores, failures = score_each(at_rate, rate, context.scorer)
    return scores, f"no score for {failures[0]}" if failures else None


def in_pairs(clean: FloatArray, heard: FloatArray, starts_s: Iterable[float]) -> list[tuple[FloatArray, FloatArray]]:
    """Each lined up by its own delay. A pair that is not found is scored where it should be."""
    pairs, delay_s = [], 0.0
    for start in map(samples, starts_s):
        pair = excerpt(clean, start, samples(PAIR_S))
        delay_s = delay_of(pair, excerpt(heard, start, samples(PAIR_S + 2)), FULL_RATE) or delay_s
        pairs.append((pair, excerpt(heard, start + samples(delay_s), len(pair))))
    return pairs


def why_no_stability(pairs: Iterable[tuple[FloatArray, FloatArray]]) -> str | None:
    """A device that is dead scores the same each time."""
    return None if any(delay_of(*pair, FULL_RATE) is not None for pair in pairs) else NOT_HEARD


def add_mean(found: Findings, name: str, scores: list[float | None], reason: str | None) -> float | None:
    mean = None if reason else float(np.mean(np.array(scores, float)))
    found.add(name, mean, reason)
    return mean


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    direction, count = DIRECTIONS[parameters.direction], pair_count(setup)
    repeats = min(parameters.measurements, max(setup.sentence_count // 2, 2) if setup.is_shortened else 100)
    caller.caveats += [SHORTENED] * setup.is_shortened
    count = min(count, 2) if repeats > 1 else count
    parts = [(START_S + index * _EVERY_S, caller.sentences(direction, 0, 2 * count)) for index in range(repeats)]
    kept = [direction.recorded, *room_microphone(bench)]
    await caller.call("speech", {direction.played: parts}, kept, {"pairs": count, "repeats": repeats})
    return caller.recordings


def noise_cost(
    pair: tuple[FloatArray, FloatArray], recording: FloatArray, context: Context, room: FloatArray | None = None
) -> NoiseCost:
    """`pair` is the clean speech and its stretch of the `recording`, and `room` comes from `room_noise`."""
    if context.interface.kind != "acoustic":
        return NoiseCost()
    rate = context.codec.sample_rate
    clean, heard, quiet = (resample_steeply(each, FULL_RATE, rate) for each in (*pair, call_end(recording, FULL_RATE)))
    room = None if room is None else resample_steeply(room, FULL_RATE, rate)
    return NoiseCost.of(clean, heard, quiet, room, rate, context.scorer)


@of_calls("speech")
def evaluate(found: Findings, context: Context, made: Recording) -> None:
    parameters, (count, repeats) = (
        context.read(Parameters),
        (round(made.call.marks[name]) for name in ("pairs", "repeats")),
    )
    direction = DIRECTIONS[parameters.direction]
    starts_s = [START_S + repeat * _EVERY_S + pair * PAIR_S for repeat in range(repeats) for pair in range(count)]
    if parameters.direction == "send" and not context.interface.has_mouth_equaliser:
        found.caveats.append(UNEVEN_MOUTH)
    heard = as_heard(made.audio[direction.recorded], FULL_RATE, direction.recorded, context.interface, found)
    pairs = in_pairs(made.audio[direction.played], heard, starts_s)
    scores, reason = pair_scores(pairs, context)
    mos = None if reason else float(np.mean(np.array(scores, float)))
    cost = noise_cost(pairs[0], heard, context, room_noise(made, direction, context.interface))
    cost.add_score(found, "mos", mos, reason)
    found.add("pair_scores", scores, reason)
    if cost.hides_the_score and not reason:
        found.notes.append("The scores of the pairs include the room's noise.")
        found.caveats += ["the room's noise could hide a change of quality"] * (repeats > 1)
    for repeat in range(repeats):
        add_missing(found, made, direction, START_S + repeat * _EVERY_S, PAIR_S / 2, 2 * count)
    if repeats > 1:
        over_time = np.array(scores, float).reshape(repeats, count).mean(axis=1)
        if mos is not None and mos < parameters.nominal_mos:
            found.notes.append(f"Stability is judged only from a score of {parameters.nominal_mos:g}.")
            found.doubts["stability_percent"] = f"the score is under {parameters.nominal_mos:g}"
            found.inapplicable.add("stability_percent")
        reason = reason or why_no_stability(pairs)
        found.add("stability_percent", None if reason else stability_percent(over_time.tolist()), reason)
        found.plots.append(Plot("", "Time, s", "Quality", _EVERY_S * np.arange(repeats), over_time))


LISTENING = Procedure(
    measure,
    evaluate,
    (RECEIVING, SENDING),
    frozenset({"mos", "stability_percent"}),
    parameters=Parameters,
    why_unfit=needs_direction(Parameters),
    gives=Parameters.gives,
    guarded_values=HEARS_SPEECH,
)
