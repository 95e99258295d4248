"""Follows the delay of speech frame by frame, through jumps and time scaling.

Short stretches of the reference each propose the delays at which they correlate best. A Viterbi search then gives
every frame one of the proposed delays, paying a price for each change, so the track is piecewise constant.
All correlations are between analytic signals, so polarity and phase shifts do not matter.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from .delay import flattening_gains, peak_offset
from .signal import FloatArray, block_powers, excerpt, remembering

STEP_S = 0.01

ComplexArray = NDArray[Any]
Indices = NDArray[np.intp]

_RATE = 4000  # complex samples a second: the band from 0 to 4 kHz
_COARSE = 4  # the wide search uses a quarter of that band
_COARSE_FROM_HZ = 200
_FINENESS = 8  # a match follows the delay to this part of a sample
_STEP = round(STEP_S * _RATE)
_STRETCH = 12 * _STEP
_STRETCHES_AT_ONCE = 8  # small enough to stay in the cache
_LEAST_PROPOSAL = 0.3
_LEAST_LOCAL_PROPOSAL = 0.7
_MOST_PROPOSALS = 64
_CHANGE_PRICE = 1.2
_PRICE_PER_SECOND = 8.0
# Lags this many samples apart are one proposal: at first, and in a close look.
_SAME_LAG, _SAME_LAG_CLOSELY = 0.8, 0.2
_MOST_LOOKS = 4
# A frame fits badly if it has less than this share of a good frame's likelihood.
_POOR_SHARE = 0.6
# A close look tells delays apart more surely, so it pays only this share of the price for a change.
_CLOSE_PRICE = 0.6
# No frame is trusted to match more exactly than with this share of its power unexplained.
_LEAST_MISFIT = 0.003
_ACTIVE_LEVEL = 0.001


@dataclass(frozen=True)
class FrameMatch:
    """How a recording compares with its reference in the telephone band, for each 10 ms of the reference."""

    correlations: FloatArray
    gains_db: FloatArray
    levels_db: FloatArray
    """The reference's level against its mean while active."""


