"""Receive and send delay (TS 26.132 8.10.1, 8.10.2 and 8.10.4.2)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...analysis.css import CSS_PERIOD_S
from ...analysis.delay import WINDOW_S, Delay, find_delay
from ...analysis.playout import Playout
from ...analysis.signal import FloatArray
from ...rtp.codecs import Codec
from .. import stimuli
from ..bench import Point, Recording
from ..results import Findings
from ..returned import early_by_s, returns_in_css
from ..sending_delay import add_with_sending, buffer_wait_s

CONVERGENCE_SENTENCES = 2

_EARLIEST_S = -0.1
_MOST_LOST, _SURE_CONFIDENCE = 0.6, 0.5
_SAME_DELAY_S = 0.0001
_CONCEALED = "too many packets were lost to tell the speech from its concealment"


@dataclass(frozen=True)
class CallDelays:
    """From the short calls. `send_ms` is empty for a device that only receives."""

    receive_ms: list[float | None]
    send_ms: list[float | None]
    send_lateness_ms: float = 0.0
    """`RigLog.buffer_lateness_s` of the worst call."""


def converged(count: int) -> slice:
    """The sentences that count: all but the first two, unless that would leave less than a pair."""
    return slice(CONVERGENCE_SENTENCES if count >= CONVERGENCE_SENTENCES + 2 else 0, count)


def percentile_95(delays_ms: Sequence[float | None]) -> float | None:
    """The largest value but two of 38, and in a run of another length but one in every 19.

    A missing delay might have been the largest, so it counts as that. If too many are missing, there is no result.
    """
    ordered = sorted(math.inf if delay_ms is None else delay_ms for delay_ms in delays_ms)
    value_ms = ordered[-1 - len(ordered) // 19]
    return None if value_ms == math.inf else value_ms


def rig_delay_s(recording: Recording, codec: Codec) -> float:
    """What is not the device's in receiving: the profile's compensation value, and the codec's lag within a frame."""
    return recording.call.profile.compensation_ms / 1000 + codec.lag_s


def constant_delay_ms(recording: Recording, played: FloatArray, recorded: FloatArray, codec: Codec) -> float | None:
    rig_s, end_s = rig_delay_s(recording, codec), recording.call.marks["css_end_s"]
    delay_s = stimuli.third_css_delay(played, recorded, codec.sample_rate, end_s, rig_s + _EARLIEST_S).delay_s
    return None if delay_s is None else 1000 * (delay_s - rig_s)


def with_lateness_ms(constant_ms: float | None, recording: Recording) -> float | None:
    """The constant delay at the device. It is the recording's, unless that was made from RTP that came back."""
    if constant_ms is None or recording.rig.returned_lateness is None:
        return constant_ms
    _, missing_s = returns_in_css(recording, (constant_ms + recording.call.profile.compensation_ms) / 1000)
    return constant_ms + 1000 * missing_s


def call_delays(short_calls: Sequence[Recording], codec: Codec) -> CallDelays:
    receive_ms, send_ms = [], []
    for recording in short_calls:
        audio = recording.audio
        constant_ms = constant_delay_ms(recording, audio[Point.NETWORK_IN], audio[Point.DEVICE_OUT], codec)
        receive_ms.append(with_lateness_ms(constant_ms, recording))
        if end_s := recording.call.marks.get("send_css_end_s"):
            send_ms.append(_send_delay_ms(recording, end_s, codec))
    lateness_s = max((recording.rig.buffer_lateness_s for recording in short_calls), default=0.0)
    return CallDelays(receive_ms, send_ms, 1000 * lateness_s)


def _send_delay_ms(recording: Recording, end_s: float, codec: Codec) -> float | None:
    """Of the CSS that ends at `end_s`, up to the arrival of its packets."""
    rig = recording.rig
    if rig.buffer_underruns or rig.buffer_overruns:  # then our buffer's share is not known
        return None
    signals = recording.audio[Point.DEVICE_IN], recording.audio[Point.NETWORK_OUT]
    from_s = buffer_wait_s(rig, 0, math.inf) + _EARLIEST_S
    if (delay_s := stimuli.third_css_delay(*signals, codec.sample_rate, end_s, from_s).delay_s) is None:
        return None
    return 1000 * (delay_s - buffer_wait_s(rig, end_s - CSS_PERIOD_S + delay_s, end_s + delay_s))


def find_sentences(recording: Recording, played: FloatArray, recorded: FloatArray, codec: Codec) -> list[Delay]:
    """Each sentence's delay as measured, the rig's share included."""
    call = recording.call
    first_s = rig_delay_s(recording, codec) + _EARLIEST_S
    jitter_s = max(float(np.nanmax(recording.packets.planned_s - recording.packets.offered_s, initial=0)) - first_s, 0)
    # Short of one round of the sentences, where the same sentence would be found again.
    span_s = min(jitter_s + stimuli.LONGEST_DEVICE_DELAY_S, call.marks["cycle_s"] - 1)
    starts_s = call.profile_start_s + WINDOW_S * np.arange(call.marks["sentences"])
    found = []
    for start_s in starts_s:
        from_s = first_s - early_by_s(recording, start_s + WINDOW_S / 2)
        search_s = from_s, min(first_s + span_s, from_s + call.marks["cycle_s"] - 1)
        found.append(find_delay(played, recorded, codec.sample_rate, start_s, WINDOW_S, search_s))
    return [_unless_concealed(delay, recording, start_s) for delay, start_s in zip(found, starts_s, strict=True)]


