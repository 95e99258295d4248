"""Where a call has speech, and which part of it counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...analysis.delay import WINDOW_S
from ...analysis.signal import FloatArray
from ...rtp.codecs import FRAME_S
from ..jitter.delays import converged
from .events import Frames

SENTENCE_FRAMES = round(WINDOW_S / FRAME_S)

# Shares of a sentence's mean power.
_AUDIBLE, _LOUD = 10**-2.5, 10**-1.2
# An event should begin well inside a talk spurt, since a buffer can grow unheard at the start of one.
_FRAMES_BEFORE = 10
_SPOT_WEIGHTS = np.concatenate([np.ones(_FRAMES_BEFORE), np.exp(-np.arange(SENTENCE_FRAMES) / 40)])


@dataclass(frozen=True)
class Script:
    """Frames count from the start of the speech."""

    is_speech: NDArray[np.bool_]
    """A row for each distinct sentence, and a column for each of its frames."""
    spots: Frames
    """For each distinct sentence, the frame with the most speech right after it."""
    counted: range
    """The sentences that the quality loss is made of."""

    @classmethod
    def of(cls, talkers: Sequence[Sequence[FloatArray]], sentence_count: int) -> "Script":
        """From each talker's distinct sentences. With two, speech is where both talk."""
        cycle = int(np.lcm.reduce([len(sentences) for sentences in talkers]))
        shares = np.min([np.resize(_shares(sentences), (cycle, SENTENCE_FRAMES)) for sentences in talkers], axis=0)
        around = np.pad(shares > _LOUD, ((0, 0), (_FRAMES_BEFORE, SENTENCE_FRAMES - 1)))
        spots = np.array([np.correlate(row, _SPOT_WEIGHTS).argmax() for row in around])
        in_pairs = max(sentence_count - sentence_count % 2, 1)
        return cls(shares > _AUDIBLE, spots, range(converged(sentence_count).start, in_pairs))

    @property
    def first_frame(self) -> int:
        return self.counted.start * SENTENCE_FRAMES

    @property
    def frame_count(self) -> int:
        """Of the sentences that count."""
        return len(self.counted) * SENTENCE_FRAMES

    def spot_in(self, sentences: Frames) -> Frames:
        return sentences * SENTENCE_FRAMES + self.spots[sentences % len(self.spots)]

    def has_speech_at(self, frames: Frames) -> NDArray[np.bool_]:
        return self.is_speech.ravel()[frames % self.is_speech.size]


def _shares(sentences: Sequence[FloatArray]) -> FloatArray:
    """Each frame's power, as a share of its sentence's."""
    powers = np.array([np.square(sentence).reshape(SENTENCE_FRAMES, -1).mean(axis=1) for sentence in sentences])
    return np.asarray(powers / np.maximum(powers.mean(axis=1, keepdims=True), 1e-20))
