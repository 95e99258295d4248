"""The score and the delay of each 6 s sentence pair in a call."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...analysis.delay import find_delay
from ...analysis.signal import excerpt, resample_steeply
from ...profiles.profile import REFERENCE
from .. import stimuli
from ..bench import FULL_RATE, Point, Recording
from ..directions import SEND, Direction
from ..equipment import equipment_delay_s
from ..hands_free.noisy_scores import NoiseCost, call_end
from ..missing import Passage
from ..procedure import Context
from ..results import Findings
from ..scoring import UNHEARD_REFERENCE, as_heard, score_each, scoring_rate
from ..sending_delay import buffer_wait_s
from . import conditions

PAIR_S = 6.0


@dataclass(frozen=True)
class PairReadings:
    """Of the pairs in a row, the first included."""

    scores: list[float | None]
    delays_ms: list[float | None]
    reason: str
    pairs: Sequence[Passage] = ()
    noise_cost: float = 0.0
    """What the noise in the pauses takes from a score. Only the reference call at an acoustic interface has it."""

    @property
    def counted(self) -> list[float]:
        return [score for score in self.scores[1:] if score is not None]

    def as_reference(self) -> "PairReadings":
        """With no score for a pair that is not in the recording."""
        if None not in self.delays_ms[1:] or not self.counted:
            return self
        scores = [None if ms is None else score for score, ms in zip(self.scores, self.delays_ms, strict=True)]
        return PairReadings(scores, self.delays_ms, UNHEARD_REFERENCE)


def _rig_delay_s(recording: Recording, recorded: Point, context: Context) -> float:
    """What is not the device's of the delay up to this point."""
    call = recording.call
    if recorded == Point.NETWORK_OUT:
        return (recording.rig.buffer_delay_s or 0.0) + equipment_delay_s(context.interface, "send")
    equipment_s = 0.0 if recorded == Point.CODED else equipment_delay_s(context.interface, "receive")
    return call.profile.compensation_ms / 1000 + conditions.final_codec(call, context).lag_s + equipment_s


def _device_delay_ms(recording: Recording, recorded: Point, pair: Passage, rig_s: float) -> float | None:
    """`rig_s` holds the usual wait in our buffer. Packets that the device sent later than usual waited less."""
    if (delay_s := pair.delay.delay_s) is None:
        return None
    if recorded == Point.NETWORK_OUT:
        heard_s = pair.start_s + delay_s
        delay_s += (recording.rig.buffer_delay_s or 0.0) - buffer_wait_s(recording.rig, heard_s, heard_s + PAIR_S)
    return 1000 * (delay_s - rig_s)


def read_pairs(
    found: Findings, recording: Recording, context: Context, points: tuple[Point, Point], start_s: float, pairs: int
) -> PairReadings:
    """Of the speech from the first point to the second."""
    call, rate, to_rate = recording.call, conditions.rate_of(recording.call, context), scoring_rate(context.scorer)
    played, recorded = points
    rig_s = _rig_delay_s(recording, recorded, context)
    # Short of one pair, where the same speech would be found again.
    jitter_s = float(call.profile.delays_ms.max() - call.profile.compensation_ms) / 1000
    search_s = rig_s - 0.1, rig_s + min(max(jitter_s, 0) + stimuli.LONGEST_DEVICE_DELAY_S, PAIR_S - 1)
    sent, starts_s = recording.audio[played], start_s + PAIR_S * np.arange(pairs)
    heard = as_heard(recording.audio[recorded], rate, recorded, context.interface, found)
    passages = [Passage(at_s, PAIR_S, find_delay(sent, heard, rate, at_s, PAIR_S, search_s)) for at_s in starts_s]
    delays_s = [passage.delay.delay_s for passage in passages]
    usual_s = float(np.median([delay_s for delay_s in delays_s if delay_s is not None] or [rig_s]))
    clean = resample_steeply(excerpt(recording.audio[Point.CLEAN], 0, round(PAIR_S * FULL_RATE)), FULL_RATE, to_rate)
    cuts = [
        round((pair_s + (usual_s if delay_s is None else delay_s)) * rate)
        for pair_s, delay_s in zip(starts_s, delays_s, strict=True)
    ]
    degraded = (resample_steeply(excerpt(heard, cut, round(PAIR_S * rate)), rate, to_rate) for cut in cuts)
    scores, failures = score_each(((clean, signal) for signal in degraded), to_rate, context.scorer)
    delays_ms = [_device_delay_ms(recording, recorded, passage, rig_s) for passage in passages]
    reason = f"no score for {failures[0]}" if failures else "there is no reference to compare with"
    cost = NoiseCost()
    if context.interface.kind == "acoustic" and recorded != Point.CODED and call.name.endswith(f"-{REFERENCE}"):
        last, quiet = (
            resample_steeply(each, rate, to_rate)
            for each in (excerpt(heard, cuts[-1], round(PAIR_S * rate)), call_end(heard, rate))
        )
        cost = NoiseCost.of(clean, last, quiet, None, to_rate, context.scorer)
    return PairReadings(scores, delays_ms, reason, passages, cost.points)


def read_speech(found: Findings, recording: Recording, direction: Direction, context: Context) -> PairReadings:
    marks = recording.call.marks
    if direction is SEND and (reason := conditions.why_not_in_codec(recording, context, marks["speech_s"] + PAIR_S)):
        return PairReadings([None] * round(marks["pairs"]), [None] * round(marks["pairs"]), reason)
    points = direction.played, direction.recorded
    return read_pairs(found, recording, context, points, marks["speech_s"], round(marks["pairs"]))
