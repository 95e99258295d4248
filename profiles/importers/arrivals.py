"""Profiles from the delays of packets or probes that did not come one per frame."""

import numpy as np

from ..profile import FRAME_MS, LOST, FloatArray, Profile, ProfileError

MOST_FRAMES = 5_000_000

_FRAME_S = FRAME_MS / 1000
_EPSILON_S = 1e-6


def frame_times_s(duration_s: float, name: str) -> FloatArray:
    if not duration_s / _FRAME_S <= MOST_FRAMES:
        raise ProfileError(
            f"{name}: it spans {duration_s / 3600:.0f} hours. A profile may last {MOST_FRAMES * _FRAME_S / 3600:.0f}."
        )
    return np.arange(max(1, int(np.ceil(duration_s / _FRAME_S - 1e-3)))) * _FRAME_S


def profile_from_packets(
    name: str,
    starts_s: FloatArray,
    durations_s: FloatArray,
    delays_ms: FloatArray,
    duplicates_ms: FloatArray,
    description: str,
) -> Profile:
    """Takes a stream's packets in RTP time. NaN is the delay of a lost packet, and of a duplicate that did not come.

    A frame shares the fate of the packet that holds its first sample. A frame in a DTX pause is never lost, and
    its delay lies on the straight line between those of the packets around it.
    """
    starts_s = np.maximum.accumulate(starts_s - starts_s[0])
    times_s = frame_times_s(starts_s[-1] + durations_s[-1], name)
    holders = np.searchsorted(starts_s, times_s + _EPSILON_S, "right") - 1
    is_held, arrived = times_s + _EPSILON_S < (starts_s + durations_s)[holders], ~np.isnan(delays_ms)
    frames_ms = np.where(is_held, delays_ms[holders], np.interp(times_s, starts_s[arrived], delays_ms[arrived]))
    columns = (frames_ms, np.where(is_held, duplicates_ms[holders], np.nan))
    frames_ms, copies_ms = (np.nan_to_num(np.round(column, 2) + 0.0, nan=LOST) for column in columns)
    return Profile(name, frames_ms, copies_ms, description)


def profile_from_probes(name: str, times_s: FloatArray, delays_ms: FloatArray, description: str) -> Profile:
    """Takes probes by their sending times, NaN for a lost one. Each stands for the frames up to the next."""
    order = np.argsort(times_s, kind="stable")
    times_s, delays_ms = times_s[order] - times_s[order[0]], delays_ms[order]
    interval_s = float(np.median(np.diff(times_s))) if len(times_s) > 1 else _FRAME_S
    # Half a frame of slack, so that probes at about the frame rate map one to one.
    frames_s = frame_times_s(times_s[-1] + interval_s - _FRAME_S / 2, name)
    probes = np.searchsorted(times_s, frames_s + min(interval_s, _FRAME_S) / 2, "right") - 1
    frames_ms = delays_ms[probes]
    # While a queue drains, a held delay would be overtaken by the next probe's frames, though no probe was.
    firsts = np.flatnonzero(np.diff(probes, prepend=-1))
    counts, arrivals_ms = np.diff(firsts, append=len(probes)), (1000 * frames_s + frames_ms)[firsts]
    latest_ms = np.repeat(np.maximum(np.append(arrivals_ms[1:], np.nan), arrivals_ms), counts) - 1000 * frames_s
    frames_ms = np.where(latest_ms < frames_ms, np.maximum(latest_ms, np.nanmin(delays_ms)), frames_ms)
    return Profile(name, np.nan_to_num(np.round(frames_ms, 3), nan=LOST), description=description)
