"""Call set-up time over repeated calls (TS 103 189 5.5.1.1 and 6.1.3)."""

import numpy as np

from ..bench import SIGNALLING_FRAME, Bench, Call, Purpose
from ..procedure import Context, Procedure, Recordings, Setup
from ..results import Findings, Plot, Result
from ..terminal.calls import finished
from .stand_ins import OWN_SIGNALLING, withhold_pass

TRIGGERS = (
    "Trigger points: from the caller's first INVITE to its ACK of the answer. The time from a key to that INVITE is "
    "not in it. Real terminals each have a leg to us, with no impairment, and the two legs' times are added."
)
_FRAMES_APART = 503
_TIMES = frozenset({"setup_time_ms", "longest_setup_time_ms"})


async def measure(bench: Bench, setup: Setup) -> Recordings:
    calls = [
        Call(f"call-{n + 1}", 0.5, marks={SIGNALLING_FRAME: n * _FRAMES_APART}, kept=(), purpose=Purpose.SET_UP)
        for n in range(setup.calls)
    ]
    return {call.name: await bench.call(call, {}) for call in calls}


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    calls, found = list(recordings.values()), Findings()
    if not calls:
        return []
    times_ms = np.array([made.rig.setup_ms for made in calls], float)
    known_ms, reason = times_ms[~np.isnan(times_ms)], "no call was set up by signalling"
    found.add("setup_time_ms", known_ms.mean() if known_ms.size else None, reason)
    found.add("longest_setup_time_ms", max(known_ms, default=None), reason)
    found.add("calls_set_up", len(known_ms))
    if len(known_ms) < len(calls):
        doubt = f"only {len(known_ms)} of {len(calls)} calls were set up"
        found.doubts |= dict.fromkeys(_TIMES, doubt)
    withhold_pass(found, _TIMES, OWN_SIGNALLING)
    found.caveats.append(OWN_SIGNALLING)
    found.notes.append(TRIGGERS)
    found.plots.append(Plot("", "Call", "Set-up time, ms", 1.0 + np.arange(len(calls)), times_ms))
    return [finished(found, calls, recordings, context)]


CALL_SETUP = Procedure(
    measure,
    evaluate,
    (frozenset(),),
    _TIMES,
    needs_pair=True,
    repeated_calls=frozenset({Purpose.SET_UP}),
)
