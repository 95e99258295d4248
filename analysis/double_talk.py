"""Echo control characteristics (TS 26.132 8.11 and Annex B)."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from .level import level_over_time, speech_level
from .signal import FloatArray, SignalError, as_signal, resample, runs

CATEGORIES = ("A1", "A2", "B", "C", "D", "E", "F", "G")
SEGMENTS_S = ((0, 20), (20, 35))

_FRAME_S, _TIME_CONSTANT_S, _METER_START_FRAMES, _HANGOVER_FRAMES = 0.005, 0.0125, 20, 40
_MARGIN_DB, _REACH_S = 15.9, 0.5
_LEVELS_DB, _DURATIONS = np.arange(-40, 41), np.arange(41)
_CATEGORY_EDGES_DB = (-14.5, -3.5, 3.5)
_SILENT_POWER = 2.0**-52 / 32768**2
_SHORT, _MIDDLE, _LONG, _ANY = slice(1, 6), slice(6, 31), slice(31, None), slice(None)
# For each category, the level differences in dB and the durations in frames that enter its mean level.
_REGIONS = {
    "A1": (-3, 3, _ANY),
    "A2": (-14, -4, _ANY),
    **{name: (-40, -15, durations) for name, durations in zip("BCD", (_SHORT, _MIDDLE, _LONG), strict=True)},
    **{name: (4, 40, durations) for name, durations in zip("EFG", (_SHORT, _MIDDLE, _LONG), strict=True)},
}


@dataclass(frozen=True)
class Situation:
    """How the frames of double talk, or of far-end single talk, fall into the categories A1 to G.

    `activity` is its share of the segment. With none, its shares are None. An empty category's level is 0.
    """

    activity: float
    shares: dict[str, float | None]
    mean_level_db: dict[str, float]


@dataclass(frozen=True)
class Segment:
    """What `echo_control` found in one span of time."""

    double_talk: Situation
    single_talk: Situation


def echo_control(send: ArrayLike, near_end: ArrayLike, far_end: ArrayLike, sample_rate: int) -> list[Segment]:
    """Classifies what a device sent in double talk against what it sent of the near end alone, for 0-20 s and 20-35 s.

    The figures are those of the listing in TS 26.132 Annex B, which counts more as clipped or as echo than Table 2g
    does at the very bounds. Category G has a mean level even if C is empty.

    Args:
        send: What the device sent while both ends talked.
        near_end: What it sent of the near end alone.
        far_end: What the far end said, in step with its echo in `send`.
        sample_rate: Of all three signals, in Hz.

    Returns:
        One segment for each of the two spans of which the signals hold at least 2 s.

    Raises:
        SignalError: The signals last under 2 s, or an end holds no speech in a segment.

    Example:
        >>> import numpy as np
        >>> near, far = np.random.default_rng(0).normal(0, 0.1, (2, 4 * 8000))
        >>> (segment,) = echo_control(near / 2, near, far, 8000)  # the device sends 6 dB less in double talk
        >>> round(segment.double_talk.shares["A2"], 2)
        1.0
    """
    return [
        Segment(double.classified(), single.classified())
        for double, single in framed_segments(send, near_end, far_end, sample_rate)
    ]


@dataclass(frozen=True)
class Frames:
    """The levels of both sent signals in each frame of a segment, and which frames are of one kind of talk."""

    send_db: FloatArray
    near_db: FloatArray
    applies: NDArray[np.bool_]

    def classified(self) -> Situation:
        return _situation(_differences_db(self.send_db, self.near_db), self.applies)

    def moved_by(self, noise_db: float) -> tuple[float, float]:
        """What a noise in both signals may have done, if no frame of it is over this level.

        That is the share of the frames that it may have put in another category, and the mean dB by which it may have
        changed their level difference.
        """
        if not self.applies.any():
            return 0.0, 0.0
        send_db, near_db = both_db = np.array([self.send_db[self.applies], self.near_db[self.applies]])
        least_send_db, least_near_db = _to_db(10 ** (both_db / 10) - 10 ** (noise_db / 10))
        least_db, most_db = _differences_db(least_send_db, near_db), _differences_db(send_db, least_near_db)
        is_in_doubt = np.digitize(least_db, _CATEGORY_EDGES_DB) != np.digitize(most_db, _CATEGORY_EDGES_DB)
        return float(is_in_doubt.mean()), float(np.mean(most_db - least_db))


def framed_segments(
    send: ArrayLike, near_end: ArrayLike, far_end: ArrayLike, sample_rate: int
) -> list[tuple[Frames, Frames]]:
    """The double talk and the far end's single talk in each segment. It takes and raises what `echo_control` does."""
    signals = [as_signal(*given) for given in ((send, "send signal"), (near_end, "near end"), (far_end, "far end"))]
    rate = 48000 if sample_rate % 200 else sample_rate  # whole samples in a frame
    signals = [resample(signal, sample_rate, rate).astype(float) for signal in signals]
    length = min(map(len, signals))
    if length < 2 * rate:
        raise SignalError("The three signals must last at least 2 s.")
    spans = [slice(first_s * rate, min(last_s * rate, length)) for first_s, last_s in SEGMENTS_S]
    return [
        _segment([signal[span] for signal in signals], rate) for span in spans if span.stop - span.start >= 2 * rate
    ]


