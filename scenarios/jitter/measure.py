"""The calls of the jitter-buffer test."""

from dataclasses import replace

import numpy as np

from ...analysis.delay import WINDOW_S
from ...analysis.signal import FloatArray
from ...profiles import Profile
from ...profiles.profile import NO_IMPAIRMENT
from ...rtp.codecs import FRAME_S
from .. import stimuli
from ..bench import NETWORK, Bench, Call, Point, Purpose
from ..procedure import STANDARD_SENTENCES, Recordings, Setup
from ..skew import clock_trim_ppm
from ..terminal.room import room_microphone
from .short_calls import short_calls

_LONGEST_BACKLOG_S = 60.0


async def measure(bench: Bench, setup: Setup) -> Recordings:
    """One long call for the reference and for each profile, then the short calls that show call-to-call variation."""
    setup = with_its_length(setup)
    is_terminal = bench.points != NETWORK
    trim_ppm = await clock_trim_ppm(bench, setup)
    signals = long_signals(bench.codec.sample_rate, setup)
    reference = long_call(setup, NO_IMPAIRMENT, trim_ppm)
    if microphone := room_microphone(bench):
        reference = replace(reference, kept=(Point.NETWORK_IN, Point.CODED, Point.DEVICE_OUT, *microphone))
    planned = [(reference, signals), *((long_call(setup, profile, trim_ppm), signals) for profile in setup.profiles)]
    for call, signals in short_calls(bench, setup, trim_ppm, is_conditioned=is_terminal):
        # With other sentences than P.501's, the standard's limits say already that speech stood in.
        planned.append((call if setup.is_p501 else replace(call, caveats=()), signals))
    planned = [(replace(call, device_calls=is_terminal), signals) for call, signals in planned]  # 8.10.4.2
    return {made.call.name: made for made in await bench.calls(planned)}


def with_its_length(setup: Setup) -> Setup:
    """Under the standard's 40 sentences the test is shortened, and is spared the conditioning and a full trim."""
    return replace(setup, is_shortened=setup.is_shortened or setup.sentence_count < STANDARD_SENTENCES)


def long_signals(sample_rate: int, setup: Setup) -> dict[Point, FloatArray]:
    """With silence enough for the longest call, so that none needs a copy. `CLEAN` is one round of the sentences."""
    speech = [setup.sentences[index % len(setup.sentences)] for index in range(setup.sentence_count)]
    silence = np.zeros(round((_LONGEST_BACKLOG_S + stimuli.TAIL_S + 1) * sample_rate), np.float32)
    signals = {Point.NETWORK_IN: np.concatenate([stimuli.css_lead(sample_rate), *speech, silence])}
    return signals | ({Point.CLEAN: np.concatenate(setup.clean_sentences)} if setup.clean_sentences else {})


def long_call(setup: Setup, profile: Profile, trim_ppm: float) -> Call:
    lead_s, speech_s = stimuli.CSS_LEAD_S, setup.sentence_count * WINDOW_S
    marks = {"css_end_s": lead_s, "sentences": setup.sentence_count, "cycle_s": len(setup.sentences) * WINDOW_S}
    duration_s = lead_s + speech_s + _backlog_s(profile, speech_s) + stimuli.TAIL_S
    return Call(
        f"speech-{profile.name}",
        duration_s,
        profile,
        lead_s,
        clock_ppm=trim_ppm,
        marks=marks,
        purpose=Purpose.LONG_SPEECH,
    )


def _backlog_s(profile: Profile, speech_s: float) -> float:
    """How long after the end of the speech its last packet arrives."""
    frames = np.arange(round(speech_s / FRAME_S))
    arrivals_s = frames * FRAME_S + profile.delays_ms[frames % len(profile)] / 1000
    return float(np.clip(np.ceil((arrivals_s.max() - speech_s) / FRAME_S) * FRAME_S, 0, _LONGEST_BACKLOG_S))
