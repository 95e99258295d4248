"""Evolution towards the worst profile, delta debugging towards the smallest, and bisection for a threshold."""

import math
import random
from collections.abc import Awaitable, Callable, Sequence

import numpy as np

from ....profiles.motifs import Budget, Genes
from ....profiles.profile import FloatArray
from .trials import Trial

Judge = Callable[[Sequence[FloatArray]], Awaitable[list[Trial]]]

# The batch is the same for any number of workers, and so is the result.
_BATCH, _PARENTS, _EXPLORING_SHARE, _BISECTIONS = 8, 4, 0.3, 8


async def worst(budget: Budget, judge: Judge, trials: int, seed: int) -> tuple[FloatArray, Trial]:
    """Random profiles first, and then changes to the worst so far."""
    draw, best = random.Random(seed), list[tuple[Trial, Genes]]()
    done, exploring = 0, math.ceil(_EXPLORING_SHARE * trials)
    while done < trials and not (best and best[0][0].harm == math.inf):
        parents, count = [genes for _, genes in best], min(_BATCH, (exploring if done < exploring else trials) - done)
        batch = [
            budget.fresh(draw)
            if done < exploring
            else budget.changed(parents[int(len(parents) * draw.random() ** 2)], draw.choice(parents), draw)
            for _ in range(count)
        ]
        tried = {
            trial.harm: (trial, genes)
            for trial, genes in [*best, *zip(await judge(list(map(budget.delays_ms, batch))), batch, strict=True)]
        }
        best, done = [tried[harm] for harm in sorted(tried, reverse=True)[:_PARENTS]], done + count
    return budget.delays_ms(best[0][1]), best[0][0]


async def shrunk(delays_ms: FloatArray, judge: Judge, least_harm: float, trials: int) -> tuple[FloatArray, bool]:
    """With as few impaired packets as still do that harm, and whether no single one more can go."""
    kept, parts = np.flatnonzero(delays_ms), 2

    def only(frames: np.ndarray) -> FloatArray:
        fewer = np.zeros(len(delays_ms))
        fewer[frames] = delays_ms[frames]
        return fewer

    while len(kept) > 1:
        pieces = np.array_split(kept, parts := min(parts, len(kept)))
        candidates = [*pieces, *(np.setdiff1d(kept, piece) for piece in pieces if parts > 2)]
        for first in range(0, len(candidates), 2):
            if (trials := trials - 2) < 0:
                return only(kept), False
            pair = candidates[first : first + 2]
            harms = [trial.harm for trial in await judge(list(map(only, pair)))]
            if max(harms) >= least_harm:
                kept, parts = (
                    pair[int(np.argmax(harms))],
                    2 if first + int(np.argmax(harms)) < parts else max(parts - 1, 2),
                )
                break
        else:
            if parts == len(kept):
                break
            parts *= 2
    return only(kept), True


async def threshold(meets: Callable[[float], Awaitable[bool]], most: float) -> tuple[float, float | None]:
    """The greatest amount that met the limit, and the least that did not, if any up to `most` does not."""
    if await meets(most):
        return most, None
    low, high = 0.0, most
    for _ in range(_BISECTIONS):
        middle = float(f"{(low + high) / 2:.3g}")
        low, high = (middle, high) if await meets(middle) else (low, middle)
    return low, high
