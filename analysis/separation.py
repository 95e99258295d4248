"""One talker's share of a recording of double talk (P.1100 8.2.4 and 11.12.2)."""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .signal import FloatArray, convolved, excerpt

_SIZE, _HOP = 512, 64
_PATH_LEAD_S, _PATH_S = 0.005, 0.05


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
    own[0] = own[0] * (1 + 1e-8) + 1e-20  # the source may lack whole bands
    return scipy.linalg.solve_toeplitz(own, np.roll(fft.irfft(after * before.conj(), size), lead)[:taps])


def without_path(recording: FloatArray, source: FloatArray, path: FloatArray, sample_rate: int) -> FloatArray:
    """The recording less what a `linear_path` brings into it from `source`, as sidetone does."""
    return recording - excerpt(convolved(source, path), round(_PATH_LEAD_S * sample_rate), len(recording))
