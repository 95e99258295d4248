"""Noise at an artificial ear, which lowers the clean call's score and so hides a loss of quality."""

import numpy as np

from ...analysis.delay import WINDOW_S
from ...analysis.quality.score import score_in_step
from ...analysis.signal import FloatArray, apply_gains, block_powers, excerpt
from ...rtp.codecs import Codec
from ..bench import Interface, Point, Recording
from ..results import Findings

_QUIET_S = 0.25
# On `sim`, a cost of 0.03 hides a tenth of a loss, and one of 0.3 half of it.
_NOTICEABLE_COST, _GREATEST_COST = 0.02, 0.05
_LOSSES = ("quality_loss", "min_quality_loss", "max_quality_loss")


def room_at_the_ear(made: Recording, interface: Interface, rate: int) -> list[FloatArray]:
    """What a measuring microphone heard during the first pair, on the ear's scale. Empty with no such microphone.

    The room adds no more than that to the ear's noise, and the rest is the device's own.
    """
    if Point.UNPROCESSED not in made.audio or interface.output_db is None:
        return []
    heard = excerpt(made.audio[Point.UNPROCESSED], round(made.call.profile_start_s * rate), round(2 * WINDOW_S * rate))
    return [heard * 10 ** ((interface.input_db - interface.output_db) / 20)]


def noise_cost(speech: FloatArray, coded: FloatArray, recorded: FloatArray, gain_db: float, codec: Codec) -> float:
    """How much of the built-in score the recording's noise alone takes from the first pair of coded sentences.

    The three signals begin with the speech, and `gain_db` is that from the speech to the recording.
    """
    rate = codec.sample_rate
    length, size = min(round(2 * WINDOW_S * rate), len(coded)), round(_QUIET_S * rate)
    quietest = int(np.argmin(block_powers(recorded[:length], size)))
    window = np.hanning(size)
    gains = np.abs(np.fft.rfft(excerpt(recorded, quietest * size, size) * window)) / np.linalg.norm(window)
    white = np.random.default_rng(0).normal(0, 10 ** (-gain_db / 20), length)
    noise = apply_gains(white, rate, lambda hz: np.interp(hz, np.fft.rfftfreq(size, 1 / rate), gains))
    clean, decoded = excerpt(speech, 0, length), coded[:length]
    without, with_noise = (score_in_step(clean, each, rate, codec.lag_s) for each in (decoded, decoded + noise))
    return without - with_noise


def allow_for_noise(found: Findings, cost: float) -> None:
    """Noise that may be the room's stays in the scores. Where it costs much, a loss cannot pass."""
    cause = f"the noise at the ear alone takes {cost:.2f} from the score, and hides some of a loss of quality"
    if cost > _GREATEST_COST:
        found.doubts |= dict.fromkeys(_LOSSES, f"{cause}: unless it is the device's own, use a quieter room")
    if cost > _NOTICEABLE_COST:
        found.caveats.append(cause)
