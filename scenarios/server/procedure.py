"""The server test as plans name it."""

from collections.abc import Mapping
from typing import Any

from ..bench import THROUGH_SERVER
from ..procedure import HEARS_SPEECH, Equipment, Procedure
from ..replay import quantities as replay
from .evaluate import evaluate
from .measure import measure, two_scripts
from .quantities import CHANGES, ROUTES

_EACH_WAY = ("delay_ms", "jitter_ms", "loss_percent", "own_loss_percent", "gain_db", "mos", "quality_loss")


def _why_unfit(bench: Equipment, parameters: Mapping[str, Any]) -> str | None:
    if THROUGH_SERVER in bench.controls:
        return None
    return "the test places a call and answers it too: give the server as --device through:USER@HOST"


SERVER = Procedure(
    measure,
    evaluate,
    (frozenset(),),
    frozenset(
        {*(f"{way}_{value}" for way in ROUTES for value in _EACH_WAY), *CHANGES}
        | {"invite_ms", "answer_ms", "media_bypassed", "load_loss_percent", *replay.QUANTITIES}
    ),
    takes_profiles=True,
    takes_load=True,
    why_unfit=_why_unfit,
    guarded_values=HEARS_SPEECH | {"audio_directions", "forward_audio", "backward_audio", "call_failed"},
    talkers=two_scripts,
)
