"""One terminal's electrical interface against the reference client (TS 103 189 6.1)."""

from ..bench import RECEIVING, SENDING, Bench, Point, Recording
from ..directions import RECEIVE, SEND
from ..hands_free.listening import add_mean, pair_count
from ..procedure import Context, Procedure, Recordings, Setup
from ..results import Findings
from ..terminal import sensitivity
from ..terminal.calls import Caller, of_calls
from .quality import clean_speech, pairs_of, samples_in_turn, scores_of

# The two ends talk at once, so they begin with different sentences.
_FIRST_RECEIVED = 2


async def measure(bench: Bench, setup: Setup) -> Recordings:
    caller = await Caller.on(bench, setup)
    for direction in (SEND, RECEIVE):
        await sensitivity.speech_call(caller, direction.name, direction.name)
    signals = {
        SEND.played: samples_in_turn(caller, SEND, 2),
        RECEIVE.played: samples_in_turn(caller, RECEIVE, 2, first=_FIRST_RECEIVED),
        Point.CLEAN: clean_speech(caller),
    }
    await caller.call("speech", signals, [SEND.recorded, RECEIVE.recorded], {"pairs": pair_count(setup), "repeats": 2})
    return caller.recordings


@of_calls("send", "receive", "speech")
def evaluate(found: Findings, context: Context, sent: Recording, received: Recording, both: Recording) -> None:
    every: list[float | None] = []
    failure = None
    for direction, made, first in ((SEND, sent, 0), (RECEIVE, received, _FIRST_RECEIVED)):
        sensitivity.add_junction_rating(found, made, direction.name, context.interface)
        pairs = pairs_of(both, direction, both.audio[direction.recorded])
        scores, reason = scores_of(found, both, pairs, context, first)
        add_mean(found, f"{direction.prefix}mos", scores, reason)
        found.add(f"{direction.prefix}pair_scores", scores, reason)
        every, failure = every + scores, failure or reason
    found.add("least_mos", None if failure else min(filter(None, every)), failure)


QUALIFICATION = Procedure(
    measure,
    evaluate,
    (RECEIVING | SENDING,),
    frozenset({"sjlr_db", "rjlr_db", "least_mos"}),
    sequences=("single-talk",),
    takes_clean_sentences=True,
)
