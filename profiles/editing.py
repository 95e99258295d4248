"""Cutting, looping and joining profiles, and finding their worst part."""

from collections.abc import Sequence

import numpy as np

from .importers.arrivals import MOST_FRAMES
from .profile import AS_BAD_AS_LOST_MS, FRAME_MS, LOST, Profile, ProfileError


def _frames(duration_s: float) -> int:
    if not 0 <= duration_s * 1000 / FRAME_MS <= MOST_FRAMES:
        raise ProfileError(
            f"A time in a profile is from 0 to {MOST_FRAMES * FRAME_MS / 1000:.0f} s, not {duration_s:g}."
        )
    return round(duration_s * 1000 / FRAME_MS)


def _take(profile: Profile, first: int, count: int, note: str) -> Profile:
    frames = (first + np.arange(count)) % len(profile)
    description = f"{profile.description}; {note}".removeprefix("; ")
    columns = profile.delays_ms[frames], profile.duplicate_delays_ms[frames]
    return Profile(profile.name, *columns, description, floor_ms=profile.floor_ms)


def cut(profile: Profile, start_s: float, length_s: float | None = None) -> Profile:
    """From `start_s`, for `length_s` or up to the end."""
    first = _frames(start_s)
    if first >= len(profile):
        raise ProfileError(f"{profile.name} ends at {len(profile) * FRAME_MS / 1000:g} s, before {start_s:g} s.")
    count = len(profile) - first if length_s is None else min(_frames(length_s), len(profile) - first)
    return _take(profile, first, count, f"cut from {start_s:g} s")


def loop(profile: Profile, length_s: float) -> Profile:
    return _take(profile, 0, _frames(length_s), "looped")


def join(profiles: Sequence[Profile]) -> Profile:
    delays_ms = np.concatenate([profile.delays_ms for profile in profiles])
    duplicates_ms = np.concatenate([profile.duplicate_delays_ms for profile in profiles])
    name = "+".join(profile.name for profile in profiles)
    return Profile(name, delays_ms, duplicates_ms, floor_ms=_common_floor_ms(profiles))


def _common_floor_ms(profiles: Sequence[Profile]) -> float | None:
    """The lowest of the models' floors and the other parts' least delays. None if no part is a model's."""
    if all(part.floor_ms is None for part in profiles):
        return None
    return min(
        part.compensation_ms
        for part in profiles
        if part.floor_ms is not None or max(part.delays_ms.max(), part.duplicate_delays_ms.max()) != LOST
    )


def worst_start_s(profile: Profile, length_s: float) -> float:
    """Where the worst `length_s` begin: those with the most delay above the median, a lost frame counting 400 ms.

    No frame counts more than that. Of equally bad parts the middle one is taken, which centres a lone outage.
    """
    count, lost = _frames(length_s), profile.delays_ms == LOST
    if not 0 < count < len(profile) or lost.all():
        return 0.0
    excess_ms = np.clip(profile.delays_ms - np.median(profile.delays_ms[~lost]), 0, AS_BAD_AS_LOST_MS)
    totals = np.concatenate([[0], np.cumsum(np.where(lost, AS_BAD_AS_LOST_MS, excess_ms))])
    sums = totals[count:] - totals[:-count]
    best = np.flatnonzero(sums >= sums.max() - 1e-6)
    return int(best[len(best) // 2]) * FRAME_MS / 1000
