"""What a device says that it did, in the terms of our own values. It is shown beside them, and never judged."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...analysis.alignment import STEP_S
from ...analysis.delay import WINDOW_S
from ...analysis.playout import Playout
from ...analysis.signal import FloatArray, runs
from ..bench import Recording
from ..results import Findings


@dataclass(frozen=True)
class Account:
    """A device's reports, for each 10 ms of the speech that was sent. None stands for what it does not report."""

    delays_s: FloatArray | None
    concealed_s: FloatArray | None
    added_s: FloatArray | None
    removed_s: FloatArray | None


def account_of(recording: Recording, playout: Playout) -> Account:
    times_s, delays_ms, *counts_ms = np.array(recording.rig.reported_playout, float).T
    times_s = times_s - recording.call.profile_start_s
    steps_s = STEP_S * np.arange(len(playout.is_speech))
    is_timed = ~np.isnan(delays_ms)
    delays_s = None
    if is_timed.any():
        # A timestamp runs on through concealment, and is put back if the packet then comes. The later word holds.
        starts_s = np.minimum.accumulate((times_s - delays_ms / 1000)[is_timed][::-1])[::-1]
        delays_s = delays_ms[is_timed][np.maximum(np.searchsorted(starts_s, steps_s + STEP_S / 2) - 1, 0)] / 1000
        places_s = times_s - np.nan_to_num(delays_ms) / 1000
    else:
        heard = np.flatnonzero(playout.is_intact)
        heard_s = playout.delays_s[heard]
        places_s = times_s - (np.interp(times_s, steps_s[heard] + heard_s, heard_s) if heard.size else 0)
    steps = np.rint(places_s / STEP_S).astype(int)
    inside = (steps >= 0) & (steps < len(steps_s))
    by_step = [
        None if np.isnan(each).all() else np.bincount(steps[inside], np.nan_to_num(each[inside]), len(steps_s)) / 1000
        for each in counts_ms
    ]
    return Account(delays_s, *by_step)


def add_reported(found: Findings, recording: Recording, playout: Playout) -> None:
    """Takes the play-out with its delays as heard, the compensation value included."""
    if not recording.rig.reported_playout or not playout.is_speech.any():
        return
    account, is_speech = account_of(recording, playout), playout.is_speech
    if account.delays_s is not None:
        _add_delays(found, account.delays_s, playout, recording.call.profile.compensation_ms)
    else:
        for name, count_s in (("added", account.added_s), ("removed", account.removed_s)):
            if count_s is not None:
                found.add(f"reported_time_{name}_ms", 1000 * float(count_s.sum()))
    if scaled_s := [count_s for count_s in (account.added_s, account.removed_s) if count_s is not None]:
        found.add("reported_stretches", int(np.count_nonzero(np.sum(scaled_s, axis=0)[is_speech])))
    if account.concealed_s is not None:
        spans: Sequence[tuple[int, int]] = runs(np.convolve(account.concealed_s * is_speech > 0, np.ones(3)) > 0)
        found.add("reported_concealments", len(spans))
        found.add("reported_concealed_percent", 100 * account.concealed_s[is_speech].mean() / STEP_S)


def _add_delays(found: Findings, delays_s: FloatArray, playout: Playout, compensation_ms: float) -> None:
    size = round(WINDOW_S / STEP_S)
    windows = zip(delays_s.reshape(-1, size), playout.is_speech.reshape(-1, size), strict=True)
    sentences_ms = [
        1000 * float(np.median(window_s[is_speech])) - compensation_ms if is_speech.any() else None
        for window_s, is_speech in windows
    ]
    found.add("reported_sentence_delays_ms", sentences_ms, "a window holds no speech")
    if playout.is_intact.any():
        errors_s = np.abs(delays_s - playout.delays_s)[playout.is_intact]
        found.add("reported_delay_error_ms", 1000 * float(np.median(errors_s)))
        changes_ms = 1000 * np.diff(delays_s[playout.is_intact])
        found.add("reported_time_added_ms", float(changes_ms[changes_ms > 0].sum()))
        found.add("reported_time_removed_ms", float(-changes_ms[changes_ms < 0].sum()))
