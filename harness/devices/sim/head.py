"""The artificial head and the noise loudspeaker of the sim's bench, and the curves that a lab would have for them."""

from typing import get_args

import numpy as np

from ....analysis.curves import interpolated
from ....analysis.signal import FloatArray, apply_gains
from ....scenarios.bench import Correction, Terminal
from ....scenarios.procedure import Line
from .bench_parameters import BenchParameters

# An ear canal's resonance near 3 kHz, and the pinna's above it. These are no particular head's figures.
_EAR_HZ = (100, 250, 500, 1000, 1600, 2000, 2500, 3150, 4000, 5000, 6300, 8000, 10000, 12500, 16000, 20000)
_EAR_DB = (0, 0.3, 1.5, 4.5, 7, 10, 14, 15, 13, 11, 9, 12, 10, 8, 6, 3)
_OTHER_FIELD_SHARE = 0.6
_TWELFTHS_HZ = 1000 * 2 ** (np.arange(-48, 53) / 12)


def _octaves(frequencies_hz: FloatArray) -> FloatArray:
    return np.log2(np.clip(frequencies_hz, _TWELFTHS_HZ[0], _TWELFTHS_HZ[-1]) / 1000)


def _mouth_db(frequencies_hz: FloatArray) -> FloatArray:
    octaves = _octaves(frequencies_hz)
    return 3 * np.sin(2.1 * octaves) + 1.5 * np.sin(5.3 * octaves)


def _loudspeaker_db(frequencies_hz: FloatArray) -> FloatArray:
    """0 dB at 1 kHz, where its level is set."""
    octaves = _octaves(frequencies_hz)
    return 3 * np.sin(3.4 * octaves) - 2 * np.sin(7.9 * octaves)


def _line(frequencies_hz: FloatArray | tuple[int, ...], values_db: FloatArray) -> Line:
    return tuple((float(hz), round(float(db), 2)) for hz, db in zip(frequencies_hz, values_db, strict=True))


def ear_corrections(settings: BenchParameters, terminal: Terminal) -> dict[Correction, Line]:
    """Those for this kind of terminal undo the ear. The others are for another sound field, and do not."""
    if settings.curves == "missing":
        return {}
    if settings.ear == "flat":
        return dict.fromkeys(get_args(Correction), ())
    own = {"handset": ("drp_to_erp", "diffuse_field"), "car": ("diffuse_field", "free_field")}
    fitting = own.get("handset" if terminal == "headset" else terminal, ("free_field",))
    shares = {name: 1 if name in fitting else _OTHER_FIELD_SHARE for name in get_args(Correction)}
    return {name: _line(_EAR_HZ, -share * np.array(_EAR_DB)) for name, share in shares.items()}


def through_the_ear(signal: FloatArray, rate: int, settings: BenchParameters) -> FloatArray:
    if settings.ear == "flat":
        return signal
    return apply_gains(signal, rate, lambda hz: 10 ** (interpolated(_line(_EAR_HZ, np.array(_EAR_DB)), hz) / 20))


def through_the_mouth(signal: FloatArray, rate: int, settings: BenchParameters) -> FloatArray:
    """The equaliser is a table in twelfths of an octave, so a little of the unevenness stays."""
    if settings.mouth == "flat":
        return signal
    equaliser = _line(_TWELFTHS_HZ, -_mouth_db(_TWELFTHS_HZ)) if settings.curves == "given" else ()
    return apply_gains(signal, rate, lambda hz: 10 ** ((_mouth_db(hz) + interpolated(equaliser, hz)) / 20))


def through_the_loudspeaker(signal: FloatArray, rate: int, settings: BenchParameters) -> FloatArray:
    """It has no equaliser. Only the measuring microphone shows what it played."""
    if settings.loudspeaker == "flat":
        return signal
    return apply_gains(signal, rate, lambda hz: 10 ** (_loudspeaker_db(hz) / 20))
