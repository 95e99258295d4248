"""The glitches and the delay of a device that played a captured stream, found as the jitter-buffer test finds them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....analysis.alignment import STEP_S
from ....analysis.deadline import TIE_S
from ....analysis.playout import PAUSE_STEPS, SMALLEST_CHANGE_S, TRACING_RATE, Playout, delays_around
from ....analysis.signal import FloatArray, resample
from ....rtp.capture.files import Integers
from ....rtp.capture.model.discontinuities import Discontinuity
from ....rtp.capture.sent import Flags, SentPackets
from ....scenarios.jitter.behaviour import Network, add_behaviour
from ....scenarios.packing import STEPS_PER_FRAME, Packing, by_frame
from ....scenarios.results import Event, Findings
from ...lab.audio.port import Track
from .feed import DeviceFeed
from .following import follow, steps_for
from .outcome import NOT_FOUND, Basis, DevicePlayout, GlitchCause, HeardGlitch, HeardPackets, cause_of, with_delays
from .playing import longest_wait_s

_FEWEST_STEPS = 5
# The edges of a glitch, and a decoder's way back after a loss, take up to this long.
_FRINGE_S = 0.3
_FADED_DB = -4.0
_LONGEST_JUMP_MS = 60.0
_SILENT = "the stream holds no sound that is loud and long enough to be followed"
_REPEATING = "the stream's sound repeats itself, as a tone does, and so fits any delay"


@dataclass(frozen=True)
class _Steps:
    """The stream in steps of 10 ms. Its delays count from the least, which is `base_s` on the device's clock."""

    packets: Integers
    """Each step's place among the `SentPackets`, or -1 if no speech was sent for it."""
    delays_s: FloatArray
    """By packet, and infinite for one that is lost."""
    base_s: float

    def of(self, by_packet: FloatArray) -> FloatArray:
        return np.append(by_packet, np.nan)[self.packets]

    def packets_in(self, frames: Sequence[int], is_wanted: Flags) -> Integers:
        packets = np.unique(self.packets.reshape(-1, STEPS_PER_FRAME)[list(frames)])
        return packets[(packets >= 0) & is_wanted[packets]]


def hear(
    device: str, sent: SentPackets, feed: DeviceFeed, reference: Track, played: Track, breaks: Sequence[Discontinuity]
) -> HeardPackets:
    steps = _steps(sent, feed)
    signals = (resample(track.samples, track.sample_rate, TRACING_RATE) for track in (reference, played))
    own_s = steps.of(sent.delays_s + sent.offset_s)
    if np.isnan(own_s).all():
        return HeardPackets(DevicePlayout.unmeasured(device, _SILENT, feed.notes), has_sound=False)
    followed = follow(next(signals), next(signals), own_s, longest_wait_s(feed))
    if not (followed.traced.is_intact & ~followed.is_empty).any():
        has_speech = (followed.traced.is_speech & ~followed.is_empty).any()
        reason = NOT_FOUND if has_speech else _REPEATING if followed.is_repeating.any() else _SILENT
        return HeardPackets(DevicePlayout.unmeasured(device, reason, feed.notes), has_sound=reason != _SILENT)
    steps = _without_late_copies(steps, sent, followed.traced)
    playout = followed.playout(np.isinf(steps.of(steps.delays_s)))
    playout = replace(playout, delays_s=playout.delays_s - steps.base_s)

    found = Findings()
    frames_s = by_frame(steps.of(steps.delays_s))
    network = Network(np.where(np.isinf(frames_s), np.nan, frames_s), np.isinf(frames_s), _packing(sent, steps))
    plain = replace(feed.spells[0].codec, redundancy=0)  # the delays have RED's copies in them already
    events = add_behaviour(found, playout, network, np.zeros(len(steps.packets)), None, plain)
    behind_ms = found.values["behind_buffer_ms"]
    is_late = _surely_late(playout, sent, steps, behind_ms / 1000 if isinstance(behind_ms, float) else 0.0)
    is_missed = np.isinf(steps.delays_s)
    glitches = []
    for event in events:
        lost, late = _blamed(event, steps)
        glitches.append(_glitch(event, playout, sent, steps, (lost, late), breaks))
        if glitches[-1].is_damage:
            is_late[late] = True
            is_missed[_also_missed(event, steps, float(sent.durations_s[[*lost, *late]].sum()))] = True

    notes = list(feed.notes)
    if repeating_s := STEP_S * followed.is_repeating.sum():
        notes.append(
            f"For {repeating_s:.1f} s the sound repeats itself. There, only lost packets are found as glitches."
        )
    heard_s = (
        np.where(playout.is_intact, playout.delays_s, np.nan) + steps.base_s - sent.offset_s - steps.of(sent.floors_s)
    )
    delays_s = np.full(len(sent.starts_s), np.nan)
    delays_s[steps.packets[~np.isnan(heard_s)]] = heard_s[~np.isnan(heard_s)]
    concealed = found.values["concealed_percent"]
    percent = round(concealed, 2) if isinstance(concealed, float) else None
    reasons = {"concealed_percent": found.reasons["concealed_percent"]} if percent is None else {}
    measured = DevicePlayout(device, Basis.AUDIO, glitches, int(is_late.sum()), percent, reasons=reasons, notes=notes)
    times_s = STEP_S * (np.arange(_steps_until(sent)) + 0.5) + sent.offset_s
    measured = with_delays(measured, times_s, heard_s[: len(times_s)], _FEWEST_STEPS)
    if measured.delay_ms is None:
        return HeardPackets(DevicePlayout.unmeasured(device, NOT_FOUND, feed.notes))
    return HeardPackets(measured, is_missed | is_late, delays_s)


