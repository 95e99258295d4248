"""What the sim's bench adds of its own: the room's noise and hum, or what an analogue cable picks up."""

from functools import lru_cache

import numpy as np
from scipy import fft

from ....analysis.curves import interpolated, weighting_db
from ....analysis.signal import FloatArray
from ....scenarios.bench import Interface
from .blocks import gain, random_for
from .parameters import SimParameters

# The level of each octave falls with frequency as ventilation's does.
_OCTAVES_DB = ((20, 50), (63, 57), (125, 48), (250, 41), (500, 35), (1000, 31), (4000, 28), (16000, 26))
_HUM_DB = {50: 0.0, 100: -12.0, 150: -20.0}
_PERIOD_S = 14  # of no test signal
_DBA_AT_1_PA = 94.0
_CABLE_DB = -10.0


@lru_cache(maxsize=4)
def _period(rate: int, noise_dba: float | None, hum_dba: float | None, place: str) -> FloatArray:
    size = _PERIOD_S * rate
    hz = np.maximum(fft.rfftfreq(size, 1 / rate), 1e-3)
    noise = 10 ** (interpolated(_OCTAVES_DB, hz) / 20) / np.sqrt(hz) * (hz >= _OCTAVES_DB[0][0])
    hum = np.zeros(len(hz))
    hum[np.array(list(_HUM_DB)) * _PERIOD_S] = 10 ** (np.array(list(_HUM_DB.values())) / 20)
    weights = 10 ** (weighting_db("A", hz) / 20)
    magnitudes = np.zeros(len(hz))
    for shape, level_dba in ((noise, noise_dba), (hum, hum_dba)):
        if level_dba is not None:
            level = gain(level_dba - _DBA_AT_1_PA - Interface("acoustic").input_db)
            magnitudes = np.hypot(magnitudes, shape * level * size / (2**0.5 * np.linalg.norm(shape * weights)))
    phases = np.exp(2j * np.pi * random_for(f"room {place}").random(len(hz)))
    return fft.irfft(magnitudes * phases, size).astype(np.float32)


def room_sound(length: int, rate: int, settings: SimParameters, place: str, seed: str) -> FloatArray | None:
    """At one place, on the scale of the sim's input. None if there is none, as at a digital interface."""
    kind = settings.interface.kind
    if kind == "digital" or (settings.room_noise_dba is None and settings.room_hum_dba is None):
        return None
    period = _period(rate, settings.room_noise_dba, settings.room_hum_dba, place)
    start = random_for(f"{seed} room").integers(len(period))  # each call begins at another moment
    return np.resize(np.roll(period, -start), length) * gain(_CABLE_DB if kind == "electrical" else 0)
