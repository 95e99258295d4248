"""Echo and sending loss in double talk, by the comb signals (ES 202 740 8.5.3, P.1100 11.12.3 and 11.12.4)."""

from typing import Literal

import numpy as np

from ...analysis.combs import ROUND, SHIFTED, Teeth, comb, tooth_powers
from ...analysis.curves import to_db
from ..bench import FULL_RATE, Bench, Point, Purpose
from ..directions import RECEIVE, SEND
from ..procedure import Context, Procedure, Recordings, Setup, Table
from ..results import FREQUENCY, Findings, Plot
from ..terminal.calls import START_S, Caller, at_level
from .duplex import MOST_LOSS_DB, category, combinations, combined_conditions, of_call_pairs
from .probes import BOTH_WAYS, Probed, probed_call

_LENGTH_S, _MEASURED_S = 10.0, 8.0
_LEAST_ECHO_LOSS_DB = (27, 23, 17, 11)


class Parameters(Table):
    finds: Literal["echo", "send-loss"] = "echo"
    round_comb: Literal["send", "receive"] = "receive"
    """Which direction has the multiples of 250 Hz."""
    signal_hz: tuple[float, float] = (100, 7000)
    judged_hz: tuple[float, float] = (100, 7000)
    combinations: bool = False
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
    async for condition, raised_db in combinations(bench, parameters.combinations):
        training = caller.single_talk(RECEIVE, -raised_db)
        start_s = 2 * START_S + len(training) / FULL_RATE
        signals = {
            Point.NETWORK_IN: [(START_S, training)],
            Point.DEVICE_IN: [(start_s, at_level(near, caller.gain_db(SEND) + raised_db))],
        }
        await probed_call(caller, f"alone-{condition}", signals, {"start_s": start_s + 1}, purpose=Purpose.BASELINE)
        signals[Point.NETWORK_IN].append((start_s, at_level(far, caller.gain_db(RECEIVE) - raised_db)))
        await probed_call(caller, f"both-{condition}", signals, {"start_s": start_s + 1})
    return caller.recordings


def _add_values(found: Findings, context: Context, alone: Probed, both: Probed) -> None:
    parameters, span = context.read(Parameters), (both.made.call.marks["start_s"], _MEASURED_S)
    teeth = parameters.teeth("receive" if parameters.finds == "echo" else "send", parameters.judged_hz)
    single, double = (tooth_powers(call.heard(SEND, *span), FULL_RATE, teeth) for call in (alone, both))
    found.caveats += filter(None, [parameters.departure])
    frequencies_hz = np.array([hz for hz, _ in teeth], float)
    if parameters.finds == "echo":
        # What the near end's signal leaves between its teeth, as a codec's noise does, is not echo.
        played_db, is_echo = to_db(tooth_powers(both.played(RECEIVE, *span), FULL_RATE, teeth)), double > 4 * single
        losses_db = np.where(is_echo, played_db - to_db(double - single), np.nan)
        least_db, reason = min(losses_db[is_echo], default=None), "no echo stands out from the noise in this band"
        found.add("double_talk_echo_loss_db", least_db, "no echo stands out from the noise")
        met = [least_db is None or least_db >= bound for bound in _LEAST_ECHO_LOSS_DB]
        found.add("duplex_category", category(met))
        found.add("detectable_echo_loss_db", shown_db := (played_db - to_db(3 * single)).min())
        if any(met) and shown_db < _LEAST_ECHO_LOSS_DB[met.index(True)]:
            found.caveats.append("in some bands the near end's own noise would hide an echo of a worse category")
        found.inapplicable |= set() if is_echo.any() else {"double_talk_echo_loss_db"}
    else:
        losses_db, reason = to_db(single) - to_db(double), ""
        found.add("double_talk_loss_db", max(losses_db.max(), 0.0))
        found.add("duplex_category", category([losses_db.max() <= most for most in MOST_LOSS_DB["send"]]))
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
    conditions=combined_conditions,
    suits_pairs=True,
)
