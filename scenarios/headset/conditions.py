"""A call under a condition that a radio tester makes, or that a model stands in for."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...analysis.signal import FloatArray
from ...profiles import Profile
from ...profiles.profile import LOST, REFERENCE
from ...rtp import get_codec
from ...rtp.codecs import FRAME_S, Codec
from ..bench import Bench, Call, Cue, Point, Purpose, Recording
from ..directions import SEND, Direction
from ..procedure import Context, RadioCondition, Recordings, Setup, calls_for

NO_CONDITION = RadioCondition(REFERENCE, None, {}, False, None, None)


def sample_rate(bench: Bench, setup: Setup, condition: RadioCondition) -> int:
    """The reference for a change is a call in the new codec, as in scenario 3."""
    last = get_codec(setup.next_codec) if setup.next_codec else bench.codec
    return last.sample_rate if condition is NO_CONDITION else max(last.sample_rate, bench.codec.sample_rate)


async def call_under(
    bench: Bench,
    setup: Setup,
    condition: RadioCondition,
    direction: Direction,
    call: Call,
    signals: Mapping[Point, FloatArray],
) -> Recording:
    """What happens in a pause begins at the call's `profile_start_s`, and has the bench's `pause_s` to end."""
    model = condition.uplink if direction is SEND else condition.downlink
    is_emulated = bool(condition.action and (condition.downlink or condition.uplink))
    settings = {
        f"{way} model": profile.description for way in ("downlink", "uplink") if (profile := getattr(condition, way))
    }
    call = replace(
        call,
        name=f"{direction.name}-{condition.name}",
        marks={**call.marks, "emulated": is_emulated, "pause_s": setup.pause_s},
        settings=settings if is_emulated else condition.values,
        caveats=(*call.caveats, *["a packet-level model stands in for the radio tester"] * is_emulated),
    )
    if model and condition.in_pause:
        model = _once(model, call.duration_s)
        call = replace(call, uplink=model) if direction is SEND else replace(call, profile=model)
    elif model:
        # The device meets the downlink's trouble while it sends too.
        uplink = _without_loss(model) if direction is SEND else None
        call = replace(call, profile=condition.downlink or call.profile, uplink=uplink)
    if condition is NO_CONDITION:
        call = replace(call, codec=setup.next_codec)
    elif condition.in_pause:
        cue = Cue(call.profile_start_s, setup.next_codec, condition.action, condition.values)
        call = replace(call, cues=(cue,), sample_rate=sample_rate(bench, setup, condition))
    if condition.in_pause or condition.action not in bench.controls:
        return await bench.call(call, signals)
    await bench.act(condition.action, {**condition.values, "state": "on"})
    try:
        return await bench.call(call, signals)
    finally:
        await bench.act(condition.action, {**condition.values, "state": "off"})


def _once(profile: Profile, duration_s: float) -> Profile:
    """As long as the call, so that its event does not come round again."""
    delays_ms = np.full(round(duration_s / FRAME_S), profile.compensation_ms)
    delays_ms[: len(profile)] = profile.delays_ms[: len(delays_ms)]
    return Profile(profile.name, delays_ms, description=profile.description, floor_ms=profile.floor_ms)


def _without_loss(profile: Profile) -> Profile:
    """The reference client loses and conceals nothing (4.1). Its silence for a lost packet would be scored."""
    is_lost = profile.delays_ms == LOST
    delays_ms = np.where(is_lost, profile.compensation_ms, profile.delays_ms)
    return Profile(profile.name, delays_ms, profile.duplicate_delays_ms, profile.description, floor_ms=profile.floor_ms)


def loses_sent_speech(call: Call) -> bool:
    """Whether we lost some of the device's packets outside a pause, as the calls of earlier releases did."""
    return bool(call.uplink and not call.cues and np.any(call.uplink.delays_ms == LOST))


def by_condition(recordings: Recordings) -> dict[str, dict[str, Recording]]:
    """Each condition's calls, by direction."""
    grouped: dict[str, dict[str, Recording]] = {}
    for recording in calls_for(Purpose.MEASUREMENT, recordings):
        way, _, condition = recording.call.name.partition("-")
        grouped.setdefault(condition, {})[way] = recording
    return grouped


def final_codec(call: Call, context: Context) -> Codec:
    spec = next((cue.codec for cue in call.cues if cue.codec), call.codec)
    return get_codec(spec) if spec else context.codec


def rate_of(call: Call, context: Context) -> int:
    return call.sample_rate or final_codec(call, context).sample_rate


def why_not_in_codec(recording: Recording, context: Context, from_s: float) -> str | None:
    """What a device sends in another mode than the row's is no result for that row."""
    wanted, modes = final_codec(recording.call, context), recording.rig.received_modes
    during = [
        *[mode for mode in modes if mode.time_s <= from_s][-1:],
        *(mode for mode in modes if mode.time_s > from_s),
    ]
    for mode in during:
        if mode.codec != wanted.name or mode.bitrate not in (None, wanted.bitrate):
            return f"the device sent {mode}, not {wanted.spec}"
    return None


def why_overran(recording: Recording) -> str | None:
    """A change must be complete within its pause."""
    call = recording.call
    end_s = call.profile_start_s + call.marks["pause_s"]
    ends_s = [time_s for time_s in recording.rig.cue_times_s if time_s > 0]
    if call.cues and max(ends_s, default=0) > end_s:
        took_s = max(ends_s) - call.profile_start_s
        return f"the change took {took_s:.1f} s, which is more than the pause: raise pause_s in the bench file"
    return None
