"""Echo control characteristics (TS 26.132 8.11)."""

import numpy as np

from ...analysis import SignalError
from ...analysis.double_talk import CATEGORIES, SEGMENTS_S, Frames, framed_segments, loudest_frame_db, share_by_chance
from ...analysis.response import delay_of
from ...analysis.signal import FloatArray, apply_gains, block_powers, excerpt
from ..bench import FULL_RATE, RECEIVING, SENDING, Bench, Point, Recording
from ..directions import RECEIVE, SEND
from ..procedure import Context, Procedure, Recordings, Setup
from ..results import Findings, Plot
from ..stimuli import CSS_LEAD_S
from .calls import ONE_WAY_DEAD, Caller, css_delay_s, of_calls, samples
from .heard_speech import MOST_NOISE_DB, QUIET_S, RINGING_S
from .room import Room, room_microphone

_CONDITIONING_S, _LENGTH_S = 23.5, SEGMENTS_S[-1][1]
_HIGH_PASS_HZ = 100
_SETTLE_S = 0.7
_MOST_IN_DOUBT = 0.02
"""The share of frames whose category may be the noise's doing."""
_NO_FRAMES = "no frame is of this kind"


async def measure(bench: Bench, setup: Setup) -> Recordings:
    caller = await Caller.on(bench, setup)
    # The mouth waits for the far end's speech to reach the ear.
    delay_s = await caller.receive_delay_s()
    far = [(0.0, caller.speech("female-long", RECEIVE)), (_CONDITIONING_S, caller.speech("single-talk", RECEIVE))]
    near = [
        (delay_s, caller.speech("male-long", SEND)),
        (delay_s + _CONDITIONING_S, caller.speech("double-talk", SEND)),
    ]
    for name, downlink, room in (("double-talk", far, []), ("near-end", far[:1], room_microphone(bench))):
        signals = {Point.NETWORK_IN: downlink, Point.DEVICE_IN: near}
        await caller.call(name, signals, [Point.NETWORK_OUT, *room], {"delay_s": delay_s})
    return caller.recordings


def _high_passed(signal: FloatArray) -> FloatArray:
    """The filter of the fourth order that 8.11.2 allows, since a room's rumble would count as echo."""
    return apply_gains(signal, FULL_RATE, lambda hz: (1 + (_HIGH_PASS_HZ / np.maximum(hz, 1)) ** 8) ** -0.5)


def _room_db(near: Recording, context: Context, send_s: float) -> float | None:
    """The most that the room's noise can be in a frame that is sent. None if it is silent, or was not recorded."""
    # The loudest stretch in which the near end talks alone shows the device's gain, and the call ends with a pause.
    alone_s = _CONDITIONING_S + near.call.marks["delay_s"] + RINGING_S
    stretches = block_powers(near.audio[Point.DEVICE_IN][samples(alone_s) :], samples(CSS_LEAD_S))
    loudest_end_s = alone_s + (int(stretches.argmax()) + 1) * CSS_LEAD_S
    end = len(near.audio[Point.NETWORK_OUT])
    room = Room.in_call(near, SEND, context.interface, [slice(end - samples(QUIET_S), end)], loudest_end_s, send_s)
    if room is None or not np.any(room.pieces):
        return None
    return loudest_frame_db(_high_passed(room.at_the_output()[0]), FULL_RATE)


def _why_in_doubt(share: float) -> str:
    return f"the room's own noise may have put up to {100 * share:.0f} % of the frames in another category"


def _add_full_duplex(found: Findings, frames: Frames, room_db: float | None) -> None:
    share = frames.classified().shares["A1"]
    in_doubt = 0.0 if room_db is None else frames.moved_by(room_db)[0]
    if share is None or in_doubt <= _MOST_IN_DOUBT:
        return found.add("full_duplex_percent", None if share is None else 100 * share, _NO_FRAMES)
    least, most = max(share - in_doubt, 0), min(share + in_doubt, 1)
    found.add_bounded("full_duplex_percent", _why_in_doubt(in_doubt), 100 * least, 100 * most)


def _add_situation(found: Findings, talk: str, number: int, frames: Frames, room_db: float | None) -> None:
    situation = frames.classified()
    in_doubt, moved_db = (0.0, 0.0) if room_db is None else frames.moved_by(room_db)
    percents = 100 * np.array(list(situation.shares.values()), float)
    levels_db = np.array(list(situation.mean_level_db.values()))
    title, unknown = f"Segment {number}, {talk.replace('_', ' ')}, %", np.full(len(CATEGORIES), np.nan)
    if in_doubt > _MOST_IN_DOUBT:
        for name in ("percent", "levels_db"):
            found.add_array(f"{talk}_{number}_{name}", unknown, _why_in_doubt(in_doubt))
        title += ", with the room's noise"
    else:
        found.add_array(f"{talk}_{number}_percent", percents, _NO_FRAMES)
        reason = f"the room's own noise may have moved the levels by {moved_db:.1f} dB"
        found.add_array(f"{talk}_{number}_levels_db", unknown if moved_db > MOST_NOISE_DB else levels_db, reason)
    found.plots.append(Plot("", "Category", title, np.arange(len(percents), dtype=float), percents, labels=CATEGORIES))


@of_calls("delay", "double-talk", "near-end")
def evaluate(found: Findings, context: Context, first: Recording, both: Recording, near: Recording) -> None:
    start, length = samples(_CONDITIONING_S + both.call.marks["delay_s"]), samples(_LENGTH_S)
    alone = near.audio[Point.NETWORK_OUT]
    send_s = delay_of(excerpt(near.audio[Point.DEVICE_IN], start, length), alone[start:], FULL_RATE)
    if send_s is None or css_delay_s(first) is None:
        return found.add("full_duplex_percent", None, ONE_WAY_DEAD)
    first_sent, is_acoustic = start + samples(send_s), context.interface.kind == "acoustic"
    outputs = [made.audio[Point.NETWORK_OUT] for made in (both, near)]
    sent = [excerpt(output, first_sent, length) for output in outputs]
    pauses = [excerpt(output, first_sent + length + samples(_SETTLE_S), samples(QUIET_S)) for output in outputs]
    if is_acoustic:
        sent, pauses = [_high_passed(signal) for signal in sent], [_high_passed(signal) for signal in pauses]
        found.settings["high-pass"] = f"{_HIGH_PASS_HZ} Hz"
    far = excerpt(both.audio[Point.NETWORK_IN], samples(_CONDITIONING_S), length)
    try:
        segments = framed_segments(sent[0], sent[1], far, FULL_RATE)
    except SignalError:
        return found.add("full_duplex_percent", None, "the near end's speech is missing from a segment")
    room_db = _room_db(near, context, send_s)
    if room_db is not None:  # no more of it was sent than all the noise in a pause
        room_db = min(room_db, max(loudest_frame_db(pause, FULL_RATE) for pause in pauses))
    if (
        Point.UNPROCESSED not in near.audio
        and (chance := share_by_chance(pauses[0], pauses[1], FULL_RATE)) > _MOST_IN_DOUBT
    ):
        found.caveats.append(f"noise alone puts about {100 * chance:.0f} % of the frames of single talk outside A1")
    _add_full_duplex(found, segments[1][0], room_db)
    for number, segment in enumerate(segments, 1):
        for talk, frames in zip(("double_talk", "single_talk"), segment, strict=True):
            _add_situation(found, talk, number, frames, room_db)


DOUBLE_TALK = Procedure(
    measure,
    evaluate,
    (RECEIVING | SENDING,),
    frozenset({"full_duplex_percent"}),
    sequences=("female-long", "male-long", "single-talk", "double-talk"),
)