def _unless_concealed(delay: Delay, recording: Recording, start_s: float) -> Delay:
    """With most packets lost, what matches best may be a pitch period that the device repeated."""
    if delay.confidence >= _SURE_CONFIDENCE:
        return delay
    log = recording.packets
    is_lost = np.isnan(log.planned_s[(log.offered_s >= start_s) & (log.offered_s < start_s + WINDOW_S)])
    is_hopeless = is_lost.sum() > _MOST_LOST * len(is_lost)
    return Delay(None, delay.confidence, _CONCEALED) if is_hopeless else delay


def with_tracked_delays(sentences: Sequence[Delay], playout: Playout, codec: Codec) -> list[Delay]:
    """Gives the median of its track to a sentence that was played, but at so many delays that none stands out.

    The correlation of such a sentence has no peak, or has it a pitch period away from any delay that it had.
    """
    shape = len(sentences), -1
    tracks_s = np.where(playout.is_intact, playout.delays_s + codec.lag_s, np.nan).reshape(shape)
    mended = []
    for delay, track_s, is_speech in zip(sentences, tracks_s, playout.is_speech.reshape(shape), strict=True):
        heard_s = np.sort(track_s[~np.isnan(track_s)])
        is_held = delay.delay_s is not None and bool(np.any(np.abs(heard_s - delay.delay_s) < _SAME_DELAY_S))
        needs_track = delay.confidence < _SURE_CONFIDENCE and not is_held and 2 * len(heard_s) > is_speech.sum()
        mended.append(Delay(float(heard_s[len(heard_s) // 2]), delay.confidence) if needs_track else delay)
    return mended


def reported_by_sentence(recording: Recording) -> list[float | None]:
    """The mean of the device's own figures over the middle half of each sentence's window, where its speech is."""
    times_s, delays_ms = np.array(recording.rig.reported_delays_ms).T
    places = (times_s - recording.call.profile_start_s) / WINDOW_S
    within = [
        delays_ms[np.abs(places - index - 0.55) < 0.25] for index in range(round(recording.call.marks["sentences"]))
    ]
    return [float(values.mean()) if values.size else None for values in within]


def add_delays(
    found: Findings, sentences: Sequence[Delay], rig_s: float, constant_ms: float | None, calls: CallDelays
) -> None:
    receive_ms = [delay_ms for delay_ms in calls.receive_ms if delay_ms is not None]
    ccva_ms = max(0.0, max(receive_ms) - constant_ms) if receive_ms and constant_ms is not None else None
    delays_ms = [None if s.delay_s is None else 1000 * (s.delay_s - rig_s) + (ccva_ms or 0) for s in sentences]
    counted_ms = delays_ms[converged(len(delays_ms))]
    known_ms = [delay_ms for delay_ms in counted_ms if delay_ms is not None]
    delay_ms = percentile_95(counted_ms)
    missing = [str(number) for number, value in enumerate(delays_ms, 1) if value is None]
    dropout = f"dropout: the recording does not hold sentence {', '.join(missing)}"
    if any(sentence.reason == _CONCEALED for sentence in sentences):
        dropout += f", or {_CONCEALED}"
    found.add("delay_ms", delay_ms, dropout)
    found.add("sentence_delays_ms", delays_ms, dropout)
    found.add("sentence_confidences", [sentence.confidence for sentence in sentences])
    found.add("missing_sentences", len(counted_ms) - len(known_ms))
    found.add("min_delay_ms", min(known_ms, default=None), dropout)
    found.add("max_delay_ms", max(known_ms, default=None), dropout)

    no_css = "the CSS was not found in the recording"
    found.add("constant_delay_ms", constant_ms, no_css)
    found.add("call_delays_ms", calls.receive_ms, no_css)
    found.add("ccva_ms", ccva_ms, no_css if calls.receive_ms else "no short call was made")
    if ccva_ms is None:
        found.notes.append("The delays lack the call-to-call adjustment.")


def add_total(found: Findings, calls: CallDelays, can_send: bool) -> None:
    sent_ms = [delay_ms for delay_ms in calls.send_ms if delay_ms is not None]
    send_ms = max(sent_ms) if sent_ms and len(sent_ms) == len(calls.send_ms) else None
    if calls.send_ms:
        reason = "the CSS did not come through in sending, or the reference client's buffer ran empty or full"
        found.add("send_delays_ms", calls.send_ms, reason)
    else:
        reason = "no short call was made" if can_send else "the device only receives"
    if not can_send:
        found.inapplicable |= {"send_delay_ms", "total_delay_ms"}
    add_with_sending(found, "send_delay_ms", send_ms, reason, calls.send_lateness_ms)
    receive_ms = found.values["delay_ms"]
    total_ms = send_ms + receive_ms if send_ms is not None and isinstance(receive_ms, float) else None
    unless = reason if send_ms is None else found.reasons.get("delay_ms")
    add_with_sending(found, "total_delay_ms", total_ms, unless, calls.send_lateness_ms)
