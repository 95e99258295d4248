"""PESQ and ViSQOL, from their own packages and under their own terms."""

from functools import cache
from typing import Any

from ....analysis.signal import FloatArray, resample


def pesq_score(reference: FloatArray, degraded: FloatArray, sample_rate: int) -> float:
    """P.862.1 for 8 kHz signals, and P.862.2 for all others."""
    from pesq import pesq

    rate, mode = (8000, "nb") if sample_rate == 8000 else (16000, "wb")
    return float(pesq(rate, resample(reference, sample_rate, rate), resample(degraded, sample_rate, rate), mode))


def visqol_score(reference: FloatArray, degraded: FloatArray, sample_rate: int) -> float:
    signals = (resample(signal, sample_rate, 16000).astype(float) for signal in (reference, degraded))
    return float(_visqol().measure_from_arrays(*signals, 16000).moslqo)


@cache
def _visqol() -> Any:
    from visqol import VisqolApi

    api = VisqolApi()
    api.create(mode="speech", use_lattice_model=True)  # its other mapping hardly hears loss
    return api
