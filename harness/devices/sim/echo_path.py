"""The echo paths from the sim's loudspeaker back to its microphone."""

from collections.abc import Sequence

import numpy as np

from ....analysis.signal import FloatArray, convolved
from ....scenarios.bench import Cue
from .blocks import Handling, delayed, gain, loss, random_for
from .parameters import SimParameters

_TAIL_DB = -10.0
_REFLECTION_MS = 4.3
_SWING_S = 2.0


def has_echo(parameters: SimParameters, handling: Handling) -> bool:
    """Whether any path leads from the loudspeaker to the microphone."""
    paths = parameters.echo_loss_db, parameters.crosstalk_loss_db, handling.bench_echo_loss_db
    return any(loss_db is not None for loss_db in paths)


def echoes_of(
    played: FloatArray, rate: int, parameters: SimParameters, handling: Handling, cues: Sequence[Cue]
) -> list[FloatArray]:
    """The steady echo of what was played, and then that of a reflector if a cue sets one swinging (P.1100 11.11.6)."""
    surface_db = parameters.surface_gain_db if handling.position == "surface" else 0
    own_gain = loss(parameters.echo_loss_db) * gain(surface_db)
    direct = delayed(played, rate, parameters.echo_delay_ms)
    room = _reverberated(direct, rate, parameters.reverberation_s) * own_gain
    bench = delayed(played, rate, handling.bench_echo_delay_ms) * loss(handling.bench_echo_loss_db)
    steady = room + bench + played * loss(parameters.crosstalk_loss_db)
    start_s = next((cue.time_s for cue in cues if cue.action == "reflector"), None)
    if start_s is None:
        return [steady]
    swing = np.sin(np.pi / _SWING_S * np.maximum(np.arange(len(played)) / rate - start_s, 0)).astype(np.float32)
    reflection = delayed(played, rate, parameters.echo_delay_ms + _REFLECTION_MS)
    return [steady, reflection * swing * (own_gain * gain(parameters.reflector_db))]


def _reverberated(signal: FloatArray, rate: int, reverberation_s: float) -> FloatArray:
    """Adds a tail of noise that dies by 60 dB in that time. The whole response keeps the signal's power."""
    length = round(reverberation_s * rate)
    if length < 2:
        return signal
    response = random_for("room").standard_normal(length) * np.logspace(0, -3, length)
    response *= gain(_TAIL_DB) / np.linalg.norm(response)
    response[0] = 1
    return convolved(signal, response / np.linalg.norm(response))[: len(signal)]
