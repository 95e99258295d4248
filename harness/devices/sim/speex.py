"""speexdsp's echo canceller, which the sim can use in place of its model."""

import ctypes

import numpy as np

from ....analysis.signal import FloatArray, excerpt, resample_steeply
from ....rtp.codecs import to_pcm
from ....rtp.codecs.native import Signatures, load_library

_SET_SAMPLING_RATE = 24
_FRAME_S = 0.01
_TAIL_S = 0.25
_HEADROOM = 4.0


def library() -> ctypes.CDLL:
    """Loads speexdsp, or raises an error that says which package to install."""
    pointer, number = ctypes.c_void_p, ctypes.c_int
    signatures: Signatures = {
        "speex_echo_state_init": (pointer, [number, number]),
        "speex_echo_ctl": (number, [pointer, number, pointer]),
        "speex_echo_cancellation": (None, [pointer] * 4),
        "speex_echo_state_destroy": (None, [pointer]),
    }
    return load_library("speexdsp", ["libspeexdsp.so.1"], signatures, "Install the package libspeexdsp1.")


def cancelled(microphone: FloatArray, played: FloatArray, rate: int, codec_rate: int) -> FloatArray:
    """Takes the echo of `played` out of `microphone`, at the codec's rate. No suppressor follows the filter."""
    speex = library()
    size = round(_FRAME_S * codec_rate)
    near, far = (to_pcm(resample_steeply(signal / _HEADROOM, rate, codec_rate)) for signal in (microphone, played))
    output = np.zeros_like(near)
    state = speex.speex_echo_state_init(size, round(_TAIL_S * codec_rate))
    speex.speex_echo_ctl(state, _SET_SAMPLING_RATE, ctypes.byref(ctypes.c_int(codec_rate)))
    for start in range(0, min(len(near), len(far)) - size + 1, size):
        speex.speex_echo_cancellation(state, *(signal[start:].ctypes.data for signal in (near, far, output)))
    speex.speex_echo_state_destroy(state)
    return excerpt(resample_steeply(output * np.float32(_HEADROOM / 32768), codec_rate, rate), 0, len(microphone))
