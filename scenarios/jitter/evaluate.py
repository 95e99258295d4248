"""From the jitter-buffer test's recordings to one result per condition."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...analysis.css import CSS_PERIOD_S
from ...analysis.curves import to_db
from ...analysis.delay import WINDOW_S, Delay
from ...analysis.playout import TRACING_RATE, Playout, trace_playout
from ...analysis.signal import as_signal, resample
from ...analysis.skew import skew_from_delays
from ...profiles.profile import REFERENCE
from ...profiles.trace import Trace
from ...rtp.codecs import FRAME_S
from .. import conditioning
from ..bench import NETWORK, NOMINAL_DBOV, SENDING, Point, Purpose, Recording
from ..ear import corrected, ear_correction
from ..elsewhere.belonging import why_ahead_of_time
from ..equipment import calls_at_the_device, equipment_delay_s, legs_to_output, report_equipment
from ..missing import add_to_missing
from ..procedure import STANDARD_CALLS, STANDARD_SENTENCES, Context, Recordings
from ..results import Curves, Event, Findings, Result, profile_note
from ..rig import check_rig, rate_error_ppm
from ..skew import ALLOWED_TRIM_ERROR_PPM, check_trim, report_trim
from . import delays
from .behaviour import add_behaviour, network_of
from .claims import add_claims
from .quality import (
    NO_REFERENCE,
    PairScores,
    add_caveats_on_scoring,
    add_quality,
    clean_sentences,
    no_reference,
    score_codec,
    score_pairs,
)
from .reported import add_reported
from .returned import ReturnedSpeech, returns_in_speech
from .room import noise_cost, room_at_the_ear
from .silence import missing_speech_s

LIMITED_VALUES = frozenset(
    {"delay_ms", "min_delay_ms", "max_delay_ms", "constant_delay_ms", "send_delay_ms", "total_delay_ms"}
    | {"missing_sentences", "mos", "quality_loss", "max_quality_loss"}
    | {"jumps", "stretches", "dropouts", "concealed_spans", "concealed_percent", "time_added_ms", "time_removed_ms"}
    | {"late_loss_percent", "excess_delay_ms", "behind_buffer_ms", "adapt_time_s", "recover_time_s"}
    | {"jitter_passed_percent", "added_jitter_ms"}
)

ADVICE_ON_DRIFT = "If the device has a clock of its own, run with --skew-ppm measure."

_NOTICEABLE_DRIFT_PPM = 5.0


@dataclass(frozen=True)
class Heard:
    """All that is read from one long call's audio."""

    sentences: list[Delay]
    constant_ms: float | None
    scores: PairScores
    playout: Playout
    gain_db: float
    """Between the full scales of the speech that was sent and of its recording."""


