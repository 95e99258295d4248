"""The two halves of a procedure, and what each is given."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from ..analysis.signal import FloatArray
from ..profiles import Profile
from ..rtp.codecs import Codec
from .bench import Bench, Point, Recording
from .results import Result

Recordings = Mapping[str, Recording]

STANDARD_SENTENCES = 40
STANDARD_CALLS = 5


class ScoreError(RuntimeError):
    """A scorer gave no score for one pair of signals."""


@dataclass(frozen=True)
class Scorer:
    name: str
    version: str
    score: Callable[[FloatArray, FloatArray, int], float]
    """Takes the reference, the degraded signal and their sample rate. May raise `ScoreError`."""
    is_p863: bool = False


@dataclass(frozen=True)
class Setup:
    """What `measure` is given."""

    sentences: Sequence[FloatArray]
    """The distinct sentences, each in its 4 s window, ready for the codec in use."""
    sentence_count: int
    calls: int
    profiles: Sequence[Profile]
    skew_ppm: float | Literal["auto", "measure"]


@dataclass(frozen=True)
class Context:
    """What `evaluate` is given."""

    codec: Codec
    points: frozenset[Point]
    scorer: Scorer
    tolerance_ms: float


@dataclass(frozen=True)
class Procedure:
    measure: Callable[[Bench, Setup], Awaitable[Recordings]]
    evaluate: Callable[[Recordings, Context], list[Result]]
    """Works on as many of the recordings as there are, and leaves the limits to the plan."""
    needs_one_of: tuple[frozenset[Point], ...]
    limited_values: frozenset[str]
    """The values on which a plan may set a limit."""
    takes_profiles: bool = False

    def why_skipped(self, points: frozenset[Point]) -> str | None:
        if any(needed <= points for needed in self.needs_one_of):
            return None
        return f"the device has no access point {' or '.join(sorted(self.needs_one_of[0] - points))}"
