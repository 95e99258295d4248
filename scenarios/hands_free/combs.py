"""Echo and sending loss in double talk, by the comb signals (ES 202 740 8.5.3, P.1100 11.12.3 and 11.12.4)."""

from typing import Literal

import numpy as np

from ...analysis.combs import ROUND, SHIFTED, Teeth, comb, tooth_powers
from ...analysis.curves import to_db
from ...analysis.floor import Bracket, Floor
from ...analysis.signal import FloatArray
from ..bench import FULL_RATE, Bench, Point, Purpose
from ..directions import RECEIVE, SEND
from ..procedure import Context, Procedure, Recordings, Setup
from ..results import FREQUENCY, Findings, Plot
from ..terminal.calls import START_S, Caller, at_level
from .duplex import Combinations, add_bracketed_loss, category, of_call_pairs
from .pathway import CLEAR_WITHIN_DB, HIDDEN, Pathway
from .probes import BOTH_WAYS, FAR_SPEECH_END, Probed, probed_call

_LENGTH_S, _MEASURED_S = 10.0, 8.0
_LEAST_ECHO_LOSS_DB = (27, 23, 17, 11)


class Parameters(Combinations):
    finds: Literal["echo", "send-loss"] = "echo"
    round_comb: Literal["send", "receive"] = "receive"
    """Which direction has the multiples of 250 Hz."""
    signal_hz: tuple[float, float] = (100, 7000)
    judged_hz: tuple[float, float] = (100, 7000)
    departure: str | None = None

    def gives(self) -> set[str]:
        return {"duplex_category", "double_talk_echo_loss_db" if self.finds == "echo" else "double_talk_loss_db"}

    def teeth(self, way: str, range_hz: tuple[float, float]) -> Teeth:
        return [
            tooth for tooth in (ROUND if way == self.round_comb else SHIFTED) if range_hz[0] <= tooth[0] <= range_hz[1]
        ]


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    near, far = (comb(parameters.teeth(way, parameters.signal_hz), FULL_RATE, _LENGTH_S) for way in ("send", "receive"))
    async for condition, raised_db in parameters.each(bench):
        training = caller.single_talk(RECEIVE)
        start_s = 2 * START_S + len(training) / FULL_RATE
        signals = {
            Point.NETWORK_IN: [(START_S, training)],
            Point.DEVICE_IN: [(start_s, at_level(near, caller.gain_db(SEND) + raised_db))],
        }
        marks = {"start_s": start_s + 1, FAR_SPEECH_END: start_s}
        await probed_call(caller, f"alone-{condition}", signals, marks, purpose=Purpose.BASELINE)
        signals[Point.NETWORK_IN].append((start_s, at_level(far, caller.gain_db(RECEIVE) - raised_db)))
        await probed_call(caller, f"both-{condition}", signals, marks)
    return caller.recordings


def _add_echo(found: Findings, played: FloatArray, single: FloatArray, double: FloatArray) -> FloatArray:
    """Takes the powers at the far end's teeth, and gives the loss at each.

    What the near end's signal leaves there, as a codec's noise does, is not echo. Both standards count an echo that is
    under this noise as category 1, and one that is above it as it is measured.
    """
    is_echo, measured_db = double > 2 * single, to_db(played) - to_db(double)
    least_db = measured_db[is_echo].min(initial=np.inf)
    if is_echo.any():
        found.add("double_talk_echo_loss_db", least_db)
    else:
        found.add_bounded("double_talk_echo_loss_db", "no echo stands out from the noise", least=measured_db.min())
        found.inapplicable.add("double_talk_echo_loss_db")
    seen, proven = (category([db >= bound for bound in _LEAST_ECHO_LOSS_DB]) for db in (least_db, measured_db.min()))
    found.add("duplex_category", seen)
    found.add("detectable_echo_loss_db", (to_db(played) - to_db(single)).min())
    if proven != seen:
        found.caveats.append("in some bands the near end's own noise would hide an echo of a worse category")
    return np.where(is_echo, measured_db, np.nan)


def _sent_levels_db(pathway: Pathway, span: tuple[float, float], teeth: Teeth) -> Bracket:
    # The quiet is short, so its power in one tooth may be half of the noise's mean.
    noise = tooth_powers(pathway.quiet(), FULL_RATE, teeth)
    return Floor(noise, 2 * noise).levels_db(tooth_powers(pathway.heard(*span), FULL_RATE, teeth))


def _add_values(found: Findings, context: Context, alone: Probed, both: Probed) -> None:
    parameters, span = context.read(Parameters), (both.made.call.marks["start_s"], _MEASURED_S)
    teeth = parameters.teeth("receive" if parameters.finds == "echo" else "send", parameters.judged_hz)
    found.caveats += filter(None, [parameters.departure])
    frequencies_hz = np.array([hz for hz, _ in teeth], float)
    if parameters.finds == "echo":
        signals = both.played(RECEIVE, *span), alone.heard(SEND, *span), both.heard(SEND, *span)
        losses_db = _add_echo(found, *(tooth_powers(signal, FULL_RATE, teeth) for signal in signals))
        reason = "no echo stands out from the noise in this band"
    else:
        single, double = (
            _sent_levels_db(Pathway.of(call, SEND, context, found), span, teeth) for call in (alone, both)
        )
        lost_db = single - double
        add_bracketed_loss(found, SEND, lost_db.reduced(np.max))
        losses_db, reason = np.where(lost_db.most - lost_db.least <= CLEAR_WITHIN_DB, lost_db.likely, np.nan), HIDDEN
    found.add_array("frequencies_hz", frequencies_hz)
    found.add_array("tooth_losses_db", losses_db, reason)
    if not np.isnan(losses_db).all():
        found.plots.append(Plot("", FREQUENCY, "Loss in double talk, dB", frequencies_hz, losses_db))


COMBS = Procedure(
    measure,
    of_call_pairs("tooth_losses_db", _add_values),
    BOTH_WAYS,
    frozenset({"double_talk_echo_loss_db", "double_talk_loss_db", "duplex_category"}),
    parameters=Parameters,
    sequences=("single-talk",),
    gives=Parameters.gives,
    conditions=Parameters.conditions,
    suits_pairs=True,
)
