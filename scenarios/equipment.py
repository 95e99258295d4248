"""The test equipment's share of a measured delay, which is not the device's (TS 26.132 x.10)."""

from typing import Literal

from .bench import Interface
from .directions import Way
from .results import Findings

Leg = Way | Literal["loop"]
"""A way through the equipment. `loop` is there and back, as in the echo method."""

_SYMBOLS: dict[Leg, str] = {"send": "T_TES", "receive": "T_TER", "loop": "T_SS"}


def _stated_ms(interface: Interface, leg: Leg) -> float | None:
    delays = interface.equipment
    return {"send": delays.send_ms, "receive": delays.receive_ms, "loop": delays.loop_ms}[leg]


def equipment_delay_s(interface: Interface, leg: Leg) -> float:
    """What to take off a delay that was measured along this leg, and to add to where it is looked for."""
    return (_stated_ms(interface, leg) or 0.0) / 1000


def report_equipment(found: Findings, interface: Interface, *legs: Leg) -> None:
    """Says what was taken off the result's delays, or that the equipment's delay is still in them."""
    for leg in legs:
        stated_ms = _stated_ms(interface, leg)
        if stated_ms is None:
            found.notes.append(
                f"The delay of any test equipment ({_SYMBOLS[leg]}) is charged to the device. "
                f"To take it off, give {leg}_ms under [equipment] in the bench file."
            )
        elif stated_ms:
            found.notes.append(
                f"The test equipment's {stated_ms:g} ms ({_SYMBOLS[leg]}) have been taken off the delay."
            )
