"""The reference client's share of a sending delay, and what an uneven sender leaves open."""

from .bench import RigLog
from .results import Findings

# A 40 ms cycle on the radio link holds every other packet back by 20 ms, which stays under this.
_GREATEST_LATENESS_MS = 31.0


def buffer_wait_s(rig: RigLog, from_s: float, to_s: float) -> float:
    """How long the packets of that part of `NETWORK_OUT` waited in our buffer.

    If the device's timing changed within it, this is the least wait, which leaves the device its greater delay.
    """
    if not rig.buffer_waits_s:
        return rig.buffer_delay_s or 0.0
    earlier_s = [wait_s for time_s, wait_s in rig.buffer_waits_s if time_s <= from_s] or [rig.buffer_waits_s[0][1]]
    return min([earlier_s[-1], *(wait_s for time_s, wait_s in rig.buffer_waits_s if from_s < time_s < to_s)])


def add_with_sending(found: Findings, name: str, usual_ms: float | None, unless: str | None, late_ms: float) -> None:
    """Adds a delay that holds the usual packet's sending delay. `late_ms` is how much later the slow packets came.

    A listener must wait for those too. Whether the device or the equipment held them back cannot be told.
    """
    if usual_ms is None or late_ms <= _GREATEST_LATENESS_MS:
        found.add(name, usual_ms, unless)
        return
    cause = f"the device's packets come in bursts, with one in 20 at least {late_ms:.0f} ms later than usual"
    found.add_bounded(name, cause, least=usual_ms, most=usual_ms + late_ms)
