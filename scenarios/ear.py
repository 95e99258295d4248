"""The corrections of the artificial ear."""

from ..analysis.curves import Points, interpolated
from ..analysis.signal import FloatArray, apply_gains
from .bench import Correction, Interface
from .results import Findings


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
    return apply_gains(signal, sample_rate, lambda hz: (10 ** (interpolated(correction, hz) / 20)).astype(signal.dtype))
