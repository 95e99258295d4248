"""The one place that knows that sequence numbers and timestamps wrap around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

SEQUENCE_BITS = 16
TIMESTAMP_BITS = 32


def wrap(value: int, bits: int) -> int:
    return value & ((1 << bits) - 1)


def wrapped_difference(later: int, earlier: int, bits: int) -> int:
    """`later - earlier` by the shorter way round."""
    half = 1 << (bits - 1)
    return wrap(later - earlier + half, bits) - half


class Unwrapper:
    """Turns a wrapping counter into its distance from `origin`, which is by default the first value seen."""

    def __init__(self, bits: int, origin: int | None = None) -> None:
        self._bits = bits
        self._last = origin
        self._distance = 0

    def __call__(self, value: int) -> int:
        if self._last is not None:
            self._distance += wrapped_difference(value, self._last, self._bits)
        self._last = value
        return self._distance


def wrapped_steps(values: NDArray[np.integer[Any]], bits: int) -> NDArray[np.int64]:
    """`wrapped_difference` from each value of an array to the next."""
    half = 1 << (bits - 1)
    steps = np.subtract(values[1:], values[:-1], dtype=np.int64)
    return ((steps + half) & (2 * half - 1)) - half
