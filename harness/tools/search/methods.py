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
BATCH = 8
_PARENTS = 4
_EXPLORING_SHARE = 0.3
_BISECTIONS = 8


async def worst(budget: Budget, judge: Judge, trials: int, seed: int) -> tuple[FloatArray, Trial]:
    """Random profiles first, and then changes to the worst so far."""
    draw = random.Random(seed)
    best: list[tuple[Trial, Genes]] = []
    exploring = math.ceil(_EXPLORING_SHARE * trials)
    done = 0

    def child() -> Genes:
        mother = best[int(len(best) * draw.random() ** 2)]  # the more harm, the likelier
        return budget.changed(mother[1], draw.choice(best)[1], draw)

    while done < trials and not (best and best[0][0].harm == math.inf):
        count = min(BATCH, (exploring if done < exploring else trials) - done)
        batch = [budget.fresh(draw) if done < exploring else child() for _ in range(count)]
        judged = zip(await judge(list(map(budget.delays_ms, batch))), batch, strict=True)
        by_harm = {trial.harm: (trial, genes) for trial, genes in [*best, *judged]}
        best = [by_harm[harm] for harm in sorted(by_harm, reverse=True)[:_PARENTS]]
        done += count
    return budget.delays_ms(best[0][1]), best[0][0]


async def shrunk(delays_ms: FloatArray, judge: Judge, least_harm: float, trials: int) -> tuple[FloatArray, bool]:
    """The profile with as few impaired packets as still do that harm, and whether no single one more can go."""
    kept = np.flatnonzero(delays_ms)
    parts = 2

    def only(frames: np.ndarray) -> FloatArray:
        fewer = np.zeros(len(delays_ms))
        fewer[frames] = delays_ms[frames]
        return fewer

    while len(kept) > 1:
        parts = min(parts, len(kept))
        pieces = np.array_split(kept, parts)
        candidates = [*pieces, *(np.setdiff1d(kept, piece) for piece in pieces if parts > 2)]
        for first in range(0, len(candidates), 2):
            trials -= 2
            if trials < 0:
                return only(kept), False
            pair = candidates[first : first + 2]
            harms = [trial.harm for trial in await judge(list(map(only, pair)))]
            if max(harms) >= least_harm:
                chosen = first + int(np.argmax(harms))
                kept = candidates[chosen]
                parts = 2 if chosen < len(pieces) else max(parts - 1, 2)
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
