"""The properties of the bench on which the sim stands. None of them changes what the device does to speech."""

from typing import Any, Literal

from pydantic import Field

from ....scenarios.bench import EquipmentDelays
from ...config.specs import Strict

UNKIND: dict[str, Any] = {
    "ear": "head",
    "mouth": "uneven",
    "loudspeaker": "uneven",
    # Together just under the 30 dB(A) that TS 26.132 6.1.1, ES 202 740 and P.1100 7.1 allow for their quietest tests.
    "room_noise_dba": 28.5,
    "room_hum_dba": 23,
    # Neither of them, nor their sum or difference, is a whole number of frames.
    "simulator_receive_ms": 27,
    "simulator_send_ms": 16,
    "rtp_timeout_s": 3,
}
"""What `bench=unkind` sets."""


class BenchParameters(Strict):
    bench: Literal["perfect", "unkind"] = "perfect"
    """Gives the defaults of all that follows."""
    ear: Literal["flat", "head"] = "flat"
    mouth: Literal["flat", "uneven"] = "flat"
    loudspeaker: Literal["flat", "uneven"] = "flat"
    """The one that plays the noise."""
    curves: Literal["given", "missing"] = "given"
    """Whether the bench states its ear's corrections and its mouth's equaliser, as a bench file would."""
    room_noise_dba: float | None = Field(default=None, ge=0, le=100)
    room_hum_dba: float | None = Field(default=None, ge=0, le=100)
    simulator_receive_ms: float = Field(default=0, ge=0, le=400)
    """How long the system simulator holds each packet on its way to the device."""
    simulator_send_ms: float = Field(default=0, ge=0, le=400)
    equipment: Literal["given", "missing"] = "given"
    """Whether the bench states the system simulator's delays, as a bench file would."""
    rtp_timeout_s: float = Field(default=0, ge=0, le=3600)
    """The device hangs up once no RTP has come for this long. With 0 it never does."""

    @property
    def stated_equipment(self) -> EquipmentDelays:
        if self.equipment == "missing":
            return EquipmentDelays(None, None, None)
        send_ms, receive_ms = self.simulator_send_ms, self.simulator_receive_ms
        return EquipmentDelays(send_ms, receive_ms, loop_ms=send_ms + receive_ms)