def loudest_frame_db(noise: FloatArray, sample_rate: int) -> float:
    """On the scale of `Frames`."""
    return float(_levels_db(noise.astype(float), sample_rate).max())


def share_by_chance(first: FloatArray, second: FloatArray, sample_rate: int) -> float:
    """The share of frames that falls outside A1 between two recordings that hold nothing but noise."""
    differences_db = _differences_db(*(_levels_db(each.astype(float), sample_rate) for each in (first, second)))
    return float(np.mean(np.abs(differences_db) > _REGIONS["A1"][1]))


def _segment(signals: list[FloatArray], rate: int) -> tuple[Frames, Frames]:
    send, near, far = signals
    reach, size = round(_REACH_S * rate), fft.next_fast_len(len(send) + rate, real=True)
    spectra = fft.rfft(send.astype(np.float32), size) * fft.rfft(near.astype(np.float32), size).conj()
    correlation = np.roll(fft.irfft(spectra, size), reach)[: 2 * reach + 1]
    lag = int(np.argmax(np.abs(correlation))) - reach if correlation.any() else 0
    later, earlier = slice(abs(lag), None), slice(0, len(send) - abs(lag))
    send, near, far = (
        (send[later], near[earlier], far[later]) if lag > 0 else (send[earlier], near[later], far[earlier])
    )
    near_db = _levels_db(near, rate)
    send_db = _levels_db(send, rate)
    near_talks = near_db > _threshold_db(near, rate, "near end")
    far_talks = _held(_levels_db(far, rate) > _threshold_db(far, rate, "far end"))
    double, single = far_talks & near_talks, far_talks & ~_held(near_talks)
    return Frames(send_db, near_db, double), Frames(send_db, near_db, single)


def _differences_db(send_db: FloatArray, near_db: FloatArray) -> FloatArray:
    """In whole dB, as the Annex has them."""
    return np.clip(np.trunc(send_db - near_db), _LEVELS_DB[0], _LEVELS_DB[-1])


def _levels_db(signal: FloatArray, rate: int) -> FloatArray:
    powers = level_over_time(signal, rate, _TIME_CONSTANT_S, round(_FRAME_S * rate))[_METER_START_FRAMES - 1 :]
    return _to_db(powers)


def _to_db(powers: FloatArray) -> FloatArray:
    return 10 * np.log10(np.maximum(powers, _SILENT_POWER))


def _threshold_db(signal: FloatArray, rate: int, role: str) -> float:
    level_dbov = speech_level(signal, rate).active_level_dbov
    if level_dbov is None:
        raise SignalError(f"The {role} holds no speech in one of the segments.")
    return level_dbov - _MARGIN_DB


def _held(talks: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return np.convolve(talks, np.ones(_HANGOVER_FRAMES))[: len(talks)] > 0


def _situation(differences_db: FloatArray, applies: NDArray[np.bool_]) -> Situation:
    # Frames by how far the difference went and for how long it stayed at least that far.
    counts = np.zeros((len(_LEVELS_DB), len(_DURATIONS)))
    blocks = [differences_db[start:end] for start, end in runs(applies) if end - start > 2]
    for block in blocks:
        for level in range(int(min(block.min(), 0)), int(max(block.max(), 0)) + 1):
            for start, end in _stays(block, level):
                if start < len(block) - 1:  # as in the Annex, a block's last frame only ends a stay
                    counts[level - _LEVELS_DB[0], min(end - start, _DURATIONS[-1])] += end - start
    total = sum(len(block) - 1 for block in blocks)

    def beyond(level_db: int, durations: slice) -> float:
        return float(counts[level_db - _LEVELS_DB[0], durations].sum())

    frames = {name: beyond(min(low, high, key=abs), span) for name, (low, high, span) in _REGIONS.items()}
    frames["A2"] -= beyond(-15, _ANY)
    frames["A1"] = total - beyond(-4, _ANY) - beyond(4, _ANY)
    means_db = {}
    for name, (low, high, span) in _REGIONS.items():
        rows = slice(low - _LEVELS_DB[0], high - _LEVELS_DB[0] + 1)
        weights = counts[rows, span] @ _DURATIONS[span]
        means_db[name] = float(weights @ _LEVELS_DB[rows] / weights.sum()) if frames[name] > 0 else 0.0
    # The Annex leaves each block's last frame out of the total but not out of a stay, so a share can pass 0 or 1.
    shares = {name: min(max(frames[name] / total, 0.0), 1.0) if total else None for name in CATEGORIES}
    return Situation(total / len(applies), shares, means_db)


def _stays(block: FloatArray, level_db: int) -> list[tuple[int, int]]:
    """The runs of frames that are at least this far from 0."""
    if level_db:
        return runs(block >= level_db if level_db > 0 else block <= level_db)
    # At 0 the Annex counts what is not above it, and the first frame of each rise. A rise of one frame joins the next.
    rises = np.diff(block > 0, prepend=False) & (block > 0)
    starts = np.flatnonzero(rises).tolist()
    return [
        (first, last)
        for start, end in runs(rises | (block <= 0))
        for first, last in pairwise([start, *(rise for rise in starts if start < rise < end), end])
    ]