class _Reference:
    """All that depends on the reference alone."""

    def __init__(self, reference: FloatArray, ratio: int, bins: int) -> None:
        frames = -(-len(reference) // (ratio * _STEP))
        spectrum = fft.rfft(reference.astype(np.float32, copy=False), bins * ratio)[:bins]
        self.gains = flattening_gains(spectrum, 2 * _RATE)
        self._spectrum = spectrum * self.gains
        self.wanted = fft.ifft(self._spectrum)[: max(frames * _STEP, _STRETCH)]
        self.blocks = self.wanted.reshape(-1, _STEP)[:frames]
        self.powers = powers = _energies(self.blocks)
        self.smoothed_powers = _with_neighbours(powers)
        self.levels = powers / (np.mean(powers[powers >= 0.03 * powers.mean()]) + 1e-30)
        levels = np.convolve(self.levels, np.full(_STRETCH // _STEP, _STEP / _STRETCH))[_STRETCH // _STEP - 1 :]
        starts = np.arange(0, len(self.wanted) - _STRETCH + 1, _STRETCH // 2)
        self.starts = starts[levels[starts // _STEP] > 0.02]
        self._stretch_spectra: dict[int, ComplexArray] = {}

    def stretch_spectra(self, size: int) -> ComplexArray:
        """Conjugated, of the stretch at each start, in the band of the wide search."""
        if size not in self._stretch_spectra:
            stretches = sliding_window_view(_coarse(self._spectrum), _STRETCH // _COARSE)[self.starts // _COARSE]
            self._stretch_spectra[size] = fft.fft(stretches, size).conj()
        return self._stretch_spectra[size]


_prepared = remembering(_Reference)


def _coarse(spectrum: ComplexArray) -> ComplexArray:
    bins = len(spectrum) // _COARSE
    first = bins * _COARSE * _COARSE_FROM_HZ // _RATE
    return fft.ifft(spectrum[first : first + bins])


class Aligner:
    """Aligns a recording that lies within `reach_s` of a delay of `around_s`.

    For signals of up to some 20 s, at 8 kHz or a multiple of it.
    """

    def __init__(
        self, reference: FloatArray, recording: FloatArray, sample_rate: int, around_s: float, reach_s: float
    ) -> None:
        ratio, reach = sample_rate // _RATE, round(reach_s / STEP_S) * _STEP
        self._frames, self._lags = -(-len(reference) // (ratio * _STEP)), 2 * reach
        first_lag = round(around_s * sample_rate) - reach * ratio
        self._first_lag_s = first_lag / sample_rate
        length = max(self._frames * _STEP, _STRETCH)
        heard = excerpt(recording, first_lag, (length + self._lags) * ratio)
        bins = _COARSE * fft.next_fast_len((length + self._lags + _STEP) // _COARSE, real=True)
        self._reference = known = _prepared(reference, ratio, bins)
        self._heard_spectrum = fft.rfft(heard.astype(np.float32, copy=False), bins * ratio)[:bins] * known.gains
        self._wanted, self._blocks, self._levels = known.wanted, known.blocks, known.levels
        self._shifted: dict[int, ComplexArray] = {}

    def delays_s(self, closely: bool = False) -> FloatArray:
        """The delay of each 10 ms of the reference.

        `closely` looks again wherever the track fits badly, for delays that held only briefly or only through a
        soft or hissing sound. It also places each change more exactly.
        """
        heard = self._heard(0)
        lags = np.array(self._proposals(heard) or [self._lags / 2])
        if len(lags) == 1 or not np.any(self._levels > _ACTIVE_LEVEL):
            track = np.full(self._frames, lags[0])
        else:
            shifted = [heard[start : start + self._blocks.size] for start in np.rint(lags).astype(int)]
            fits = [self._correlations(blocks.reshape(-1, _STEP)) for blocks in shifted]
            track = self._track(lags, np.stack(fits, axis=1) ** 2)
        return self._first_lag_s + (self._follow_closely(track) if closely else track) / _RATE

    def _follow_closely(self, track: FloatArray) -> FloatArray:
        """Improves a track by likelihoods, which unlike correlations tell a vowel from its next pitch period."""
        is_active = self._levels > _ACTIVE_LEVEL
        if not is_active.any():
            return track
        # A look reaches only so far from the track, so a frame that has moved but still fits badly gets another.
        has_moved = is_active
        for _ in range(_MOST_LOOKS):
            fits = self._likelihoods(self._along(track))
            usual = float(np.quantile(fits[is_active], 0.75))
            poor = np.flatnonzero(has_moved & (fits < _POOR_SHARE * usual))
            if not poor.size:
                break
            lags = np.unique([*track, *self._local_proposals(poor[::2], track)])
            tried = np.stack([self._likelihoods(self._at(lag)) for lag in lags], axis=1)
            better = self._track(lags, tried / usual / _CLOSE_PRICE)
            has_moved = is_active & (np.abs(better - track) > _SAME_LAG)
            track = better
        return track

    def _heard(self, eighths: int) -> ComplexArray:
        """The recording, so many eighths of a sample later on."""
        if eighths not in self._shifted:
            shifts = _fractional_shifts(len(self._heard_spectrum))[eighths] if eighths else 1
            self._shifted[eighths] = fft.ifft(self._heard_spectrum * shifts)
        return self._shifted[eighths]

    def _at(self, lag: float) -> ComplexArray:
        """The recording's block for each frame, at one lag."""
        start, eighths = divmod(round(lag * _FINENESS), _FINENESS)
        return self._heard(eighths)[start : start + self._blocks.size].reshape(-1, _STEP)

    def _along(self, track: FloatArray) -> ComplexArray:
        """The recording's block for each frame, at that frame's lag."""
        blocks = np.empty_like(self._blocks)
        edges = [0, *(np.flatnonzero(np.diff(track)) + 1), len(track)]
        for start, end in pairwise(edges):
            blocks[start:end] = self._at(track[start])[start:end]
        return blocks

    def _likelihoods(self, heard_blocks: ComplexArray) -> FloatArray:
        """For each frame alone, the logarithm of the power heard over the part that the reference does not explain."""
        shared = np.abs(np.vecdot(self._blocks, heard_blocks)).astype(float) ** 2
        explained = np.minimum(shared / (self._reference.powers * _energies(heard_blocks) + 1e-40), 1)
        return -np.log1p(-(1 - _LEAST_MISFIT) * explained)

    def _track(self, lags: FloatArray, fits: FloatArray) -> FloatArray:
        """One of `lags` for each frame. `fits` has a row for each frame, in which a good fit is about 1."""
        active = np.flatnonzero(self._levels > _ACTIVE_LEVEL)
        weights = self._levels[active] / (self._levels[active] + 0.01)
        # Buffers prefer to move in pauses, and a long one can hide a change of any size.
        discounts = 1 / (1 + np.diff(active, prepend=active[0]) / 20)
        path = _cheapest_path(-weights[:, None] * fits[active], lags / _RATE, discounts)
        choices = np.full(self._frames, path[0])
        for index in np.flatnonzero(np.diff(path)):
            # Within a pause, the background's fit places the change; failing that, it goes in the middle.
            pause = fits[active[index] + 1 : active[index + 1]]
            gains = np.cumsum([0.0, *(pause[:, path[index]] - pause[:, path[index + 1]])])
            gains -= 0.1 * np.abs(np.arange(len(gains)) - len(pause) / 2)
            choices[active[index] + 1 + np.argmax(gains) :] = path[index + 1]
        return lags[choices]

    def match(self, delays_s: FloatArray) -> FrameMatch:
        """Compares the two signals along a delay track."""
        blocks = self._along((delays_s - self._first_lag_s) * _RATE)
        gains = (_energies(blocks) + 1e-30) / (_energies(self._blocks) + 1e-30)
        return FrameMatch(self._correlations(blocks), 10 * np.log10(gains), 10 * np.log10(self._levels + 1e-12))

    def _correlations(self, heard_blocks: ComplexArray) -> FloatArray:
        """For each frame, over that frame and half of each neighbour."""
        products = np.abs(_with_neighbours(np.vecdot(self._blocks, heard_blocks)))
        scale = np.sqrt(self._reference.smoothed_powers * _with_neighbours(_energies(heard_blocks)))
        return np.minimum(products / (scale + 1e-30), 1)

    def _proposals(self, heard: ComplexArray) -> list[float]:
        """The lags at which stretches of the reference correlate best, the best supported first."""
        if not self._reference.starts.size:
            return []
        starts, coarse_lags = self._coarse_peaks(self._reference.starts)
        return _merge(self._fine_peaks(heard, starts, coarse_lags, _STRETCH, _COARSE, _LEAST_PROPOSAL), _SAME_LAG)

    def _local_proposals(self, frames: Indices, track: FloatArray) -> list[float]:
        """The lags near the track at which these frames, each with its two neighbours, correlate best."""
        starts = np.clip((frames - 1) * _STEP, 0, len(self._wanted) - 3 * _STEP)
        lags = np.rint(track[frames]).astype(int)
        peaks = self._fine_peaks(self._heard(0), starts, lags, 3 * _STEP, 4 * _STEP, _LEAST_LOCAL_PROPOSAL)
        return _merge(peaks, _SAME_LAG_CLOSELY)

    def _fine_peaks(
        self, heard: ComplexArray, starts: Indices, lags: Indices, length: int, reach: int, least: float
    ) -> list[tuple[float, float]]:
        """The score and lag of each stretch's best match in the whole band, within `reach` of its lag."""
        stretches = sliding_window_view(self._wanted, length)[starts]
        firsts = np.clip(lags - reach, 0, self._lags - 2 * reach)
        shifted = sliding_window_view(sliding_window_view(heard, length + 2 * reach)[starts + firsts], length, axis=1)
        energies = _energies(stretches)[:, None] * np.vecdot(shifted, shifted).real
        scores = np.abs(np.vecdot(stretches[:, None], shifted)) / np.sqrt(energies + 1e-40)
        peaks = 1 + scores[:, 1:-1].argmax(axis=1)
        tops = np.take_along_axis(scores, peaks[:, None] + np.arange(-1, 2), axis=1)
        found = zip(tops[:, 1].tolist(), (firsts + peaks).tolist(), np.log(tops + 1e-9).tolist(), strict=True)
        return [(score, lag + peak_offset(*logs)) for score, lag, logs in found if score >= least]

    def _coarse_peaks(self, starts: Indices) -> tuple[Indices, Indices]:
        """The start and best lag of each stretch, and its second best, since a stretch may straddle a change."""
        span, lags, heard = _STRETCH // _COARSE, self._lags // _COARSE, _coarse(self._heard_spectrum)
        running = np.concatenate([[0], np.cumsum(np.abs(heard).astype(float) ** 2)])
        energies = running[span:] - running[:-span]
        scales = sliding_window_view(((energies + 0.01 * energies.mean() + 1e-30) ** -0.5).astype(np.float32), lags + 1)
        size, peaks = fft.next_fast_len(span + lags, real=True), []
        searched, stretches = sliding_window_view(heard, span + lags), self._reference.stretch_spectra(size)
        for first in range(0, len(starts), _STRETCHES_AT_ONCE):
            at = starts[first : first + _STRETCHES_AT_ONCE] // _COARSE
            spectra = fft.fft(searched[at], size) * stretches[first : first + _STRETCHES_AT_ONCE]
            scores = np.abs(fft.ifft(spectra, overwrite_x=True)[:, : lags + 1]) * scales[at]
            rows, best = np.arange(len(at)), scores.argmax(axis=1)
            heights = scores[rows, best]
            scores[rows[:, None], np.clip(best[:, None] + np.arange(-2, 3), 0, lags)] = 0
            second = scores.argmax(axis=1)
            peaks.append((best, second, scores[rows, second] > 0.6 * heights))
        best, second, close = map(np.concatenate, zip(*peaks, strict=True))
        return np.concatenate([starts, starts[close]]), _COARSE * np.concatenate([best, second[close]])


@lru_cache(maxsize=2)
def _fractional_shifts(bins: int) -> ComplexArray:
    """A row for each fraction of a sample. A spectrum times that is the signal so much later on."""
    return np.exp(2j * np.pi * np.outer(np.arange(_FINENESS) / _FINENESS, np.arange(bins) / bins)).astype(np.complex64)


def _energies(blocks: ComplexArray) -> FloatArray:
    parts = blocks.view(np.float32)
    return block_powers(parts.ravel(), parts.shape[1]).astype(float) * parts.shape[1]


def _with_neighbours(values: ComplexArray) -> ComplexArray:
    return np.convolve(values, [0.5, 1, 0.5])[1:-1]


def _merge(found: list[tuple[float, float]], within: float) -> list[float]:
    """Takes (score, lag) pairs, and joins those that lie `within` so many samples of a better one."""
    groups: list[list[tuple[float, float]]] = []
    for score, lag in sorted(found, reverse=True):
        group = next((group for group in groups if abs(group[0][1] - lag) < within), None)
        if group:
            group.append((score, lag))
        elif len(groups) < _MOST_PROPOSALS:
            groups.append([(score, lag)])
    groups.sort(key=lambda group: -sum(score for score, _ in group))
    # A lone proposal far below the usual score is a chance likeness.
    least = 0.55 * float(np.median([score for score, _ in groups[0]])) if groups else 0
    credible = [group for group in groups if group[0][0] >= least or len(group) > 1]
    return [sum(s**4 * lag for s, lag in group) / sum(s**4 for s, _ in group) for group in credible]


def _cheapest_path(costs: FloatArray, delays_s: FloatArray, discounts: FloatArray) -> Indices:
    distances_s = np.abs(delays_s[:, None] - delays_s)
    # Drift moves the delay by a fraction of a millisecond at a time, which should cost little.
    prices = _CHANGE_PRICE * np.minimum(distances_s / 0.001, 1) + _PRICE_PER_SECOND * distances_s
    tables = {discount: discount * prices for discount in set(discounts.tolist())}
    steps = [tables[discount] for discount in discounts.tolist()]
    totals = costs.astype(float)
    totals[0] += 1e-6 * np.arange(len(delays_s))
    for before, total, step in zip(totals, totals[1:], steps[1:], strict=False):
        total += np.minimum.reduce(before[:, None] + step)
    path, last = np.empty(len(totals), np.intp), len(totals) - 1
    choice = totals[last].argmin()
    while last >= 0:  # back to the next change at a time
        origins = (totals[:last] + discounts[1 : last + 1, None] * prices[choice]).argmin(axis=1)
        change = int(np.flatnonzero(origins != choice).max(initial=-1))
        path[change + 1 : last + 1] = choice
        last, choice = change, origins[change] if change >= 0 else choice
    return path
