"""Follows the delay of speech frame by frame, through jumps and time scaling.

Short stretches of the reference each propose the delays at which they correlate best. A Viterbi search then gives
every frame one of the proposed delays, paying a price for each change, so the track is piecewise constant.
All correlations are between analytic signals, so polarity and phase shifts do not matter.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from .delay import flattening_gains, peak_offset
from .signal import FloatArray, block_powers, excerpt

STEP_S = 0.01

ComplexArray = NDArray[Any]
Indices = NDArray[np.intp]

_RATE = 4000  # complex samples a second: the band from 0 to 4 kHz
_COARSE = 4  # the wide search uses a quarter of that band
_COARSE_FROM_HZ = 200
_STEP = round(STEP_S * _RATE)
_STRETCH = 12 * _STEP
_STRETCHES_AT_ONCE = 8  # small enough to stay in the cache
_LEAST_PROPOSAL = 0.3
_MOST_PROPOSALS = 64
_CHANGE_PRICE = 1.2
_PRICE_PER_SECOND = 8.0


@dataclass(frozen=True)
class FrameMatch:
    """How a recording compares with its reference in the telephone band, for each 10 ms of the reference."""

    correlations: FloatArray
    gains_db: FloatArray
    levels_db: FloatArray
    """The reference's level against its mean while active."""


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
        spectra = [
            fft.rfft(signal.astype(np.float32, copy=False), bins * ratio)[:bins] for signal in (reference, heard)
        ]
        gains = flattening_gains(spectra[0], 2 * _RATE)
        self._wanted_spectrum, self._heard_spectrum = (spectrum * gains for spectrum in spectra)
        self._wanted = fft.ifft(self._wanted_spectrum)[:length]
        self._blocks = self._wanted.reshape(-1, _STEP)[: self._frames]
        powers = _energies(self._blocks)
        self._levels = powers / (np.mean(powers[powers >= 0.03 * powers.mean()]) + 1e-30)

    def delays_s(self, closely: bool = False) -> FloatArray:
        """The delay of each 10 ms of the reference.

        `closely` takes a second look wherever the first track fits badly, for delays that held only briefly or
        only through a soft or hissing sound.
        """
        heard = fft.ifft(self._heard_spectrum)
        lags = self._proposals(heard) or [self._lags / 2]
        track = self._track(heard, np.array(lags))
        if closely and (more := self._local_proposals(heard, np.rint(track).astype(int))):
            track = self._track(heard, np.concatenate([np.unique(track), more]))
        return self._first_lag_s + track / _RATE

    def _track(self, heard: ComplexArray, lags: FloatArray) -> FloatArray:
        """One of `lags` for each frame."""
        active = np.flatnonzero(self._levels > 0.001)
        if len(lags) == 1 or not active.size:
            return np.full(self._frames, lags[0])
        starts = np.rint(lags).astype(int)
        shifted = [heard[start : start + self._blocks.size].reshape(-1, _STEP) for start in starts]
        fits = np.stack([self._correlations(blocks) for blocks in shifted], axis=1) ** 2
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
        fineness = 8
        heard = fineness * fft.ifft(self._heard_spectrum, fineness * len(self._heard_spectrum))
        lags = np.rint((delays_s - self._first_lag_s) * _RATE * fineness).astype(int)
        blocks = heard[fineness * np.arange(self._blocks.size).reshape(-1, _STEP) + lags[:, None]]
        gains = (_energies(blocks) + 1e-30) / (_energies(self._blocks) + 1e-30)
        return FrameMatch(self._correlations(blocks), 10 * np.log10(gains), 10 * np.log10(self._levels + 1e-12))

    def _correlations(self, heard_blocks: ComplexArray) -> FloatArray:
        """For each frame, over that frame and half of each neighbour."""
        products = np.abs(_with_neighbours(np.vecdot(self._blocks, heard_blocks)))
        scale = np.sqrt(_with_neighbours(_energies(self._blocks)) * _with_neighbours(_energies(heard_blocks)))
        return np.minimum(products / (scale + 1e-30), 1)

    def _proposals(self, heard: ComplexArray) -> list[float]:
        """The lags at which stretches of the reference correlate best, the best supported first."""
        levels = np.convolve(self._levels, np.full(_STRETCH // _STEP, _STEP / _STRETCH))[_STRETCH // _STEP - 1 :]
        starts = np.arange(0, len(self._wanted) - _STRETCH + 1, _STRETCH // 2)
        starts = starts[levels[starts // _STEP] > 0.02]
        if not starts.size:
            return []
        starts, coarse_lags = self._coarse_peaks(starts)
        return _merge(self._fine_peaks(heard, starts, coarse_lags, _STRETCH, _COARSE, _LEAST_PROPOSAL))

    def _local_proposals(self, heard: ComplexArray, track: Indices) -> list[float]:
        blocks = heard[np.arange(self._blocks.size).reshape(-1, _STEP) + track[:, None]]
        frames = np.flatnonzero((self._correlations(blocks) < 0.8) & (self._levels > 0.001))[::2]
        starts = np.clip((frames - 1) * _STEP, 0, len(self._wanted) - 4 * _STEP)
        return _merge(self._fine_peaks(heard, starts, track[frames], 4 * _STEP, 4 * _STEP, 0.7)) if frames.size else []

    def _fine_peaks(
        self, heard: ComplexArray, starts: Indices, lags: Indices, length: int, reach: int, least: float
    ) -> list[tuple[float, float]]:
        """The score and lag of each stretch's best match in the whole band, within `reach` of its lag."""
        stretches = sliding_window_view(self._wanted, length)[starts]
        firsts = np.clip(lags - reach, 0, self._lags - 2 * reach)
        shifted = sliding_window_view(sliding_window_view(heard, length + 2 * reach)[starts + firsts], length, axis=1)
        energies = _energies(stretches)[:, None] * np.vecdot(shifted, shifted).real
        scores = np.abs(np.vecdot(stretches[:, None], shifted)) / np.sqrt(energies + 1e-40)
        found = []
        for first, row, peak in zip(
            firsts.tolist(), scores, (1 + scores[:, 1:-1].argmax(axis=1)).tolist(), strict=True
        ):
            if row[peak] >= least:
                found.append(
                    (float(row[peak]), first + peak + peak_offset(*np.log(row[peak - 1 : peak + 2] + 1e-9).tolist()))
                )
        return found

    def _coarse_peaks(self, starts: Indices) -> tuple[Indices, Indices]:
        """The start and best lag of each stretch, and its second best, since a stretch may straddle a change."""
        bins, span, lags = len(self._heard_spectrum) // _COARSE, _STRETCH // _COARSE, self._lags // _COARSE
        first = bins * _COARSE * _COARSE_FROM_HZ // _RATE
        wanted, heard = (fft.ifft(x[first : first + bins]) for x in (self._wanted_spectrum, self._heard_spectrum))
        running = np.concatenate([[0], np.cumsum(np.abs(heard).astype(float) ** 2)])
        energies = running[span:] - running[:-span]
        scales = sliding_window_view(((energies + 0.01 * energies.mean() + 1e-30) ** -0.5).astype(np.float32), lags + 1)
        searched, stretches = sliding_window_view(heard, span + lags), sliding_window_view(wanted, span)
        size, peaks = fft.next_fast_len(span + lags, real=True), []
        for at in np.array_split(starts // _COARSE, -(-len(starts) // _STRETCHES_AT_ONCE)):
            spectra = fft.fft(searched[at], size) * fft.fft(stretches[at], size).conj()
            scores = np.abs(fft.ifft(spectra, overwrite_x=True)[:, : lags + 1]) * scales[at]
            rows, best = np.arange(len(at)), scores.argmax(axis=1)
            heights = scores[rows, best]
            scores[rows[:, None], np.clip(best[:, None] + np.arange(-2, 3), 0, lags)] = 0
            second = scores.argmax(axis=1)
            peaks.append((best, second, scores[rows, second] > 0.6 * heights))
        best, second, close = map(np.concatenate, zip(*peaks, strict=True))
        return np.concatenate([starts, starts[close]]), _COARSE * np.concatenate([best, second[close]])


def _energies(blocks: ComplexArray) -> FloatArray:
    parts = blocks.view(np.float32)
    return block_powers(parts.ravel(), parts.shape[1]).astype(float) * parts.shape[1]


def _with_neighbours(values: ComplexArray) -> ComplexArray:
    return np.convolve(values, [0.5, 1, 0.5])[1:-1]


def _merge(found: list[tuple[float, float]]) -> list[float]:
    """Takes (score, lag) pairs, and joins those that lie within 0.2 ms of a better one."""
    groups: list[list[tuple[float, float]]] = []
    for score, lag in sorted(found, reverse=True):
        group = next((group for group in groups if abs(group[0][1] - lag) < 0.8), None)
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
    totals = [costs[0] + 1e-6 * np.arange(len(delays_s))]
    for step, cost in zip(steps[1:], costs[1:], strict=True):
        totals.append(np.minimum.reduce(totals[-1] + step, axis=1) + cost)
    path = [totals.pop().argmin()]
    for total, step in zip(reversed(totals), reversed(steps), strict=False):
        path.append((total + step[path[-1]]).argmin())
    return np.array(path[::-1])
