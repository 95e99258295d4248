"""speexdsp's echo canceller, which the sim can use in place of its model."""

import ctypes

import numpy as np

from ....analysis.signal import FloatArray, excerpt, resample_steeply
from ....rtp.codecs import to_pcm
from ....rtp.codecs.native import load_library

_SET_SAMPLING_RATE, _FRAME_S, _TAIL_S = 24, 0.01, 0.25
_HEADROOM = 4.0


def library() -> ctypes.CDLL:
    pointer, number = ctypes.c_void_p, ctypes.c_int
    signatures = {
        "speex_echo_state_init": (pointer, [number, number]),
        "speex_echo_ctl": (number, [pointer, number, pointer]),
        "speex_echo_cancellation": (None, [pointer] * 4),
        "speex_echo_state_destroy": (None, [pointer]),
    }
    return load_library("speexdsp", ["libspeexdsp.so.1"], signatures, "Install the package libspeexdsp1.")  # type: ignore[arg-type]


def cancelled(microphone: FloatArray, played: FloatArray, rate: int, codec_rate: int) -> FloatArray:
    """The adaptive filter alone, with no suppressor after it. It runs at the codec's rate."""
    speex, size = library(), round(_FRAME_S * codec_rate)
    near, far = (to_pcm(resample_steeply(signal / _HEADROOM, rate, codec_rate)) for signal in (microphone, played))
    output, state = np.zeros_like(near), speex.speex_echo_state_init(size, round(_TAIL_S * codec_rate))
    speex.speex_echo_ctl(state, _SET_SAMPLING_RATE, ctypes.byref(ctypes.c_int(codec_rate)))
    for start in range(0, min(len(near), len(far)) - size + 1, size):
        speex.speex_echo_cancellation(state, *(signal[start:].ctypes.data for signal in (near, far, output)))
    speex.speex_echo_state_destroy(state)
    return excerpt(resample_steeply(output * np.float32(_HEADROOM / 32768), codec_rate, rate), 0, len(microphone))
