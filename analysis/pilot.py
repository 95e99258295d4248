"""A burst of noise by which a cable's delay and gain are found."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft

from .delay import peak_offset
from .signal import FloatArray, band_limit

PILOT_S = 0.25

_BAND_HZ = (300, 3400)


@dataclass(frozen=True)
class FoundPilot:
    """Where the pilot begins in a recording, and how much louder it is there than it was sent."""

    delay_samples: float
    gain_db: float


@cache
def pilot(sample_rate: int) -> FloatArray:
    """The burst: always the same noise in the telephone band, at -20 dBov."""
    noise = band_limit(np.random.default_rng(0).normal(size=round(PILOT_S * sample_rate)), sample_rate, *_BAND_HZ)
    return (0.1 * noise / noise.std()).astype(np.float32)


def find_pilot(recording: FloatArray, sample_rate: int) -> FoundPilot | None:
    """Finds the pilot in a recording, or returns None. The gain is measured from 700 to 1400 Hz."""
    sent = pilot(sample_rate)
    size = fft.next_fast_len(len(recording) + len(sent), real=True)
    spectrum = fft.rfft(sent, size)
    envelope = 2 * np.abs(fft.ifft(fft.rfft(recording, size) * spectrum.conj(), size))[: len(recording)]
    peak = 1 + int(np.argmax(envelope[1:-1]))
    heard = recording[peak : peak + len(sent)].astype(float)
    if envelope[peak] <= 0.5 * np.sqrt((sent @ sent) * (heard @ heard)):
        return None
    band = np.abs(fft.rfftfreq(size, 1 / sample_rate) - 1050) < 350
    gain = np.abs(fft.rfft(heard, size)[band]) @ np.abs(spectrum[band]) / np.sum(np.abs(spectrum[band]) ** 2)
    return FoundPilot(peak + peak_offset(*envelope[peak - 1 : peak + 2]), 20 * float(np.log10(gain)))
