"""A reconstruction of the jitter-buffer profile of TS 26.132 Annex F, by steps 1 to 4 of clause F.3."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .profile import LOST, Profile

ANNEX_F_NAME = "dly_artificial_volte_profile"
ANNEX_F_DESCRIPTION = "Reconstruction by TS 26.132 F.3 for the speech and codec in use; not 3GPP's file"

_BASE_MS = 160.0
_IMPAIRED_SHARE = 0.0281
_BURST_MS = (100, 81, 62, 43, 24)
_INVERSION_MS = (21, 0)  # the frame after an inverted one stays as it is
_DUPLICATE_MS = 1


def annex_f_profile(rankings: Sequence[Sequence[int]], sentence_frames: int = 200) -> Profile:
    """Builds the profile for sentences that follow each other in windows of `sentence_frames`.

    A ranking is the result of step 0: a sentence's active frames, counted from its window's start, with the one
    whose loss hurts most first. A frame is passed over if its impairment would touch an earlier one.

    Args:
        rankings: One for each sentence.
        sentence_frames: The length of a sentence's window, in 20 ms frames.

    Returns:
        A profile of 160 ms with bursts of delay, inverted frames and duplicates, and no loss.

    Example:
        >>> profile = annex_f_profile([range(50, 150)])
        >>> len(profile), profile.delays_ms[49:55].tolist()
        (200, [160.0, 260.0, 241.0, 222.0, 203.0, 184.0])
    """
    shape = (len(rankings), sentence_frames)
    delays_ms, duplicates_ms = np.full(shape, _BASE_MS), np.full(shape, LOST)
    for sentence, ranking in enumerate(rankings):
        taken = np.zeros(sentence_frames, dtype=bool)
        count = math.ceil(_IMPAIRED_SHARE * len(ranking))
        for extra_ms in (_BURST_MS, _INVERSION_MS):
            for frame in _claim(ranking, count, len(extra_ms), taken):
                delays_ms[sentence, frame : frame + len(extra_ms)] += extra_ms
        duplicates_ms[sentence, _claim(ranking, count, 1, taken)] = _BASE_MS + _DUPLICATE_MS
    return Profile(ANNEX_F_NAME, delays_ms.ravel(), duplicates_ms.ravel(), ANNEX_F_DESCRIPTION)


def _claim(ranking: Sequence[int], count: int, width: int, taken: NDArray[np.bool_]) -> list[int]:
    """Picks the `count` best-ranked frames that begin `width` free frames, and marks those as taken."""
    claimed: list[int] = []
    for frame in ranking:
        if len(claimed) < count and frame + width <= len(taken) and not taken[frame : frame + width].any():
            taken[frame : frame + width] = True
            claimed.append(frame)
    return claimed