def hear_call(recording: Recording, context: Context) -> Heard:
    """An artificial ear's signal is read with the diffuse-field correction (8.10.4.3)."""
    codec, start = context.codec, round(recording.call.profile_start_s * context.codec.sample_rate)
    correction = ear_correction("diffuse_field", context.interface, Findings())
    played = recording.audio[Point.NETWORK_IN]
    recorded = corrected(recording.audio[Point.DEVICE_OUT], codec.sample_rate, correction)
    sentences = delays.find_sentences(recording, played, recorded, codec)
    constant_ms = delays.constant_delay_ms(recording, played, recorded, codec)
    clean = clean_sentences(recording) if context.scorer.takes_fullband else []
    scores = score_pairs(played[start:], recorded[start:], codec.sample_rate, sentences, context.scorer, clean)
    gain_db = float(to_db(np.var(recorded[start : len(played)])) - to_db(np.var(played[start:])))
    # `np.var` copies its signal, so a third signal is loaded only after it, to keep the peak of memory down.
    coded = as_signal(recording.audio[Point.CODED][start:], "coded speech")
    if is_reference := recording.call.profile.name == REFERENCE:
        distinct = round(recording.call.marks["cycle_s"] / WINDOW_S)
        scores = replace(scores, of_the_codec=score_codec(played[start:], coded, codec, len(sentences), distinct))
        if context.interface.kind == "acoustic" and all(each.delay_s is not None for each in sentences[:2]):
            witnesses = [recorded[start:], *room_at_the_ear(recording, context.interface, codec.sample_rate)]
            cost = min(noise_cost(played[start:], coded, witness, gain_db, codec) for witness in witnesses)
            scores = replace(scores, noise_cost=cost)
    del played  # an hour of it is 230 MB
    # The coded speech has the codec's lag in it already.
    around_s = [None if sentence.delay_s is None else sentence.delay_s - codec.lag_s for sentence in sentences]
    recorded = resample(recorded[start:], codec.sample_rate, TRACING_RATE)
    coded = resample(coded, codec.sample_rate, TRACING_RATE)
    playout = trace_playout(coded, recorded, TRACING_RATE, around_s)
    if is_reference:
        scores = replace(scores, is_intact=playout.is_intact)
    return Heard(delays.with_tracked_delays(sentences, playout, codec), constant_ms, scores, playout, gain_db)


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    long_calls = calls_at_the_device(Purpose.LONG_SPEECH, recordings, context)
    short_calls = calls_at_the_device(Purpose.SHORT_DELAY, recordings, context)
    calls = delays.call_delays(short_calls, context.codec)
    results: list[Result] = []
    reference: PairScores | None = None
    drift_ppm = 0.0
    # Other processes are sent this function, so its context must hold nothing that cannot be pickled.
    hear = partial(hear_call, context=replace(context, each=map, noise_scorer=None, video_scorer=None))
    for recording, heard in zip(long_calls, context.each(hear, long_calls), strict=True):
        found = Findings()
        if not reference and recording.call.profile.name != REFERENCE:
            reference = no_reference(heard.scores, len(heard.playout.is_intact))
        events, curves = evaluate_call(recording, heard, calls, reference, context, found)
        reference = reference or heard.scores
        if recording.call.profile.name == REFERENCE:
            drift_ppm = _sure_drift_ppm(recording, heard.sentences, ALLOWED_TRIM_ERROR_PPM)
        report_trim(recordings, recording.call.clock_ppm, found)
        check_trim(recordings, recording.call.clock_ppm, found, drift_ppm)
        if short_calls and context.points != NETWORK and not conditioning.is_conditioned(short_calls[0].call):
            found.notes.append(conditioning.NOT_CONDITIONED)
        invalid = check_rig([recording, *short_calls], context.tolerance_ms, found)
        if context.points != NETWORK:  # RTP that came back lies as early as its quickest packet, and so ahead of others
            invalid = invalid or why_too_early(recording, heard.playout, context)
        if reference.failures == [NO_REFERENCE]:
            invalid = f"it rests on {NO_REFERENCE}"
        elif not invalid and results and results[0].invalid_reason:
            invalid = f"in the reference call, {results[0].invalid_reason}"
        result = found.result(recording.call.profile.name, invalid)
        results.append(replace(result, events=events, curves=curves, is_standard_subject=context.points != NETWORK))
    return results


def why_too_early(recording: Recording, playout: Playout, context: Context) -> str | None:
    reason = why_ahead_of_time(recording, playout, context.codec)
    if reason and equipment_delay_s(context.interface, "receive"):
        return f"{reason}, or else receive_ms under [equipment] is too great"
    return reason


