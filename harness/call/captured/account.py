"""The glitches and the delay by a device's own reports, for a stream whose sound cannot be followed."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....analysis.signal import FloatArray, runs
from ....rtp.capture.files import Integers
from ....rtp.capture.model.discontinuities import Discontinuity
from ....rtp.capture.sent import Flags, SentPackets
from ...lab.audio.port import PlayoutReport, Track
from .feed import CodecSpell, DeviceFeed
from .outcome import Basis, DevicePlayout, HeardGlitch, HeardPackets, cause_of, with_delays

_TIE_S = 0.0002
_FADED_AFTER_S, _FADED = 1.0, 0.3
_SMALLEST_WAIT_S = 0.0175  # a smaller change of delay may be time scaling


def by_its_account(
    unheard: DevicePlayout,
    sent: SentPackets,
    feed: DeviceFeed,
    audio: Track,
    reports: Sequence[Sequence[PlayoutReport]],
    breaks: Sequence[Discontinuity],
) -> HeardPackets | None:
    """Takes the reports for each of the feed's spells. None if they do not fit the packets, or the audio."""
    by_row_s = np.full(len(feed.is_given), np.nan)
    for spell, own in zip(feed.spells, reports, strict=True):
        by_row_s[spell.rows] = _played_s(spell, own, sent.durations_s[~sent.is_lost][spell.rows])
    delays_s = np.where(sent.is_lost, np.nan, by_row_s[sent.rows]) - sent.starts_s - sent.offset_s
    speech = np.flatnonzero((feed.is_given[sent.rows] | sent.is_lost) & ~sent.is_silence)
    if np.isnan(delays_s[speech]).all():
        return None
    # A packet that only RED brought has no report of its own.
    arrivals_s = feed.with_copies_s(sent)
    played = speech[~np.isnan(delays_s[speech])]
    due_s = delays_s[played[np.maximum(np.searchsorted(played, np.arange(len(delays_s))) - 1, 0)]]
    is_overdue = np.isfinite(arrivals_s) & (arrivals_s > due_s + _TIE_S)
    is_missed = np.zeros(len(delays_s), bool)
    is_missed[speech] = (np.isnan(delays_s) & ~(sent.is_lost & (arrivals_s <= due_s + _TIE_S)))[speech]
    is_missed[speech[-1]] &= is_overdue[speech[-1]]  # a device's timestamps may stop short of the last packet

    glitches = []
    for first, end in _disturbances(speech, is_missed, delays_s - due_s, sent):
        missed, following = speech[first:end], speech[end : end + 1]
        change_s = float(np.nansum(delays_s[following] - due_s[following]))
        place = speech[first]
        near = np.append(missed, following)
        late = near[is_overdue[near]]
        lost = missed[np.isinf(arrivals_s[missed])]
        time_s, length_s = float(sent.starts_s[place] + sent.offset_s), float(sent.durations_s[missed].sum())
        glitches.append(
            HeardGlitch(
                "concealed",
                round(max(time_s, 0), 3),
                round(max(time_s + float(due_s[place]), 0), 3),
                round(1000 * length_s, 1),
                round(1000 * change_s, 1) + 0.0,
                cause_of(lost, late, breaks, time_s, time_s + length_s),
                sent.sequences[lost].tolist(),
                sent.sequences[late].tolist(),
            )
        )
        is_missed[speech[end : end + round(max(change_s, 0) / max(sent.durations_s[place], 0.01))]] = True

    if any(_is_belied(glitch, audio) for glitch in glitches):
        return None
    share = sum(glitch.length_ms for glitch in glitches) / 10 / float(sent.durations_s[speech].sum())
    note = f"This rests on the device's own reports, since {unheard.reasons['glitches']}. It leaves out time scaling."
    late_packets = sum(len(glitch.late_sequences) for glitch in glitches)
    playout = DevicePlayout(unheard.device, Basis.REPORTS, glitches, late_packets, round(min(share, 100), 2))
    above_s = delays_s - sent.floors_s
    playout = with_delays(replace(playout, notes=[note, *unheard.notes]), sent.starts_s + sent.offset_s, above_s, 1)
    return HeardPackets(playout, is_missed, above_s)


def _is_belied(glitch: HeardGlitch, audio: Track) -> bool:
    """Concealment fades out. A device that goes on sounding has played the packets under timestamps of its own."""
    length_s = glitch.duration_ms / 1000
    if glitch.lost_sequences or length_s < _FADED_AFTER_S:
        return False
    start, end = (round((glitch.played_s + share * length_s) * audio.sample_rate) for share in (0.5, 0.9))
    return bool(np.any(np.abs(audio.samples[start:end]) > _FADED * np.abs(audio.samples[:end]).max()))


def _played_s(spell: CodecSpell, reports: Sequence[PlayoutReport], durations_s: FloatArray) -> FloatArray:
    """When each of the spell's packets began to sound. Of several with one timestamp, the last to have come did."""
    packets = sorted(zip(spell.timestamps, spell.firsts_s, range(len(spell.rows)), strict=True))
    played_s = np.full(len(packets), np.nan)
    for report in reversed(reports):
        if report.timestamp is None or report.concealed_s:
            continue
        timestamp = packets[bisect_right(packets, (report.timestamp, np.inf)) - 1][0]
        own, arrival_s, place = packets[bisect_right(packets, (timestamp, report.time_s + _TIE_S)) - 1]
        into_s = (report.timestamp - own) / spell.codec.clock_rate
        if own == timestamp and 0 <= into_s < durations_s[place] and arrival_s <= report.time_s + _TIE_S:
            played_s[place] = report.time_s - into_s
    return played_s


def _disturbances(speech: Integers, is_missed: Flags, rises_s: FloatArray, sent: SentPackets) -> list[tuple[int, int]]:
    """As places in `speech`: each run of missed packets, and an empty run where the device waited within speech."""
    own = is_missed[speech]
    ends_s = (sent.starts_s + sent.durations_s)[speech]
    goes_on = np.append(False, (sent.starts_s[speech][1:] - ends_s[:-1] < 0.01) & ~own[:-1])
    waits = np.flatnonzero(goes_on & (rises_s[speech] > _SMALLEST_WAIT_S)).tolist()
    # A buffer that shrinks leaves a packet out with no gap in its place.
    missed = [
        (first, end)
        for first, end in runs(own)
        if end - first > 1 or sent.is_lost[speech[first]] or not np.any(rises_s[speech[end : end + 1]] < -_TIE_S)
    ]
    return sorted([*missed, *((place, place) for place in waits)])
