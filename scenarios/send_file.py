"""Sends frames that were coded elsewhere. With no decoder there is no reference, so only the level is measured."""

import numpy as np

from ..analysis import speech_level
from ..profiles.profile import NO_IMPAIRMENT
from ..rtp.codecs.evs import Evs
from . import stimuli
from .bench import Bench, Call, Point
from .procedure import Context, Procedure, Recordings, Setup
from .results import Findings, Result
from .rig import check_rig


async def measure(bench: Bench, setup: Setup) -> Recordings:
    assert isinstance(bench.codec, Evs)
    duration_s, recordings = bench.codec.file_duration_s + stimuli.TAIL_S, {}
    for profile in (NO_IMPAIRMENT, *setup.profiles):
        call = Call(f"file-{profile.name}", duration_s, profile)
        recordings[call.name] = await bench.call(call, {Point.NETWORK_IN: np.zeros(1, np.float32)})
    return recordings


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    results = []
    for recording in recordings.values():
        found, originals = Findings(), ~recording.packets.is_duplicate
        found.add("packets_sent", int(np.sum(originals)))
        found.add("packets_lost", int(np.sum(np.isnan(recording.packets.planned_s))))
        if Point.DEVICE_OUT in recording.audio:
            level = speech_level(recording.audio[Point.DEVICE_OUT], context.codec.sample_rate)
            found.add("output_level_dbov", level.active_level_dbov, "the device played nothing")
        else:
            found.add("output_level_dbov", None, "the bench does not record this device")
            found.inapplicable.add("output_level_dbov")
        results.append(found.result(recording.call.profile.name, check_rig([recording], context.tolerance_ms, found)))
    return results


SEND_FILE = Procedure(
    measure,
    evaluate,
    (frozenset({Point.NETWORK_IN}),),
    frozenset({"output_level_dbov"}),
    takes_profiles=True,
    plays_coded_file=True,
)