def evaluate_call(
    recording: Recording,
    heard: Heard,
    calls: delays.CallDelays,
    reference: PairScores | None,
    context: Context,
    found: Findings,
) -> tuple[tuple[Event, ...], Curves]:
    codec, call = context.codec, recording.call
    sentences, constant_ms, scores = heard.sentences, heard.constant_ms, heard.scores
    returns = returns_in_speech(recording, heard.playout)
    returned = ReturnedSpeech(recording, returns, len(sentences)) if returns else None
    at_device = returned.sentences(sentences, codec) if returned else sentences
    rig_s = delays.rig_delay_s(recording, codec)
    delays.add_delays(found, at_device, rig_s, delays.with_lateness_ms(constant_ms, recording), calls)
    delays.add_total(found, calls, can_send=context.points >= SENDING)
    found.add("compensation_ms", call.profile.compensation_ms)
    found.add("codec_lag_ms", 1000 * codec.lag_s)
    report_equipment(found, context.interface, *legs_to_output(context))
    if calls.send_ms:
        report_equipment(found, context.interface, "send")
    add_caveats_on_scoring(found, recording, context)
    if not reference and (nominal_dbov := context.interface.nominal_output_dbov) is not None:
        found.add("receive_gain_db", heard.gain_db + NOMINAL_DBOV - nominal_dbov)
    add_quality(found, scores, reference or scores, len(sentences))

    playout = replace(heard.playout, delays_s=heard.playout.delays_s - call.profile.compensation_ms / 1000)
    network = network_of(recording, round(len(sentences) * WINDOW_S / FRAME_S), found)
    if returned:
        network = returned.network(network)
    extra_distortion = np.maximum(scores.distortion - (reference.distortion if reference else 0), 0)
    before_s = None if constant_ms is None else constant_ms / 1000
    events = add_behaviour(found, playout, network, extra_distortion, before_s, codec)
    behind_s = behind_ms / 1000 if isinstance(behind_ms := found.values["behind_buffer_ms"], float) else 0.0
    intact_when_clean = (reference or scores).is_intact
    assert intact_when_clean is not None
    add_to_missing(found, missing_speech_s(playout, network, sentences, intact_when_clean, before_s, behind_s))
    # A short call in which the device plays nothing would otherwise only drop out of the adjustment.
    add_to_missing(found, CSS_PERIOD_S * calls.receive_ms.count(None))
    add_claims(found, recording, playout)
    if recording.rig.reported_delays_ms:
        found.add("reported_delays_ms", delays.reported_by_sentence(recording), "the device reported none")
    add_reported(found, recording, heard.playout)

    _add_notes(found, recording, sentences, len(calls.receive_ms))
    if returned:
        returned.add_to(found)
    track_s = returned.track_s(playout.delays_s) if returned else playout.delays_s
    return events, Curves(1000 * track_s, scores.distortion)


def _add_notes(found: Findings, recording: Recording, sentences: Sequence[Delay], calls: int) -> None:
    profile = recording.call.profile
    if len(sentences) != STANDARD_SENTENCES:
        found.notes.append(f"Not the standard's length: {len(sentences)} sentences, not {STANDARD_SENTENCES}.")
    if calls < STANDARD_CALLS:
        found.notes.append(f"Fewer short calls than the standard's {STANDARD_CALLS}: {calls}.")
    if profile.name != REFERENCE:
        if profile.description:
            found.notes.append(profile_note(profile.description))
        speech_s, profile_s = len(sentences) * WINDOW_S, len(profile) * FRAME_S
        if profile_s > max(speech_s, STANDARD_SENTENCES * WINDOW_S) and not isinstance(profile, Trace):
            found.notes.append(f"Only the first {speech_s:g} s of {profile.name}'s {profile_s:.0f} s were played.")
        return
    if drift_ppm := _sure_drift_ppm(recording, sentences, _NOTICEABLE_DRIFT_PPM):
        found.notes.append(f"With no impairment the delay drifts by {drift_ppm:.0f} ppm. {ADVICE_ON_DRIFT}")


def _sure_drift_ppm(recording: Recording, sentences: Sequence[Delay], least_ppm: float) -> float:
    """How fast the delay grows, by Annex D. It is 0 unless that is surely faster than `least_ppm`, either way."""
    drift = skew_from_delays([sentence.delay_s for sentence in sentences])
    error_ppm = np.hypot(drift.standard_error_ppm or 0, rate_error_ppm(recording))
    return drift.skew_ppm if drift.skew_ppm and abs(drift.skew_ppm) > least_ppm + 3 * error_ppm else 0.0
