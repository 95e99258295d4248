"""The sim's level-driven processing. It is told who talks, and so errs only as its parameters ask."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from ....analysis.signal import FloatArray, block_powers, excerpt, runs
from .blocks import NOMINAL, gain
from .parameters import SimParameters

Talks = NDArray[np.bool_]

# Blocks last a millisecond.
_SMOOTH_MS = 5
_EARLY_MS = 10
_HOLD_MS = 150
_FLOOR_MS = 4001
_LEAST_SPEECH_DB = -25.0


@dataclass(frozen=True)
class Talker:
    """When one end of the call talks. Each array has an entry for each block."""

    talks: Talks
    """True from just before speech until 150 ms after it."""
    has_the_floor: Talks
    """The same, once the build-up time has passed."""
    is_awake: Talks
    """The same, for utterances that reach the activation level."""


class VoiceControl:
    """Works out gain factors, one for each millisecond of a signal of `length` samples, and applies them."""

    def __init__(self, parameters: SimParameters, rate: int, length: int) -> None:
        self._parameters = parameters
        self._size = rate // 1000
        self._length = length
        self._blocks = math.ceil(length / self._size)

    def _powers(self, signal: FloatArray, width_ms: int) -> FloatArray:
        powers = block_powers(excerpt(signal, 0, self._blocks * self._size), self._size)
        return scipy.ndimage.uniform_filter1d(powers.astype(float), width_ms)

    def talker(self, speech: FloatArray) -> Talker:
        """Finds when there is speech in one end's clean signal."""
        settings = self._parameters
        powers = self._powers(speech, _SMOOTH_MS)
        is_loud = powers > (NOMINAL * gain(_LEAST_SPEECH_DB)) ** 2
        width = _HOLD_MS + _EARLY_MS + 1
        talks = scipy.ndimage.maximum_filter1d(is_loud, width, mode="constant", origin=width // 2 - _EARLY_MS)
        has_the_floor, is_awake = np.zeros((2, len(talks)), bool)
        wait = round(settings.build_up_ms) + _EARLY_MS + _SMOOTH_MS // 2 if settings.build_up_ms else 0
        for start, end in runs(talks):
            has_the_floor[start + wait : end] = True
            power = powers[start:end][is_loud[start:end]].mean()
            is_awake[start + wait : end] = power >= (NOMINAL * gain(settings.activation_db)) ** 2
        return Talker(talks, has_the_floor, is_awake)

    def scaled(self, signal: FloatArray, factors: FloatArray) -> FloatArray:
        """Multiplies a signal by one factor for each block, with ramps between them."""
        factors = factors.astype(np.float32)
        steps = np.diff(factors, append=factors[-1])[:, None] * np.linspace(0, 1, self._size, dtype=np.float32)
        return excerpt(signal, 0, self._length) * (factors[:, None] + steps).ravel()[: self._length]

    @staticmethod
    def switched(own: Talker, other: Talker, idle_db: float, alone_db: float, both_db: float) -> FloatArray:
        """One direction's factors, from its losses when idle, while the other talks alone, and while both do."""
        while_other_talks_db = np.where(own.has_the_floor, both_db, alone_db)
        losses_db = np.where(other.talks, while_other_talks_db, np.where(own.is_awake, 0.0, idle_db))
        return 10 ** (-losses_db / 20)

    def cancelled(self, far: Talker, depth_db: float) -> FloatArray:
        """The factors for the echo. The canceller deepens in even steps of dB while the far end talks."""
        return 10 ** (-depth_db / 20 * self._learnt(np.cumsum(far.talks)))

    def _learnt(self, times_ms: FloatArray) -> FloatArray:
        """How far an adaptive part has converged after these times, from 0 to 1."""
        return np.minimum(times_ms / 1000 / self._parameters.convergence_s, 1)

    def denoised(self, signal: FloatArray, head_start_s: float = 0.0) -> FloatArray:
        """Factors that turn down what is within 6 dB of the last seconds' lowest level, fully after `convergence_s`."""
        powers = self._powers(np.diff(signal, append=0), 100)
        floor = scipy.ndimage.minimum_filter1d(powers, _FLOOR_MS, mode="nearest", origin=_FLOOR_MS // 2)
        is_sound = scipy.ndimage.maximum_filter1d(powers > 4 * floor, 100)
        learnt = self._learnt(np.arange(len(powers), dtype=float) + 1000 * head_start_s)
        return np.where(is_sound, 1.0, 10 ** (-self._parameters.noise_reduction_db / 20 * learnt))
