"""Listening quality between two terminals, with the same call's delay and network (TS 103 189 6.1.1, 6.1.4)."""

import numpy as np
from pydantic import Field

from ...analysis.quality.stability import stability_percent
from ...analysis.signal import FloatArray
from ..bench import FULL_RATE, RECEIVING, SENDING, Bench, Point, Recording
from ..directions import DIRECTIONS, RECEIVE, Direction, Way
from ..hands_free.listening import PAIR_S, in_pairs, noise_cost, pair_count, pair_scores, why_no_stability
from ..hands_free.noisy_scores import room_noise
from ..procedure import HEARS_SPEECH, SHORTENED, Context, Procedure, Recordings, Setup, needs_direction
from ..results import Findings, Plot
from ..scoring import as_heard, score_each
from ..terminal.calls import START_S, Caller, add_missing, at_level, from_call, of_calls
from ..terminal.room import room_microphone
from .delay import add_delays_over_time
from .network import NETWORK_VALUES, NetworkParameters, add_logged
from .stand_ins import OWN_NETWORK, withhold_pass

BAND_LIMITED_REFERENCE = "the scorer's reference is limited to the codec's band, since the run holds no other"


class Parameters(NetworkParameters):
    direction: Way = "receive"
    repeats: int = Field(default=2, ge=2, le=200)
    """Of the four samples."""
    is_of_network: bool = False
    """Whether the network's figures are what the test is for."""


def samples_in_turn(
    caller: Caller, direction: Direction, repeats: int, first: int = 0
) -> list[tuple[float, np.ndarray]]:
    count = pair_count(caller.setup)
    caller.caveats += [SHORTENED] * caller.setup.is_shortened
    speech = caller.sentences(direction, first, 2 * count)
    if caller.setup.signals.averaged:
        speech = at_level(speech, caller.gain_db(direction))
    return [(START_S + turn * len(speech) / FULL_RATE, speech) for turn in range(repeats)]


def pairs_of(made: Recording, direction: Direction, heard: FloatArray) -> list[tuple[FloatArray, FloatArray]]:
    starts_s = START_S + PAIR_S * np.arange(made.call.marks["pairs"] * made.call.marks["repeats"])
    return in_pairs(made.audio[direction.played], heard, starts_s)


def clean_speech(caller: Caller) -> list[tuple[float, FloatArray]]:
    """What to store as `Point.CLEAN`: the sentences with no band limit, as far as `samples_in_turn` may reach."""
    known = caller.setup.clean_sentences
    return [(0.0, np.concatenate([known[index % len(known)] for index in range(2 * pair_count(caller.setup) + 2)]))]


def scores_of(
    found: Findings, made: Recording, pairs: list[tuple[FloatArray, FloatArray]], context: Context, first: int = 0
) -> tuple[list[float | None], str | None]:
    """A scorer that is told the band gets a fullband reference. `first` is that of `samples_in_turn`."""
    if not context.scorer.takes_fullband:
        return pair_scores(pairs, context)
    if Point.CLEAN not in made.audio:
        found.caveats.append(BAND_LIMITED_REFERENCE)
        return pair_scores(pairs, context)
    starts_s = first * PAIR_S / 2 + PAIR_S * (np.arange(len(pairs)) % made.call.marks["pairs"])
    references = (from_call(made, Point.CLEAN, start_s, PAIR_S) for start_s in starts_s)
    scores, failures = score_each(
        zip(references, (heard for _, heard in pairs), strict=True), FULL_RATE, context.scorer
    )
    return scores, f"no score for {failures[0]}" if failures else None


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    direction, repeats = DIRECTIONS[parameters.direction], 2 if setup.is_shortened else parameters.repeats
    signals = {direction.played: samples_in_turn(caller, direction, repeats), Point.CLEAN: clean_speech(caller)}
    kept = [direction.recorded, *room_microphone(bench)]
    await caller.call("speech", signals, kept, {"pairs": pair_count(setup), "repeats": repeats})
    return caller.recordings


@of_calls("speech")
def evaluate(found: Findings, context: Context, made: Recording) -> None:
    parameters = context.read(Parameters)
    direction = DIRECTIONS[parameters.direction]
    heard = as_heard(made.audio[direction.recorded], FULL_RATE, direction.recorded, context.interface, found)
    pairs = pairs_of(made, direction, heard)
    scores, reason = scores_of(found, made, pairs, context)
    mos = None if reason else float(np.mean(np.array(scores, float)))
    room = room_noise(made, direction, context.interface)
    noise_cost(pairs[0], heard, context, room).add_score(found, "mos", mos, reason)
    found.add("pair_scores", scores, reason)
    add_missing(found, made, direction, START_S, PAIR_S / 2, 2 * len(pairs))
    table = np.array(scores, float).reshape(round(made.call.marks["repeats"]), -1)
    reason = reason or why_no_stability(pairs)
    # One sample scores higher than another on any connection, which is no instability.
    steadiness = None if reason else stability_percent((table - table.mean(axis=0)).ravel().tolist())
    found.add("stability_percent", steadiness, reason)
    found.plots.append(Plot("", "Time, s", "Quality", PAIR_S * (0.5 + np.arange(table.size)), table.ravel()))
    starts_s = START_S + PAIR_S / 2 * np.arange(2 * table.size)
    add_delays_over_time(found, made, context.interface, direction, starts_s, PAIR_S / 2)
    log = made.packets if direction is RECEIVE else made.uplink_packets
    if log is not None:
        add_logged(found, log, START_S + PAIR_S * table.size, parameters)
        withhold_pass(found, NETWORK_VALUES, OWN_NETWORK)
    if parameters.is_of_network:
        found.caveats.append(OWN_NETWORK)


CALL_QUALITY = Procedure(
    measure,
    evaluate,
    (RECEIVING, SENDING),
    NETWORK_VALUES | {"mos", "stability_percent", "end_to_end_delay_ms", "delay_range_ms"},
    parameters=Parameters,
    needs_pair=True,
    takes_clean_sentences=True,
    averages_both_ways=True,
    why_unfit=needs_direction(Parameters),
    guarded_values=HEARS_SPEECH,
)
