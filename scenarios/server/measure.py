"""The calls of the server test. Both ends talk at once, each with sentences of its own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...analysis.delay import WINDOW_S
from ...analysis.signal import FloatArray
from ...profiles import Profile
from ...profiles.profile import NO_IMPAIRMENT
from .. import stimuli
from ..bench import Bench, Call, Point
from ..procedure import Recordings, Setup
from .log import LOAD_CALLS

_LEAD_S = 1.0  # for the server to learn where each end is
_LONGEST_BACKLOG_S = 60.0


async def measure(bench: Bench, setup: Setup) -> Recordings:
    """The load comes last, so a number that does not reach our answering end has stopped the run before it begins."""
    rate = bench.codec.sample_rate
    forward, backward = (
        stimuli.after_silence(stimuli.speech(sentences, setup.sentence_count), _LEAD_S, rate)
        for sentences in two_scripts(setup.sentences)
    )
    calls = [_call(setup, profile) for profile in (NO_IMPAIRMENT, *setup.profiles)]
    for count in sorted(set(setup.load)):
        calls.append(replace(calls[0], name=f"speech-load-{count}", marks={**calls[0].marks, LOAD_CALLS: count}))
    return {call.name: await bench.call(call, {Point.NETWORK_IN: forward, Point.DEVICE_IN: backward}) for call in calls}


def two_scripts(sentences: Sequence[FloatArray]) -> tuple[list[FloatArray], list[FloatArray]]:
    """No sentence is in both, so that an end's own speech cannot be taken for the other's."""
    distinct = list({sentence.tobytes(): sentence for sentence in sentences}.values())
    return distinct[0::2], distinct[1::2] or [np.flip(distinct[0])]


def _call(setup: Setup, profile: Profile) -> Call:
    backlog_s = min(max(float(profile.delays_ms.max()), 0) / 1000, _LONGEST_BACKLOG_S)
    duration_s = _LEAD_S + setup.sentence_count * WINDOW_S + round(backlog_s, 1) + stimuli.LONGEST_DEVICE_DELAY_S
    marks = {"speech_start_s": _LEAD_S, "sentences": setup.sentence_count}
    return Call(f"speech-{profile.name}", duration_s, profile, _LEAD_S, marks=marks, dtx=False)
