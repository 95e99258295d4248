"""The sim's directional microphone, at its own electrical output."""

import numpy as np

from ....analysis.signal import FloatArray
from ....scenarios.bench import Interface
from .blocks import distorted, filtered, gain, hum, loss, noise
from .parameters import MICROPHONE_OUT_DBV, SimParameters

_NEARER_DB = 4.44  # at 30 cm, not 50


def microphone_output(
    mouth: FloatArray, ambient: FloatArray, rate: int, parameters: SimParameters, position: str, seed: str
) -> FloatArray:
    """The microphone's voltage, with full scale at `MICROPHONE_OUT_DBV`.

    Ambient sound is diffuse, unless the microphone has been placed `facing` its source or `averted` from it.
    """
    ambient_db = {"facing": 0, "averted": parameters.front_to_back_db}.get(position, parameters.directivity_db)
    mouth_db = parameters.mouth_loss_db - (_NEARER_DB if position == "near" else 0)
    pascals: FloatArray = (mouth * loss(mouth_db) + ambient * loss(ambient_db)) * gain(Interface("acoustic").input_db)
    peak = 2**0.5 * gain(parameters.microphone_clip_dbpa)
    pascals = filtered(pascals, rate, parameters.microphone_low_hz)
    pascals = distorted(pascals, parameters.microphone_distortion_percent, rms=1)
    volts = np.clip(pascals, -peak, peak) * (parameters.microphone_mv_per_pa / 1000)
    volts = volts + hum(len(volts), rate, parameters.hum_hz) * gain(parameters.microphone_hum_dbv)
    return (volts + noise(len(volts), rate, seed) * gain(parameters.microphone_noise_dbv)) * loss(MICROPHONE_OUT_DBV)