def _steps_until(sent: SentPackets) -> int:
    return round(float(np.max(sent.starts_s + sent.durations_s)) / STEP_S)


def _steps(sent: SentPackets, feed: DeviceFeed) -> _Steps:
    delays_s = feed.with_copies_s(sent)
    speech = np.flatnonzero((feed.is_given[sent.rows] | sent.is_lost) & ~sent.is_silence)
    speech = speech[np.argsort(sent.starts_s[speech], kind="stable")]
    middles_s = STEP_S * (np.arange(steps_for(STEP_S * _steps_until(sent))) + 0.5)
    packets = np.append(speech, -1)[np.searchsorted(sent.starts_s[speech], middles_s, "right") - 1]
    packets[middles_s >= (sent.starts_s + sent.durations_s)[packets]] = -1
    least_s = float(delays_s.min())
    return _Steps(packets, delays_s - least_s, least_s + sent.offset_s)


def _without_late_copies(steps: _Steps, sent: SentPackets, traced: Playout) -> _Steps:
    """A lost packet stays lost if its RED copy came after its turn."""
    due_s = np.repeat(delays_around(traced)[1], STEPS_PER_FRAME) - steps.base_s
    overdue = steps.packets[steps.of(steps.delays_s) > due_s + TIE_S]
    delays_s = steps.delays_s.copy()
    delays_s[overdue[sent.is_lost[overdue]]] = np.inf
    return replace(steps, delays_s=delays_s)


def _packing(sent: SentPackets, steps: _Steps) -> Packing:
    """It tells which frames of 20 ms lie in two packets."""
    packets, starts, lengths = np.unique(steps.packets, return_index=True, return_counts=True)
    order = np.flatnonzero(packets >= 0)[np.argsort(starts[packets >= 0])]
    return Packing(starts[order], steps.delays_s[packets[order]], int(np.bincount(lengths[order]).argmax()))


def _surely_late(playout: Playout, sent: SentPackets, steps: _Steps, behind_s: float) -> Flags:
    """The packets, in speech or not, that came after their turn while the device's delay stood still."""
    least_s, most_s = (np.repeat(around_s, STEPS_PER_FRAME) for around_s in delays_around(playout))
    arrivals_s = steps.of(steps.delays_s)
    is_overdue = np.isfinite(arrivals_s) & (arrivals_s + behind_s > most_s + TIE_S)
    is_late = np.zeros(len(sent.starts_s), bool)
    is_late[steps.packets[is_overdue & (most_s - least_s < SMALLEST_CHANGE_S) & ~playout.is_intact]] = True
    return is_late


def _blamed(event: Event, steps: _Steps) -> tuple[Integers, Integers]:
    """The event's lost and late packets. A frame is as late as the slower of its packets, and the fastest is never."""
    is_lost = np.isinf(steps.delays_s)
    pairs = steps.packets.reshape(-1, STEPS_PER_FRAME)[list(event.late_frames)]
    delays_s = np.where(pairs >= 0, steps.delays_s[pairs], 0)
    is_slow = (delays_s >= delays_s.max(axis=1, keepdims=True) - SMALLEST_CHANGE_S) & (delays_s > SMALLEST_CHANGE_S)
    return steps.packets_in(event.lost_frames, is_lost), np.unique(pairs[is_slow & np.isfinite(delays_s)])


def _also_missed(event: Event, steps: _Steps, explained_s: float) -> Integers:
    """The packets that stand for the time of a glitch beyond its lost and late ones: a wait, or speech left out."""
    length_s = max(event.change_ms, 0) / 1000
    if not explained_s or event.duration_ms / 1000 > 2 * explained_s + _FRINGE_S:
        length_s += event.duration_ms / 1000
    packets = steps.packets[round(event.time_s / STEP_S) :][: round(length_s / STEP_S)]
    return packets[packets >= 0]


def _glitch(
    event: Event,
    playout: Playout,
    sent: SentPackets,
    steps: _Steps,
    blamed: tuple[Integers, Integers],
    breaks: Sequence[Discontinuity],
) -> HeardGlitch:
    lost, late = blamed
    time_s = event.time_s + sent.offset_s
    end_s = time_s + event.duration_ms / 1000
    cause = cause_of(lost, late, breaks, time_s, end_s)
    step = round(event.time_s / STEP_S)
    kind = event.kind
    span = slice(step, step + max(round(event.duration_ms / 1000 / STEP_S), 1))
    is_at_full_level = np.median(playout.gains_db[span]) > _FADED_DB
    if kind == "jump" and event.change_ms > _LONGEST_JUMP_MS and np.sum(~playout.is_speech[span]) < PAUSE_STEPS:
        kind = "concealed"  # the speech was held up, though it may be that no packet was late
    elif kind == "concealed" and cause is GlitchCause.DEVICE and event.change_ms and is_at_full_level:
        kind = "stretch"  # time scaling so dense that its single moves were not found, since concealment would fade
    before = playout.is_intact[step::-1]
    heard = step - int(before.argmax()) if before.any() else int(playout.is_intact.argmax())
    played_s = event.time_s + float(playout.delays_s[heard]) + steps.base_s
    lost_sequences, late_sequences = sent.sequences[lost].tolist(), sent.sequences[late].tolist()
    times_s = round(max(time_s, 0), 3), round(max(played_s, 0), 3)
    return HeardGlitch(kind, *times_s, event.duration_ms, event.change_ms, cause, lost_sequences, late_sequences)
