"""The idle noise under an echo. The clauses count it as echo, but a device is not to pass or fail by the room's."""

from dataclasses import dataclass, replace

import numpy as np

from ...analysis.curves import to_db
from ...analysis.floor import Bracket
from ...analysis.level import DBOV_AT_0_DBM0
from ..directions import SEND
from ..procedure import Context
from ..results import Findings
from ..terminal.calls import samples
from ..terminal.room import Room
from .pathway import Pathway, add_bracket, is_clear
from .probes import Probed

HIDES_ECHO = "noise hides a part of the echo"
_UNDER_THE_NOISE = "the echo is at times under the idle noise, which is then measured in its place"

_LOUDEST_DBOV = -63 + DBOV_AT_0_DBM0  # P.1100 11.11.1.2 and 11.11.4.2
_LEAST_ROOM_SHARE = 0.05


@dataclass(frozen=True)
class IdleNoise:
    room_share: float | None
    """The most of its power that can be the room's. None on a bench with no measuring microphone."""
    is_allowed: bool
    """Whether it is no louder than the standard allows in its tests of the echo."""
    allowed_change_db: float

    @classmethod
    def of(cls, call: Probed, pathway: Pathway, context: Context, allowed_change_db: float) -> "IdleNoise":
        power = float(np.var(pathway.quiet()))
        return cls(_room_share(call, pathway, context, power), bool(to_db(power) < _LOUDEST_DBOV), allowed_change_db)

    @property
    def is_the_devices(self) -> bool:
        return self.room_share is not None and self.room_share <= _LEAST_ROOM_SHARE

    @property
    def is_mostly_the_rooms(self) -> bool:
        return self.room_share is not None and self.room_share > 0.5

    def add_change(self, found: Findings, name: str, measured_db: float, alone_db: Bracket, is_under: bool) -> None:
        """Adds a change of the echo's level: as it was measured, or else what is known of it without the noise.

        `is_under` says that the echo never stands out from the noise.
        """
        if self.is_the_devices:
            is_counted = True
        elif self.room_share is None:
            is_counted = self.is_allowed
        else:
            is_counted = self.is_allowed and is_under and measured_db <= self.allowed_change_db
        if not is_counted:
            return add_bracket(found, name, alone_db, HIDES_ECHO)
        found.add(name, measured_db)
        if is_clear(alone_db):
            return
        if not self.is_the_devices:
            found.caveats.append(f"{_UNDER_THE_NOISE}, and may be the room's")
        elif self.is_allowed:
            found.notes.append(f"{_UNDER_THE_NOISE.capitalize()}.")
        else:
            found.doubts[name] = "the device's idle noise is over -63 dBm0, and can hide how the echo changes"


def _room_share(call: Probed, pathway: Pathway, context: Context, power: float) -> float | None:
    if context.interface.kind != "acoustic":
        return 0.0
    whole = slice(0, samples(pathway.open_s))
    room = Room.in_call(call.made, SEND, context.interface, [whole], pathway.open_s, call.send_s)
    if room is None:
        return None
    room_power = np.var(replace(pathway, recording=room.at_the_output()[0], delay_s=0).quiet())
    return float(room_power) / max(power, 1e-30)
