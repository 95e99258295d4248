"""From the recordings of TS 26.114's test to one result for each channel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, islice

import numpy as np
from pydantic import Field

from ...analysis.delay import WINDOW_S
from ...analysis.playout import Playout
from ...analysis.reference_buffer import reference_buffer
from ...analysis.signal import FloatArray
from ...profiles.channels import CHANNELS
from ...profiles.profile import REFERENCE
from ...profiles.trace import Trace
from ...rtp.codecs import FRAME_S, Codec
from ..bench import Call, Purpose, Recording
from ..elsewhere.belonging import why_ahead_of_time
from ..equipment import calls_at_the_device, legs_to_output, report_equipment
from ..jitter.behaviour import add_behaviour, network_of
from ..jitter.evaluate import Heard, hear_call
from ..jitter.quality import PairScores, add_caveats_on_scoring, add_quality
from ..jitter.reported import add_reported
from ..jitter.silence import missing_speech_s
from ..missing import add_to_missing
from ..procedure import Context, Recordings, Table
from ..results import Event, Findings, Plot, Result, profile_note
from ..rig import check_rig
from ..skew import report_trim
from .frames import Frames, by_packet, follow_frames, own_doing

_ALLOWANCE_MS, _MOST_JITTER_LOSS_PERCENT = 60, 1
_PERCENTILES = np.arange(101)
_JUDGED = slice(1, 91)
_NOT_HEARD = "no speech was heard"
# A few frames seem to sound before they can, since well concealed ones pass for played.
_SHORTEST_WAITS_SHARE, _WAIT_ERROR_MS = 0.02, 1.0


class Parameters(Table):
    behind_buffer_ms: float | None = Field(default=None, ge=0, le=2000)
    """From the start of a frame's decoding to its sound, if the device's maker knows it."""


@dataclass(frozen=True)
class _Channel:
    """One call's findings, but for those that rest on the other calls too."""

    recording: Recording
    found: Findings
    events: tuple[Event, ...]
    frames: Frames | None
    invalid_reason: str | None


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    calls = calls_at_the_device(Purpose.LONG_SPEECH, recordings, context)
    if not calls or calls[0].call.profile.name != REFERENCE:
        return []
    # Other processes are sent this function, so its context must hold nothing that cannot be pickled.
    hear = partial(hear_call, context=replace(context, each=map, noise_scorer=None, video_scorer=None))
    channels = []
    clean: PairScores | None = None
    for recording, heard in zip(calls, context.each(hear, calls), strict=True):
        clean = clean or heard.scores
        channels.append(_follow(recording, heard, _repeated(clean, heard), context.codec))
    stated_ms = context.read(Parameters).behind_buffer_ms
    shown_s = [each.frames.least_behind_s for each in channels if each.frames]
    seeming_ms = 1000 * float(np.median([time_s for time_s in shown_s if time_s is not None] or [0]))
    results: list[Result] = []
    for channel in channels:
        recording, found = channel.recording, channel.found
        _add_buffering(found, recording, channel.frames, seeming_ms, stated_ms)
        report_equipment(found, context.interface, *legs_to_output(context))
        add_caveats_on_scoring(found, recording, context)
        report_trim(recordings, recording.call.clock_ppm, found)
        invalid = check_rig([recording], context.tolerance_ms, found) or channel.invalid_reason
        if not invalid and results and results[0].invalid_reason:
            invalid = f"in the reference call, {results[0].invalid_reason}"
        results.append(replace(found.result(recording.call.profile.name, invalid), events=channel.events))
    return results


def _repeated(clean: PairScores, heard: Heard) -> PairScores:
    """The clean call's scores, drawn out to the length of a channel's call, in which the same speech goes round."""
    assert clean.is_intact is not None
    pairs = len(heard.scores.scores)
    return replace(
        clean,
        scores=list(islice(cycle(clean.scores), pairs)),
        is_whole=list(islice(cycle(clean.is_whole), pairs)),
        distortion=np.resize(clean.distortion, len(heard.scores.distortion)),
        is_intact=np.resize(clean.is_intact, len(heard.playout.is_intact)),
    )


def _follow(recording: Recording, heard: Heard, clean: PairScores, codec: Codec) -> _Channel:
    call, sentences = recording.call, heard.sentences
    playout = replace(heard.playout, delays_s=heard.playout.delays_s - call.profile.compensation_ms / 1000)
    before_s = None if heard.constant_ms is None else heard.constant_ms / 1000
    detail = Findings()
    logged = network_of(recording, round(len(sentences) * WINDOW_S / FRAME_S), detail)
    network = by_packet(logged, call.packet_frames)
    extra_distortion = np.maximum(heard.scores.distortion - clean.distortion, 0)
    events = add_behaviour(detail, playout, network, extra_distortion, before_s, codec)
    add_quality(detail, heard.scores, clean, len(sentences))
    frames = follow_frames(playout, logged, call.packet_frames, before_s, codec)

    found = Findings()
    _add_jitter_loss(found, frames, events, playout)
    for name in ("packets_sent", "packets_lost", "stretches", "concealed_percent", "mos", "quality_loss"):
        found.add(name, detail.values[name], detail.reasons.get(name))
    if isinstance(call.profile, Trace) and call.profile.placement:
        found.add("max_quality_loss", detail.values["max_quality_loss"], detail.reasons.get("max_quality_loss"))
    found.add("kept_quality_percent", detail.values["kept_quality_percent"])
    found.inapplicable |= detail.inapplicable
    found.doubts |= detail.doubts
    found.caveats += detail.caveats
    assert clean.is_intact is not None
    behind_s = (frames and frames.least_behind_s) or 0.0
    add_to_missing(found, missing_speech_s(playout, network, sentences, clean.is_intact, before_s, behind_s))
    add_reported(found, recording, heard.playout)
    if "first_line" in call.marks:
        found.add("first_line", round(call.marks["first_line"]))
    if call.profile.description and call.profile.name != REFERENCE:
        found.notes.append(profile_note(call.profile.description))
    return _Channel(recording, found, events, frames, why_ahead_of_time(recording, heard.playout, codec))


