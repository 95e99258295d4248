"""The calls of TS 26.114's test: one for each channel, and a clean one."""

import random
from dataclasses import replace

import numpy as np

from ...profiles import Profile
from ...profiles.channels import CHANNELS, LINES, JitterChannel
from ...profiles.profile import NO_IMPAIRMENT
from ..bench import Bench, Call
from ..jitter.measure import long_call, long_signals
from ..procedure import SHORTENED, Recordings, Setup
from ..skew import clock_trim_ppm

_OUR_SPEECH = "our sentences stand in for the coded speech of TS 26.114 8.2.3.4"
_LOSS_ROUNDING_PERCENT = 0.06


async def measure(bench: Bench, setup: Setup) -> Recordings:
    trim_ppm = await clock_trim_ppm(bench, setup)
    caveats = [_OUR_SPEECH, *([SHORTENED] if setup.is_shortened else [])]
    if not CHANNELS.keys() <= {profile.name for profile in setup.profiles}:
        caveats.append("not all six channels were run")
    calls = [_call(setup, profile, trim_ppm, caveats, bench.codec.joins_frames) for profile in setup.profiles]
    longest = max([setup.sentence_count, *(round(call.marks["sentences"]) for call in calls)])
    # After two rounds of the sentences, every pair of them repeats.
    clean = long_call(replace(setup, sentence_count=min(longest, 2 * len(setup.sentences))), NO_IMPAIRMENT, trim_ppm)
    signals = {}
    planned = []
    for call in (clean, *calls):
        if (count := round(call.marks["sentences"])) not in signals:
            signals[count] = long_signals(bench.codec.sample_rate, replace(setup, sentence_count=count))
        planned.append((call, signals[count]))
    return {made.call.name: made for made in await bench.calls(planned)}


def _call(setup: Setup, profile: Profile, trim_ppm: float, caveats: list[str], joins_frames: bool) -> Call:
    """A channel starts at a random line (8.2.3.3). Any other profile is played as it is."""
    if not (channel := CHANNELS.get(profile.name)):
        return replace(long_call(setup, profile, trim_ppm), caveats=tuple(caveats))
    first = random.Random(f"{setup.seed} {channel.name}").randrange(len(profile))
    columns = (profile.delays_ms, profile.duplicate_delays_ms)
    delays_ms, duplicates_ms = (np.repeat(np.roll(column, -first), channel.packet_frames) for column in columns)
    by_frame = Profile(profile.name, delays_ms, duplicates_ms, profile.description)
    call = long_call(replace(setup, sentence_count=setup.sentence_count * channel.packet_frames), by_frame, trim_ppm)
    caveats = [*_doubts_about(profile, channel), *caveats]
    packet_frames = channel.packet_frames if joins_frames else 1
    if packet_frames != channel.packet_frames:
        caveats.append(f"the codec's packets have one frame, not {channel.packet_frames}")
    marks = {**call.marks, "first_line": first + 1}
    return replace(call, marks=marks, caveats=tuple(caveats), packet_frames=packet_frames)


def _doubts_about(profile: Profile, channel: JitterChannel) -> list[str]:
    """Why a profile that has a channel's name is not 3GPP's file, as far as that can be told."""
    if np.array_equal(profile.delays_ms, channel.stand_in().delays_ms):
        return ["the channel is a stand-in for 3GPP's file"]
    loss_percent = profile.statistics().loss_percent
    if len(profile) != LINES or abs(loss_percent - channel.loss_percent) > _LOSS_ROUNDING_PERCENT:
        return [
            f"the file has {len(profile)} lines and {loss_percent:.2f} % loss, "
            f"where 3GPP's has {LINES} and {channel.loss_percent:g} %"
        ]
    return []
