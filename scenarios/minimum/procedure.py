"""The minimum performance of a jitter buffer, as a procedure."""

from ..bench import RECEIVING
from ..procedure import HEARS_SPEECH, Procedure
from ..replay import quantities as replay
from .evaluate import Parameters, evaluate
from .measure import measure

MINIMUM_PERFORMANCE = Procedure(
    measure,
    evaluate,
    (RECEIVING,),
    frozenset(
        {
            "buffering_excess_ms",
            "jitter_loss_percent",
            "quality_loss",
            "concealed_percent",
            "stretches",
            *replay.QUANTITIES,
        }
    ),
    takes_profiles=True,
    parameters=Parameters,
    guarded_values=HEARS_SPEECH | {"kept_quality_percent"},
    talkers=lambda sentences: [sentences],
)