def _add_jitter_loss(found: Findings, frames: Frames | None, events: Sequence[Event], playout: Playout) -> None:
    if not frames:
        found.add("jitter_loss_percent", None, _NOT_HEARD)
        return
    sent = int(frames.is_sent_speech.sum())
    inserted, dropped, unsure = own_doing(events, playout)
    dropped += frames.dropped_beside_gaps
    unsure += frames.dropped_beside_gaps // 2  # that count allows for the slowest recovery, and so is too low
    fewest_late, most_late = frames.late_count_range
    counts = (frames.late_count, fewest_late, most_late + unsure)
    percent, least, most = (100 * (count + inserted + dropped) / sent for count in counts)
    is_open = percent < _MOST_JITTER_LOSS_PERCENT <= most
    reason = f"the audio does not show clearly enough what became of each frame: it is {least:.2f} to {most:.2f} %"
    found.add("jitter_loss_percent", None if is_open else percent, reason)
    found.add("speech_frames", sent)
    found.add("late_frames", frames.late_count)
    found.add("inserted_frames", inserted)
    found.add("dropped_frames", dropped)


def _reference_ms(call: Call) -> FloatArray:
    """The reference buffer's time for each line of the profile that was played."""
    channel = CHANNELS.get(call.profile.name)
    step = channel.packet_frames if channel else 1
    played = round(call.marks["sentences"] * WINDOW_S / FRAME_S)
    length = min(played, len(call.profile)) if channel else played
    return reference_buffer(np.resize(call.profile.delays_ms, length)[::step], 1000 * FRAME_S * step).buffering_ms


def _add_buffering(
    found: Findings, recording: Recording, frames: Frames | None, seeming_ms: float, stated_ms: float | None
) -> None:
    """All of a frame's wait counts, but for the delay behind the buffer that the user has stated.

    `seeming_ms` is what the late packets show of that delay. It earns no pass, since a deep buffer that throws
    its slowest packets away sounds just the same.
    """
    if not frames or np.isnan(frames.waits_s).all():
        found.add("buffering_excess_ms", None, _NOT_HEARD)
        return
    if recording.rig.is_start_unknown:  # the test has two criteria, and one alone must not pass it
        found.add("buffering_excess_ms", None, "the recording's start is unknown")
        return
    waits_ms = 1000 * frames.waits_s
    shortest_ms = max(float(np.nanquantile(waits_ms, _SHORTEST_WAITS_SHARE)), 0)
    if stated_ms is not None:
        if stated_ms > shortest_ms + _WAIT_ERROR_MS:
            reason = f"behind_buffer_ms is {stated_ms:g}, but frames sounded {shortest_ms:.1f} ms after they came"
            found.add("buffering_excess_ms", None, reason)
            return
        found.caveats.append(f"the {stated_ms:g} ms behind the buffer are as stated, not measured")
    ours_ms = np.nanpercentile(np.maximum(waits_ms - (stated_ms or 0), 0), _PERCENTILES)
    theirs_ms = np.percentile(_reference_ms(recording.call), _PERCENTILES)
    excess_ms = float(np.max((ours_ms - theirs_ms)[_JUDGED]))
    seeming_ms = min(seeming_ms, shortest_ms) if stated_ms is None else 0
    is_open = excess_ms - seeming_ms <= _ALLOWANCE_MS < excess_ms
    reason = (
        f"it is {excess_ms:.1f} ms, but {seeming_ms:.1f} ms of that seem to lie behind the buffer: "
        "state what does, with --sweep parameters.behind_buffer_ms=MS"
    )
    found.add("buffering_excess_ms", None if is_open else excess_ms, reason)
    for prefix, times_ms in (("", ours_ms), ("reference_", theirs_ms)):
        found.add(f"{prefix}buffering_median_ms", float(times_ms[50]))
        found.add(f"{prefix}buffering_p90_ms", float(times_ms[90]))
    shares = _PERCENTILES.astype(float)
    others = (
        ("reference buffer", theirs_ms, shares),
        (f"limit: the reference and {_ALLOWANCE_MS} ms", theirs_ms[_JUDGED] + _ALLOWANCE_MS, shares[_JUDGED]),
    )
    found.plots.append(
        Plot("buffering_time", "Buffering time, ms", "Share of frames, %", ours_ms, shares, others=others)
    )
