"""One direction of a call, for levels over time that must stand clear of the room's noise and hum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...analysis.curves import Points, interpolated, to_db
from ...analysis.floor import HUM_CORNER_HZ, Bracket, Floor, hum_filter_gains
from ...analysis.response import band_gains
from ...analysis.signal import FloatArray, apply_gains, excerpt, resample_steeply
from ...rtp.codecs import Codec, to_pcm
from ...rtp.concealment import decode_all
from .. import stimuli
from ..bench import FULL_RATE
from ..directions import RECEIVE, SEND, Direction
from ..ear import ear_correction
from ..procedure import Context
from ..results import Findings
from ..terminal.calls import samples
from .probes import Probed

HIDDEN = "noise or the other talker hides the rest"
CLEAR_WITHIN_DB = 1.5
"""A value is given if its bounds are this near to each other, or within a tenth of it. Otherwise only they are."""

_MARGIN_S, _LOWEST_HZ = 0.1, 200
# The silence around the start of a CSS lead, and a stretch before a lead's end in which the device is open.
_QUIET_FROM_S, _QUIET_S = -0.1, 0.5
_OPEN_FROM_S, _OPEN_S = -0.65, 0.5


def is_clear(bracket: Bracket) -> bool:
    """Whether the noise leaves a single quantity narrow enough to be given as a value."""
    return bool(bracket.most - bracket.least <= max(CLEAR_WITHIN_DB, float(bracket.least) / 10))


def add_bracket(found: Findings, name: str, bracket: Bracket, cause: str = HIDDEN) -> None:
    """Adds a loss or a range, which cannot be under 0 dB: as a value if it is clear of the noise, or else as bounds."""
    bracket = bracket.reduced(lambda value_db: max(float(value_db), 0.0))
    if is_clear(bracket):
        found.add(name, float(bracket.likely))
    else:
        found.add_bounded(name, cause, *bracket.bounds())


@dataclass(frozen=True)
class Pathway:
    """What was played and what came of it, by the time of playing. Both lose the hum and what is above the band."""

    source: FloatArray
    recording: FloatArray
    delay_s: float
    high_hz: float
    correction: Points
    quiet_s: float
    """When a CSS lead begins, with silence on both sides."""
    open_s: float
    """When this direction's own CSS lead ends."""
    low_hz: float = HUM_CORNER_HZ

    @classmethod
    def of(cls, call: Probed, direction: Direction, context: Context, found: Findings) -> "Pathway":
        probe_s, is_received = call.made.call.marks["probe_s"], direction is RECEIVE
        return cls(
            call.made.audio[direction.played],
            call.recorded(direction),
            call.receive_s if is_received else call.send_s,
            stimuli.LIMITS_HZ[context.band][1],
            correction_of(direction, context, found),
            probe_s,
            probe_s + stimuli.CSS_LEAD_S * (1 if is_received else 2),
        )

    @classmethod
    def of_echo(cls, call: Probed, context: Context, found: Findings) -> "Pathway":
        """From the network, through the loudspeaker and the microphone, and back."""
        source, delay_s = call.made.audio[RECEIVE.played], call.receive_s + call.send_s
        return replace(cls.of(call, SEND, context, found), source=source, delay_s=delay_s)

    def after_coding(self, codec: Codec) -> "Pathway":
        """With the source as it leaves our encoder, which may take some milliseconds to rise from silence.

        Raises:
            CodecError: If the codec's library is missing.
        """
        frames = codec.encode(to_pcm(resample_steeply(self.source, FULL_RATE, codec.sample_rate)), dtx=False)
        decoded = decode_all(codec, [frame.payload for frame in frames]) / np.float32(32768)
        return replace(self, source=resample_steeply(decoded, codec.sample_rate, FULL_RATE)[samples(codec.lag_s) :])

    def played(self, start_s: float, length_s: float) -> FloatArray:
        return self._filtered(self.source, start_s, length_s, ())

    def heard(self, start_s: float, length_s: float) -> FloatArray:
        return self._filtered(self.recording, start_s + self.delay_s, length_s, self.correction)

    def open_gain_db(self) -> float:
        span = self.open_s + _OPEN_FROM_S, _OPEN_S
        return float(to_db(np.var(self.heard(*span))) - to_db(np.var(self.played(*span))))

    def expected(self, start_s: float, length_s: float) -> FloatArray:
        """What was played, through the response that the device has when it is open."""
        return self._filtered(self.source, start_s, length_s, self._open_response)

    @cached_property
    def _open_response(self) -> Points:
        span = self.open_s + _OPEN_FROM_S, _OPEN_S
        response = band_gains(self.played(*span), self.heard(*span), FULL_RATE, 3, (_LOWEST_HZ, self.high_hz))
        known = ~np.isnan(response.gains_db)
        return list(zip(response.frequencies_hz[known].tolist(), response.gains_db[known].tolist(), strict=True))

    def quiet(self) -> FloatArray:
        """What is heard while nobody talks."""
        return self.heard(self.quiet_s + _QUIET_FROM_S, _QUIET_S)

    def floor(self, meter: Callable[[FloatArray, int], FloatArray]) -> Floor:
        """On a meter that turns a signal and its rate into powers. The first quarter is left for it to settle."""
        powers = meter(self.quiet(), FULL_RATE)
        return Floor.of(powers[len(powers) // 4 :])

    def _filtered(self, signal: FloatArray, start_s: float, length_s: float, curve: Points) -> FloatArray:
        def gains(hz: FloatArray) -> FloatArray:
            band = hum_filter_gains(hz, self.low_hz) / np.sqrt(1 + (hz / self.high_hz) ** 16)
            return band * 10 ** (interpolated(curve, hz) / 20)

        margin, length = samples(_MARGIN_S), samples(length_s)
        part = excerpt(signal, samples(start_s) - margin, length + 2 * margin)
        return apply_gains(part, FULL_RATE, gains)[margin:][:length]


def correction_of(direction: Direction, context: Context, found: Findings) -> Points:
    """The ear's, in receiving (P.1100 7.1.6.1; ES 202 740 has the free field's)."""
    return ear_correction("diffuse_field", context.interface, found) if direction is RECEIVE else ()
