"""The LTE model of TS 26.132 Annex E: DRX cycles, HARQ retransmissions and jitter in the core network."""

import math
from typing import Literal

import numpy as np
from pydantic import Field, model_validator

from .models import Model
from .profile import FRAME_MS, LOST, FloatArray, Profile

_HARQ_ROUND_TRIP_MS = 8


class AnnexE(Model):
    """The model of TS 26.132 Table E.1. The defaults give its 20 ms DRX profile.

    Random numbers are drawn in the order of the Annex and from MATLAB's stream, so a seed gives the same profile
    here and there. With no DRX the Annex's downlink never ends; here each packet then leaves as it arrives.

    Args:
        bler_tx, bler_rx: The block error rates of the uplink and the downlink, from 0 to 1.
        max_tx, max_rx: The most transmission attempts on each.
        drx_ms: The DRX cycle, or 0 for none.
        misalignment_ms: The offset between the two base stations' cycles.
        min_net_delay_ms, max_net_delay_ms: The range of the delay between the base stations.
        path: `e2e`, or `ue1_to_eNB2` to stop at the second base station.
        frames: The length, in 20 ms frames.
        seed: Of the random numbers.

    Raises:
        pydantic.ValidationError: A parameter is unknown or out of range.

    Example:
        >>> AnnexE().profile().compensation_ms
        30.0
    """

    bler_tx: float = Field(default=0.1, ge=0, le=1, description="block error rate of the uplink")
    bler_rx: float = Field(default=0.1, ge=0, le=1, description="block error rate of the downlink")
    max_tx: int = Field(default=3, ge=1, le=32, description="most transmission attempts on the uplink")
    max_rx: int = Field(default=3, ge=1, le=32, description="most transmission attempts on the downlink")
    drx_ms: int = Field(default=20, ge=0, le=10_240, description="DRX cycle; 0 for none")
    misalignment_ms: float = Field(
        default=10, ge=0, le=10_240, description="offset between the two base stations' cycles"
    )
    min_net_delay_ms: float = Field(default=27, ge=0, le=10_000, description="least delay between the base stations")
    max_net_delay_ms: float = Field(default=33, ge=0, le=10_000, description="greatest delay between the base stations")
    path: Literal["e2e", "ue1_to_eNB2"] = Field(
        default="e2e", description="end to end, or only up to the second base station"
    )

    @model_validator(mode="after")
    def _check_net_delays(self) -> "AnnexE":
        if self.max_net_delay_ms < self.min_net_delay_ms:
            raise ValueError("max_net_delay_ms is below min_net_delay_ms")
        return self

    def profile(self, name: str = "annex-e") -> Profile:
        # MATLAB's seed 0 stands for the Mersenne Twister's reference seed.
        """Draws the profile.

        Args:
            name: What to call the profile.

        Returns:
            The profile, which is the same for the same parameters and seed.
        """
        random = np.random.RandomState(self.seed or 5489)
        sent_ms = FRAME_MS * np.arange(1, self.frames + 1)
        arrivals_ms = self._uplink(sent_ms, random)
        if self.path == "e2e":
            arrivals_ms = self._downlink(arrivals_ms, random)
        delays_ms = np.where(np.isnan(arrivals_ms), LOST, np.round(arrivals_ms - sent_ms, 6))
        return Profile(name, delays_ms, description="LTE model of TS 26.132 Annex E", floor_ms=self._floor_ms())

    def _floor_ms(self) -> float:
        """The delay of a frame that meets the cycles at their best, the quickest core network, and no block error."""
        core_ms = float(math.floor(self.min_net_delay_ms + 0.5))
        if not self.drx_ms:
            return core_ms
        sent_ms = FRAME_MS * np.arange(self.drx_ms)  # every place in the cycle that a frame can have
        arrivals_ms = np.ceil(sent_ms / self.drx_ms) * self.drx_ms + core_ms
        if self.path == "e2e":
            arrivals_ms += self.drx_ms - (arrivals_ms - self.misalignment_ms) % self.drx_ms
        return float(np.round(np.min(arrivals_ms - sent_ms), 6))

    def _uplink(self, sent_ms: FloatArray, random: np.random.RandomState) -> FloatArray:
        """When each frame reaches the second base station; NaN if lost. Frames of one grant share its fate."""
        spread_ms = self.max_net_delay_ms - self.min_net_delay_ms
        core_ms = np.floor(self.min_net_delay_ms + spread_ms * random.random_sample(self.frames) + 0.5)
        grants_ms = np.ceil(sent_ms / self.drx_ms) * self.drx_ms if self.drx_ms else sent_ms
        grants, grant_of_frame = np.unique(grants_ms, return_inverse=True)
        return grants_ms + _harq_ms(len(grants), self.bler_tx, self.max_tx, random)[grant_of_frame] + core_ms

    def _downlink(self, ready_ms: FloatArray, random: np.random.RandomState) -> FloatArray:
        """Each frame takes the first cycle that begins after it is ready. Empty cycles use random numbers too."""
        if not self.drx_ms:
            return ready_ms + _harq_ms(self.frames, self.bler_rx, self.max_rx, random)
        waited = np.floor((np.nan_to_num(ready_ms) - self.misalignment_ms) / self.drx_ms)
        cycles = np.maximum(waited + 1, 0).astype(int)
        harq_ms = _harq_ms(cycles.max() + 1, self.bler_rx, self.max_rx, random)
        return np.where(np.isnan(ready_ms), np.nan, self.misalignment_ms + cycles * self.drx_ms + harq_ms[cycles])


def _harq_ms(blocks: int, error_rate: float, attempts: int, random: np.random.RandomState) -> FloatArray:
    """The time that retransmissions add to each block; NaN where every attempt fails."""

    def one_block() -> float:
        for failures in range(attempts):
            if random.random_sample() >= error_rate:
                return failures * _HARQ_ROUND_TRIP_MS
        return math.nan

    return np.array([one_block() for _ in range(blocks)], dtype=float)


# Table E.2.
ANNEX_E_PROFILES = {
    "dly_profile_20msDRX_10pct_BLER_e2e": AnnexE(),
    "dly_profile_20msDRX_10pct_BLER_ue1_to_eNB2": AnnexE(path="ue1_to_eNB2"),
    "dly_profile_40msDRX_10pct_BLER_e2e": AnnexE(drx_ms=40, misalignment_ms=30),
    "dly_profile_40msDRX_10pct_BLER_ue1_to_eNB2": AnnexE(drx_ms=40, misalignment_ms=30, path="ue1_to_eNB2"),
    "dly_profile_40msDRX_22pct_BLER_e2e": AnnexE(
        bler_tx=0.22, bler_rx=0.22, drx_ms=40, misalignment_ms=30, min_net_delay_ms=24, max_net_delay_ms=36
    ),
}
