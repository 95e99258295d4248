"""The level at which to feed a phone's wireless link, so that it sends as much as a reference did (P.1100 12.1)."""

import numpy as np

from ...analysis.curves import to_db
from ...analysis.level import DBOV_AT_0_DBM0
from ...analysis.signal import FloatArray
from ..bench import NOMINAL_DBOV, SENDING, Bench, Point, Recording
from ..procedure import HEARS_SPEECH, Context, Procedure, Recordings, Setup
from ..results import Findings, Plot
from ..terminal import sensitivity
from ..terminal.calls import NOT_HEARD, Caller, of_calls
from ..terminal.heard_speech import HeardSpeech

_STEPS_DB = (-18, -12, -6, 0, 6)
_NAMES = [f"level{step_db:+d}" for step_db in _STEPS_DB]
_NO_REFERENCE = "give the sent_level_dbm0 of 11.3.2 as wireless_reference_dbm0 under [setup] in the bench file"


def _level_dbm0(signal: FloatArray) -> float:
    return float(to_db(np.mean(np.square(signal, dtype=float)))) - DBOV_AT_0_DBM0


def _sent_level_dbm0(made: Recording) -> float | None:
    """Over the whole sequence, as all of P.1100's levels are (9.1)."""
    speech = HeardSpeech.in_call(made, Point.DEVICE_IN, made.audio[Point.NETWORK_OUT], comes_at_once=False)
    return _level_dbm0(speech.heard) if speech.is_found else None


def add_sent_level(found: Findings, made: Recording) -> None:
    found.add("sent_level_dbm0", _sent_level_dbm0(made), NOT_HEARD)


async def measure(bench: Bench, setup: Setup) -> Recordings:
    caller = await Caller.on(bench, setup)
    for name, step_db in zip(_NAMES, _STEPS_DB, strict=True):
        await sensitivity.speech_call(caller, name, "send", step_db)
    return caller.recordings


def _add_level_for(found: Findings, wanted_dbm0: float, sent_dbm0: list[float]) -> None:
    """Between the steps, where the clause turns the level until the two agree."""
    fed_dbm0 = np.array(_STEPS_DB) + NOMINAL_DBOV - DBOV_AT_0_DBM0
    found.plots.append(Plot("", "Level into the link, dBm0", "Level sent, dBm0", fed_dbm0, np.array(sent_dbm0)))
    if min(np.diff(sent_dbm0)) < 1:
        found.add("wireless_send_dbm0", None, "what the phone sends does not rise with what it is fed")
    elif not sent_dbm0[0] <= wanted_dbm0 <= sent_dbm0[-1]:
        reason = f"the phone sends from {sent_dbm0[0]:.1f} to {sent_dbm0[-1]:.1f} dBm0, and never {wanted_dbm0:g}"
        found.add("wireless_send_dbm0", None, reason)
    else:
        found.add("wireless_send_dbm0", float(np.interp(wanted_dbm0, sent_dbm0, fed_dbm0)))


@of_calls(*_NAMES)
def evaluate(found: Findings, context: Context, *calls: Recording) -> None:
    levels_dbm0 = [_sent_level_dbm0(made) for made in calls]
    nominal = _STEPS_DB.index(0)
    found.add("sent_level_dbm0", levels_dbm0[nominal], NOT_HEARD)
    sensitivity.add_missing_from(found, calls[nominal], "send")
    wanted_dbm0 = context.bench_setup.get("wireless_reference_dbm0")
    if isinstance(wanted_dbm0, bool) or not isinstance(wanted_dbm0, int | float):
        found.add("wireless_send_dbm0", None, _NO_REFERENCE)
        found.inapplicable.add("wireless_send_dbm0")
    elif None in levels_dbm0:
        found.add("wireless_send_dbm0", None, NOT_HEARD)
    else:
        _add_level_for(found, wanted_dbm0, [level for level in levels_dbm0 if level is not None])


WIRELESS_LEVEL = Procedure(
    measure,
    evaluate,
    (SENDING,),
    frozenset({"sent_level_dbm0", "wireless_send_dbm0"}),
    sequences=("single-talk",),
    guarded_values=HEARS_SPEECH,
)
