"""Profiles built from a few kinds of disturbance, within a budget, and random changes to them."""

import random
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .profile import FRAME_MS, LOST, FloatArray

_LOSSES = ("burst", "scattered")
_DELAYS = ("late", "stall", "shift", "ramp", "alternating", "noise")
_MOST_MOTIFS = 24


@dataclass(frozen=True)
class Motif:
    kind: str
    start: int
    length: int
    share: float
    """Of the jitter that the budget allows."""
    period: int


Genes = tuple[Motif, ...]


@dataclass(frozen=True)
class Budget:
    frames: int
    lost_frames: int
    jitter_ms: float
    speech_frames: Sequence[int]
    """Where a new motif may start."""

    def delays_ms(self, motifs: Genes) -> FloatArray:
        """A later motif lies over an earlier one, and has the first claim to the losses."""
        delays_ms, lost = np.zeros(self.frames), list[int]()
        for motif in motifs:
            steps, most_ms = np.arange(min(motif.length, self.frames - motif.start)), motif.share * self.jitter_ms
            if motif.kind in _LOSSES:
                lost += (motif.start + steps[:: 1 if motif.kind == "burst" else motif.period])[::-1].tolist()
                continue
            shapes = {
                "late": most_ms * (steps < motif.period - 1),
                "stall": np.maximum(most_ms - FRAME_MS * steps, 0),
                "shift": most_ms + 0 * steps,
                "ramp": most_ms * (steps + 1) / motif.length,
                "alternating": most_ms * (steps % motif.period == 0),
                "noise": most_ms * np.random.default_rng(motif.period).random(len(steps)),
            }
            shape = np.floor(shapes[motif.kind])
            delays_ms[motif.start + steps[shape > 0]] = shape[shape > 0]
        delays_ms[list(dict.fromkeys(lost[::-1]))[: self.lost_frames]] = LOST
        return delays_ms

    def drawn(self, draw: random.Random) -> Motif:
        kind = draw.choice([*_LOSSES * 2 * (self.lost_frames > 0), *_DELAYS * (self.jitter_ms > 0)])
        period = draw.choice([2, 2, 3, 4, 5, 8, 13])
        longest = {"burst": self.lost_frames, "scattered": self.lost_frames * period}.get(kind, self.frames)
        length = round(longest ** draw.random()) if draw.random() < 0.8 else longest
        return Motif(kind, draw.choice(self.speech_frames), length, draw.choice([1, 1, draw.random()]), period)

    def fresh(self, draw: random.Random) -> Genes:
        return tuple(self.drawn(draw) for _ in range(draw.randint(1, 6)))

    def changed(self, motifs: Genes, other: Genes, draw: random.Random) -> Genes:
        """With a motif added, copied, moved, resized or taken out, or with part of another profile."""
        index = draw.randrange(len(motifs))
        one, rest = motifs[index], motifs[:index] + motifs[index + 1 :]
        nearby = min(max(one.start + round(draw.gauss(0, 6)), 0), self.frames - 1)
        cut = draw.choice(self.speech_frames)
        choices = [
            (*motifs, self.drawn(draw)),
            (*motifs, replace(one, start=draw.choice(self.speech_frames))),
            (*rest, replace(one, start=draw.choice([nearby, nearby, cut]))),
            (*rest, replace(one, length=max(round(one.length * 2 ** draw.uniform(-1, 1.5)) + draw.randint(-1, 1), 1))),
            (*rest, replace(self.drawn(draw), start=one.start)),
            rest,
            (*(motif for motif in motifs if motif.start < cut), *(motif for motif in other if motif.start >= cut)),
        ]
        return (draw.choice(choices) or choices[0])[-_MOST_MOTIFS:]
