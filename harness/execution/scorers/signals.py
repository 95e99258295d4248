"""What goes into another's scorer, and what may come out."""

from ....analysis import speech_level
from ....analysis.signal import FloatArray
from ....scenarios.procedure import ScoreError

_LEVEL_DBOV = -26.0


def level_aligned(signal: FloatArray, sample_rate: int) -> FloatArray:
    """At an active level of -26 dBov, as TS 26.132 8.10.4.3 asks."""
    level_dbov = speech_level(signal, sample_rate).active_level_dbov
    return signal if level_dbov is None else signal * 10 ** ((_LEVEL_DBOV - level_dbov) / 20)


def as_score(value: float) -> float:
    if not 0.5 <= value <= 5.5:
        raise ScoreError(f"the scorer gave {value}, which is not on the scale of 1 to 5")
    return value
