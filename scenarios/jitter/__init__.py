"""Delay and speech quality under jitter and loss (TS 26.132 8.10.4 and 8.13)."""

from .. import conditioning
from ..bench import RECEIVING, Purpose
from ..procedure import HEARS_SPEECH, Procedure
from ..replay import quantities as replay
from .evaluate import LIMITED_VALUES, evaluate
from .measure import measure

JITTER = Procedure(
    measure,
    evaluate,
    (RECEIVING,),
    LIMITED_VALUES.union(replay.QUANTITIES),
    takes_profiles=True,
    sequences=(conditioning.SEQUENCE,),
    guarded_values=HEARS_SPEECH | {"kept_quality_percent", "receive_gain_db"},
    repeated_calls=frozenset({Purpose.SHORT_DELAY}),
    hears_returned_rtp=True,
    talkers=lambda sentences: [sentences],
)
