"""The corrections of the artificial ear."""

import numpy as np

from ..analysis.curves import Points, interpolated
from ..analysis.signal import FloatArray, apply_gains, excerpt
from .bench import Correction, Interface
from .results import Findings

_PIECE_S = 60  # an hour in one transform would take gigabytes


def ear_correction(name: Correction | None, interface: Interface, found: Findings) -> Points:
    """The bench's curve of that name, or a caveat if it has none. A loudspeaker in a room is heard in a free field."""
    if name is None or interface.kind != "acoustic":
        return ()
    if name == "diffuse_field" and interface.terminal not in (None, "handset", "headset", "car"):
        name = "free_field"
    if name not in interface.corrections:
        found.caveats.append(f"the bench file has no {name} correction")
    return interface.corrections.get(name, ())


def corrected(signal: FloatArray, sample_rate: int, correction: Points) -> FloatArray:
    """The signal with the curve's dB added at each frequency, and no delay."""
    if not correction or not signal.size:
        return signal

    def gains(frequencies_hz: FloatArray) -> FloatArray:
        return (10 ** (interpolated(correction, frequencies_hz) / 20)).astype(signal.dtype)

    size, margin = _PIECE_S * sample_rate, sample_rate // 2
    result = np.empty_like(signal)
    for start in range(0, len(signal), size):
        piece = result[start : start + size]
        with_margins = excerpt(signal, start - margin, len(piece) + 2 * margin)
        piece[:] = apply_gains(with_margins, sample_rate, gains)[margin:-margin]
    return result
