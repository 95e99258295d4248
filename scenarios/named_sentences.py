"""The man's and the woman's sentence that TS 103 189 names for its echo and background noise tests."""

import numpy as np

from ..analysis.level import at_active_level
from ..analysis.signal import FloatArray
from .bench import FULL_RATE, NOMINAL_DBOV
from .directions import RECEIVE
from .terminal.calls import Caller, samples

# They are not in the single-talk sequence, but in the British English pairs of P.501 Annex C:
# the first sentence of the second man, and the second sentence of the first woman.
_SPANS_S = {"english-male-2": (0.45, 3.15), "english-female-1": (4.1, 7.4)}

ANNEX_C_SEQUENCES = tuple(_SPANS_S)


def annex_c_sentences(caller: Caller) -> FloatArray:
    """The two in a row, for the receiving direction. They last 6 s, and each has the plan's active level."""
    level_dbov = NOMINAL_DBOV + caller.gain_db(RECEIVE)
    sentences = [
        caller.speech(name, RECEIVE)[samples(start_s) : samples(end_s)] for name, (start_s, end_s) in _SPANS_S.items()
    ]
    return np.concatenate([at_active_level(sentence, FULL_RATE, level_dbov) for sentence in sentences])
