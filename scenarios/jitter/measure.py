"""The calls of the jitter-buffer test."""

import numpy as np

from ...analysis.delay import WINDOW_S
from ...profiles import Profile
from ...profiles.profile import NO_IMPAIRMENT
from ...rtp.codecs import FRAME_S
from .. import stimuli
from ..bench import SENDING, Bench, Call, Point
from ..procedure import Recordings, Setup
from ..skew import clock_trim_ppm

_LONGEST_BACKLOG_S = 60.0


async def measure(bench: Bench, setup: Setup) -> Recordings:
    """One long call for the reference and for each profile, then the short calls that show call-to-call variation."""
    rate, lead_s = bench.codec.sample_rate, stimuli.CSS_LEAD_S
    trim_ppm = await clock_trim_ppm(bench, setup)
    css = stimuli.css_lead(rate)
    signal = np.concatenate([css, stimuli.speech(setup.sentences, setup.sentence_count)])
    speech_s = setup.sentence_count * WINDOW_S
    marks = {"css_end_s": lead_s, "sentences": setup.sentence_count, "cycle_s": len(setup.sentences) * WINDOW_S}
    recordings = {}
    for profile in (NO_IMPAIRMENT, *setup.profiles):
        duration_s = lead_s + speech_s + _backlog_s(profile, speech_s) + stimuli.TAIL_S
        call = Call(f"speech-{profile.name}", duration_s, profile, lead_s, clock_ppm=trim_ppm, marks=marks)
        recordings[call.name] = await bench.call(call, {Point.NETWORK_IN: signal})

    signals, marks = {Point.NETWORK_IN: css}, {"css_end_s": lead_s}
    if bench.points >= SENDING:
        # After the receiving part, so that the device's echo control sees no double talk.
        signals[Point.DEVICE_IN] = stimuli.after_silence(stimuli.css_lead(rate, first_repeat=3), lead_s, rate)
        marks["send_css_end_s"] = 2 * lead_s
    for index in range(1, setup.calls + 1):
        call = Call(f"css-{index}", max(marks.values()) + stimuli.TAIL_S, clock_ppm=trim_ppm, marks=marks)
        recordings[call.name] = await bench.call(call, signals)
    return recordings


def _backlog_s(profile: Profile, speech_s: float) -> float:
    """How long after the end of the speech its last packet arrives."""
    frames = np.arange(round(speech_s / FRAME_S))
    arrivals_s = frames * FRAME_S + profile.delays_ms[frames % len(profile)] / 1000
    return float(np.clip(np.ceil((arrivals_s.max() - speech_s) / FRAME_S) * FRAME_S, 0, _LONGEST_BACKLOG_S))
