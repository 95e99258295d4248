"""Echo control characteristics (TS 26.132 8.11)."""

import numpy as np

from ...analysis import SignalError, echo_control
from ...analysis.double_talk import CATEGORIES, SEGMENTS_S, share_by_chance
from ...analysis.response import delay_of
from ...analysis.signal import FloatArray, apply_gains, excerpt
from ..bench import FULL_RATE, RECEIVING, SENDING, Bench, Point, Recording
from ..directions import RECEIVE, SEND
from ..procedure import Context, Procedure, Recordings, Setup
from ..results import Findings, Plot
from .calls import ONE_WAY_DEAD, Caller, css_delay_s, of_calls, samples
from .heard_speech import QUIET_S

_CONDITIONING_S, _LENGTH_S = 23.5, SEGMENTS_S[-1][1]
_HIGH_PASS_HZ = 100
_MOST_BY_CHANCE, _SETTLE_S = 0.02, 0.4


async def measure(bench: Bench, setup: Setup) -> Recordings:
    caller = await Caller.on(bench, setup)
    # The mouth waits for the far end's speech to reach the ear.
    delay_s = await caller.receive_delay_s()
    far = [(0.0, caller.speech("female-long", RECEIVE)), (_CONDITIONING_S, caller.speech("single-talk", RECEIVE))]
    near = [
        (delay_s, caller.speech("male-long", SEND)),
        (delay_s + _CONDITIONING_S, caller.speech("double-talk", SEND)),
    ]
    for name, downlink in (("double-talk", far), ("near-end", far[:1])):
        await caller.call(
            name, {Point.NETWORK_IN: downlink, Point.DEVICE_IN: near}, [Point.NETWORK_OUT], {"delay_s": delay_s}
        )
    return caller.recordings


def _high_passed(signal: FloatArray) -> FloatArray:
    """The filter of the fourth order that 8.11.2 allows, since a room's rumble would count as echo."""
    return apply_gains(signal, FULL_RATE, lambda hz: (1 + (_HIGH_PASS_HZ / np.maximum(hz, 1)) ** 8) ** -0.5)


@of_calls("delay", "double-talk", "near-end")
def evaluate(found: Findings, context: Context, first: Recording, both: Recording, near: Recording) -> None:
    start, length = samples(_CONDITIONING_S + both.call.marks["delay_s"]), samples(_LENGTH_S)
    alone = near.audio[Point.NETWORK_OUT]
    send_s = delay_of(excerpt(near.audio[Point.DEVICE_IN], start, length), alone[start:], FULL_RATE)
    if send_s is None or css_delay_s(first) is None:
        return found.add("full_duplex_percent", None, ONE_WAY_DEAD)
    first_sent, quiet = start + samples(send_s), slice(-samples(QUIET_S), None)
    sent = [
        excerpt(made.audio[Point.NETWORK_OUT], first_sent, length + samples(_SETTLE_S + QUIET_S))
        for made in (both, near)
    ]
    if context.interface.kind == "acoustic":
        sent = [_high_passed(signal) for signal in sent]
        found.settings["high-pass"] = f"{_HIGH_PASS_HZ} Hz"
    if (chance := share_by_chance(sent[0][quiet], sent[1][quiet], FULL_RATE)) > _MOST_BY_CHANCE:
        found.caveats.append(f"noise alone puts about {100 * chance:.0f} % of the frames of single talk outside A1")
    far = excerpt(both.audio[Point.NETWORK_IN], samples(_CONDITIONING_S), length)
    try:
        segments = echo_control(sent[0], sent[1], far, FULL_RATE)
    except SignalError:
        return found.add("full_duplex_percent", None, "the near end's speech is missing from a segment")
    no_frames, share = "no frame is of this kind", segments[1].double_talk.shares["A1"]
    found.add("full_duplex_percent", None if share is None else 100 * share, no_frames)
    for number, segment in enumerate(segments, 1):
        for name, situation in (("double_talk", segment.double_talk), ("single_talk", segment.single_talk)):
            percents = 100 * np.array(list(situation.shares.values()), float)
            found.add_array(f"{name}_{number}_percent", percents, no_frames)
            found.add(f"{name}_{number}_levels_db", [situation.mean_level_db[category] for category in CATEGORIES])
            title = f"Segment {number}, {name.replace('_', ' ')}, %"
            found.plots.append(
                Plot("", "Category", title, np.arange(len(percents), dtype=float), percents, labels=CATEGORIES)
            )


DOUBLE_TALK = Procedure(
    measure,
    evaluate,
    (RECEIVING | SENDING,),
    frozenset({"full_duplex_percent"}),
    sequences=("female-long", "male-long", "single-talk", "double-talk"),
)
