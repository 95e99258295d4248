"""How much of a score the noise in an acoustic recording's pauses costs. That noise may be the room's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...analysis import idle_noise
from ...analysis.signal import FloatArray
from ..procedure import Scorer
from ..results import Findings
from ..scoring import score_each

_QUIET_FROM_S, _QUIET_TO_S = 0.7, 0.1
_SLIGHT_COST, _MOST_COST = 0.05, 0.6
# P.1100 7.1.8 allows a room 40 dB(A), and a hands-free talker or loudspeaker gives 65 or more.
_ROOM_UNDER_SPEECH_DB = 25.0


def call_end(recording: FloatArray, rate: int) -> FloatArray:
    """The pause in which a call ends, short of its very last samples."""
    return recording[-round(_QUIET_FROM_S * rate) : -round(_QUIET_TO_S * rate)]


@dataclass(frozen=True)
class NoiseCost:
    """By default there is none, as at an electrical interface."""

    points: float = 0.0
    may_be_the_room: bool = False
    is_the_room: bool = False
    """Whether the noise was recorded before the device's own processing."""

    @classmethod
    def of(cls, clean: FloatArray, heard: FloatArray, quiet: FloatArray, rate: int, scorer: Scorer) -> "NoiseCost":
        """What the clean speech loses with that noise alone, at the level at which it was `heard`."""
        speech_power = float(np.var(heard) - np.var(quiet))
        if speech_power <= 0 or not np.ptp(quiet):
            return cls()
        faultless = clean * np.sqrt(speech_power / np.var(clean))
        noise = np.resize(np.concatenate([quiet, quiet[::-1]]), len(clean))  # mirrored, so that no seam clicks
        (alone, in_noise), _ = score_each([(clean, faultless), (clean, faultless + noise)], rate, scorer)
        if alone is None or in_noise is None:
            return cls()
        under_db = idle_noise(heard, rate).level_dbov - idle_noise(noise, rate).level_dbov
        return cls(alone - in_noise, under_db >= _ROOM_UNDER_SPEECH_DB)

    @classmethod
    def mean(cls, costs: Sequence["NoiseCost"]) -> "NoiseCost":
        return cls(float(np.mean([cost.points for cost in costs])), any(cost.may_be_the_room for cost in costs))

    @property
    def hides_the_score(self) -> bool:
        return self.may_be_the_room and self.points > (_SLIGHT_COST if self.is_the_room else _MOST_COST)

    def add_score(self, found: Findings, name: str, score: float | None, reason: str | None) -> None:
        """The standards score a recording with its noise, so nothing is added to what was read."""
        cause = f"the noise in the pauses alone costs {self.points:.1f} points"
        if score is not None and self.hides_the_score:
            return found.add_bounded(name, f"{cause}, and may be the room's", score, score + self.points)
        found.add(name, score, reason)
        if score is not None and self.points > _SLIGHT_COST:
            whose = "may be the room's" if self.may_be_the_room else "is too loud for a test room's"
            found.caveats.append(f"{cause}, and {whose}")
