"""How much of a score the room's noise costs at an acoustic interface."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...analysis.response import delay_of
from ...analysis.signal import FloatArray
from .. import stimuli
from ..bench import FULL_RATE, Interface, Recording
from ..directions import SEND, Direction
from ..procedure import Scorer
from ..results import Findings
from ..scoring import score_each
from ..terminal.calls import START_S, samples
from ..terminal.room import NOT_RECORDED, Room

_QUIET_FROM_S, _QUIET_TO_S = 0.7, 0.1
_SLIGHT_COST = 0.05


def _last_pause(duration_s: float, rate: int) -> slice:
    """The one in which a call ends, short of its very last samples."""
    return slice(round((duration_s - _QUIET_FROM_S) * rate), round((duration_s - _QUIET_TO_S) * rate))


def call_end(recording: FloatArray, rate: int) -> FloatArray:
    return recording[_last_pause(len(recording) / rate, rate)]


def room_noise(made: Recording, direction: Direction, interface: Interface, rate: int = FULL_RATE) -> FloatArray | None:
    """The most that the room adds to the recording, at the call's `rate`. None with no measuring microphone.

    In sending, the call is at `FULL_RATE` and its first speech shows the device's gain. What the device sends in a
    pause would not do, since a noise reduction empties the pauses and leaves the noise under the speech.
    """
    end_s, delay_s = START_S + stimuli.CSS_LEAD_S, 0.0
    if direction is SEND:
        played, sent = (made.audio[point] for point in (SEND.played, SEND.recorded))
        delay_s = delay_of(played[: samples(end_s)], sent[: samples(2 * end_s)], FULL_RATE) or 0.0
    room = Room.in_call(made, direction, interface, [_last_pause(made.call.duration_s, rate)], end_s, delay_s)
    return room.at_the_output()[0] if room else None


@dataclass(frozen=True)
class NoiseCost:
    """By default there is none, as at an electrical interface."""

    points: float = 0.0
    best: float = np.inf
    """The score of faultless speech."""
    is_the_rooms: bool = True
    """If not, the noise is that of the recording's pauses, and may as well be the device's."""

    @classmethod
    def of(
        cls, clean: FloatArray, heard: FloatArray, quiet: FloatArray, room: FloatArray | None, rate: int, scorer: Scorer
    ) -> "NoiseCost":
        """What the clean speech, at the level at which it was `heard`, loses with the room's noise alone.

        `quiet` is a pause of the recording. It stands in for a `room` that was not recorded.
        """
        noise, speech_power = quiet if room is None else room, float(np.var(heard) - np.var(quiet))
        if speech_power <= 0 or not np.ptp(noise):
            return cls(is_the_rooms=room is not None)
        faultless = clean * np.sqrt(speech_power / np.var(clean))
        noise = np.resize(np.concatenate([noise, noise[::-1]]), len(clean))  # mirrored, so that no seam clicks
        (alone, in_noise), _ = score_each([(clean, faultless), (clean, faultless + noise)], rate, scorer)
        if alone is None or in_noise is None:
            return cls(is_the_rooms=False)
        return cls(alone - in_noise, alone, room is not None)

    @classmethod
    def mean(cls, costs: Sequence["NoiseCost"]) -> "NoiseCost":
        points, best = np.mean([(cost.points, cost.best) for cost in costs], axis=0).tolist()
        return cls(points, best, all(cost.is_the_rooms for cost in costs))

    @property
    def hides_the_score(self) -> bool:
        return self.is_the_rooms and self.points > _SLIGHT_COST

    def add_score(self, found: Findings, name: str, score: float | None, reason: str | None) -> None:
        """The standards score a recording with its noise, so nothing is added to what was read."""
        if score is not None and self.hides_the_score:
            cause = f"the room's own noise costs up to {self.points:.1f} points"
            return found.add_bounded(name, cause, score, max(min(score + self.points, self.best), score))
        found.add(name, score, reason)
        if score is not None and not self.is_the_rooms:
            found.notes.append(NOT_RECORDED)
            if self.points > _SLIGHT_COST:
                found.caveats.append(f"the noise in the pauses costs {self.points:.1f} points, and may be the room's")
