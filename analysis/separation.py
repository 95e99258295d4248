"""One talker's share of a recording of double talk (P.1100 8.2.4 and 11.12.2)."""

from collections.abc import Sequence

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .signal import FloatArray, apply_gains, convolved, excerpt
from .spectra import spectrum_of

_SIZE, _HOP = 512, 64
_PATH_LEAD_S, _PATH_S = 0.005, 0.05
_BAND_CENTRES_HZ = 1000 * 2 ** (np.arange(-15, 14) / 3)


def speech_component(speech: FloatArray, echo: FloatArray, sent: FloatArray) -> FloatArray:
    """The speech under the gains, of at most 1, that turned speech plus echo into `sent`. All are aligned, at 8 kHz."""
    window = np.blackman(_SIZE + 1)[:-1]
    near, other, after = (
        fft.rfft(sliding_window_view(np.pad(signal, _SIZE), _SIZE)[::_HOP] * window) for signal in (speech, echo, sent)
    )
    gains = after * np.conj(near + other) / (np.abs(near + other) ** 2 + 1e-20)
    blocks = fft.irfft(near * gains / np.maximum(np.abs(gains), 1)) * window
    output = np.zeros((len(blocks) + _SIZE // _HOP, _HOP))
    for part in range(_SIZE // _HOP):
        output[part : part + len(blocks)] += blocks[:, part * _HOP : (part + 1) * _HOP]
    return output.ravel()[_SIZE : _SIZE + len(speech)] * (_HOP / (window @ window))


def linear_path(recording: FloatArray, source: FloatArray, sample_rate: int) -> FloatArray:
    """The impulse response, from -5 to 45 ms, that best explains the recording by `source`, in least squares."""
    lead, taps = round(_PATH_LEAD_S * sample_rate), round(_PATH_S * sample_rate)
    size = fft.next_fast_len(len(source) + taps, real=True)
    before, after = (fft.rfft(signal.astype(float), size) for signal in (source, recording))
    own = fft.irfft(np.abs(before) ** 2, size)[:taps]
    own[0] = own[0] * (1 + 1e-6) + 1e-20  # the source may lack whole bands
    return scipy.linalg.solve_toeplitz(own, np.roll(fft.irfft(after * before.conj(), size), lead)[:taps])


def without_path(recording: FloatArray, source: FloatArray, path: FloatArray, sample_rate: int) -> FloatArray:
    """The recording less what a `linear_path` brings into it from `source`, as sidetone does."""
    return recording - excerpt(convolved(source, path), round(_PATH_LEAD_S * sample_rate), len(recording))


def without_sidetone(recording: FloatArray, source: FloatArray, alone: Sequence[slice], sample_rate: int) -> FloatArray:
    """`without_path`, for a path that is learnt from the samples `alone`, in which only the source sounds.

    The path is used only in the thirds of an octave where it explains most of those samples. Elsewhere it is a fit to
    the noise, which another signal from the source would add to the recording many times over.
    """
    heard, spoken = (
        np.concatenate([excerpt(signal, part.start, part.stop - part.start) for part in alone])
        for signal in (recording, source)
    )
    path = linear_path(heard, spoken, sample_rate)
    left = without_path(heard, spoken, path, sample_rate)
    before, after = (_band_powers(signal, sample_rate) for signal in (heard, left))
    is_real = (before > 2 * after).astype(float)
    if not is_real.any():
        return recording
    fitted = recording - without_path(recording, source, path, sample_rate)
    # Each band's share falls to nothing by the centre of a neighbour that has no path.
    return recording - apply_gains(fitted, sample_rate, lambda hz: np.interp(hz, _BAND_CENTRES_HZ, is_real))


def _band_powers(signal: FloatArray, sample_rate: int) -> FloatArray:
    spectrum = spectrum_of(signal, sample_rate, sample_rate // 4)
    return np.array([spectrum.power(hz * 2 ** (-1 / 6), hz * 2 ** (1 / 6)) for hz in _BAND_CENTRES_HZ])
