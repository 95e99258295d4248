"""The properties of the bench on which the sim stands. None of them changes the device."""

from typing import Any, Literal

from pydantic import Field

from ...config.specs import Strict

UNKIND: dict[str, Any] = {
    "ear": "head",
    "mouth": "uneven",
    "loudspeaker": "uneven",
    # Together just under the 30 dB(A) that TS 26.132 6.1.1, ES 202 740 and P.1100 7.1 allow for their quietest tests.
    "room_noise_dba": 28.5,
    "room_hum_dba": 23,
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
