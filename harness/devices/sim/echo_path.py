"""From the sim's loudspeaker back to its microphone."""

from collections.abc import Sequence

import numpy as np

from ....analysis.signal import FloatArray, convolved
from ....scenarios.bench import Cue
from .blocks import Handling, delayed, gain, loss, random_for
from .parameters import SimParameters

_TAIL_DB, _REFLECTION_MS, _SWING_S = -10.0, 4.3, 2.0


def has_echo(parameters: SimParameters, handling: Handling) -> bool:
    paths = parameters.echo_loss_db, parameters.crosstalk_loss_db, handling.bench_echo_loss_db
    return any(loss_db is not None for loss_db in paths)


def _own_gain(parameters: SimParameters, handling: Handling) -> float:
    return loss(parameters.echo_loss_db) * gain(parameters.surface_gain_db * (handling.position == "surface"))


def steady_echo(played: FloatArray, rate: int, parameters: SimParameters, handling: Handling) -> FloatArray:
    direct = delayed(played, rate, parameters.echo_delay_ms)
    room = _reverberated(direct, rate, parameters.reverberation_s) * _own_gain(parameters, handling)
    bench = delayed(played, rate, handling.bench_echo_delay_ms) * loss(handling.bench_echo_loss_db)
    return room + bench + played * loss(parameters.crosstalk_loss_db)


def _reverberated(signal: FloatArray, rate: int, reverberation_s: float) -> FloatArray:
    """With a tail of noise that dies by 60 dB in that time. The whole response keeps the signal's power."""
    if (length := round(reverberation_s * rate)) < 2:
        return signal
    response = random_for("room").standard_normal(length) * np.logspace(0, -3, length)
    response *= gain(_TAIL_DB) / np.linalg.norm(response)
    response[0] = 1
    return convolved(signal, response / np.linalg.norm(response))[: len(signal)]


def moving_echo(
    played: FloatArray, rate: int, parameters: SimParameters, handling: Handling, cues: Sequence[Cue]
) -> FloatArray | None:
    """What a reflector adds once it is set swinging, as in P.1100 11.11.6."""
    start_s = next((cue.time_s for cue in cues if cue.action == "reflector"), None)
    if start_s is None:
        return None
    swing = np.sin(np.pi / _SWING_S * np.maximum(np.arange(len(played)) / rate - start_s, 0)).astype(np.float32)
    reflection = delayed(played, rate, parameters.echo_delay_ms + _REFLECTION_MS)
    return reflection * swing * (_own_gain(parameters, handling) * gain(parameters.reflector_db))
