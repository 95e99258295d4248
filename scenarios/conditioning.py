"""The speech that lets a jitter buffer settle before its delay is measured (TS 26.132 8.10.2 and 8.10.3)."""

import numpy as np

from ..analysis.level import at_active_level
from ..analysis.signal import FloatArray, band_limit, excerpt, resample
from ..rtp.codecs import FRAME_S
from .bench import FULL_RATE, NOMINAL_DBOV, Call
from .procedure import Setup
from .stimuli import BANDS

SEQUENCE = "single-talk"
MARK = "conditioning_s"
"""A call with this mark begins with the whole sequence."""
NOT_CONDITIONED = (
    "The delay was measured without the 35 s of speech that let a jitter buffer settle (TS 26.132 8.10.2). "
    "A run that --sentences does not shorten has them."
)


def conditioning(setup: Setup, sample_rate: int) -> tuple[FloatArray, tuple[str, ...]]:
    """P.501's single-talk sequence at -16 dBm0 in whole frames, and its caveats. A shortened run has none of it."""
    if not (setup.sounds and is_full_length(setup)):
        return np.zeros(0, np.float32), ()
    sound = setup.sequence(SEQUENCE)
    speech = band_limit(resample(sound.samples, FULL_RATE, sample_rate), sample_rate, *BANDS[sample_rate][1:])
    frame = round(FRAME_S * sample_rate)
    speech = excerpt(speech, 0, frame * round(len(speech) / frame))
    return at_active_level(speech, sample_rate, NOMINAL_DBOV).astype(np.float32), sound.caveats


def is_full_length(setup: Setup) -> bool:
    """Whether the run has all its plan's sentences, and no fewer than the twelve of the sequence."""
    return not setup.is_shortened and setup.sentence_count >= 12


def is_conditioned(call: Call) -> bool:
    return MARK in call.marks
