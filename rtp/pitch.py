"""Time scaling by whole pitch periods, which changes speech's length and not its pitch."""

import numpy as np
from numpy.typing import NDArray

Block = NDArray[np.float32]

SHORTEST_PERIOD_S, LONGEST_PERIOD_S = 0.0025, 0.015
_MATCH_S = 0.01


def pitch_period(signal: Block, sample_rate: int) -> tuple[int, float]:
    """The lag, in samples, at which the signal's last 10 ms best repeat, and the correlation there."""
    span, shortest, longest = (
        round(time_s * sample_rate) for time_s in (_MATCH_S, SHORTEST_PERIOD_S, LONGEST_PERIOD_S)
    )
    tail = signal[-span:].astype(float)
    earlier = signal[-span - longest : -shortest].astype(float)
    energies = np.convolve(earlier**2, np.ones(span), "valid")
    correlations = np.correlate(earlier, tail, "valid") / np.sqrt(energies * (tail @ tail) + 1)
    best = int(np.argmax(correlations))
    return longest - best, float(correlations[best])


def crossfade(leaving: Block, entering: Block) -> Block:
    ramp = np.linspace(0, 1, len(leaving) + 2, dtype=np.float32)[1:-1]
    return leaving * (1 - ramp) + entering * ramp


def lengthen(past: Block, block: Block, period: int) -> Block:
    """`block`, one period longer. It begins as it did, and fades into the period that was played before it."""
    return np.concatenate([crossfade(block[:period], past[-period:]), block])


def shorten(block: Block, period: int) -> Block:
    """`block`, one period shorter."""
    overlap = min(period, len(block) - period)
    return np.concatenate([crossfade(block[:overlap], block[period : period + overlap]), block[period + overlap :]])
