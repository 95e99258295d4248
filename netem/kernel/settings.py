"""What kernel netem can do, and how to get near a profile with it."""

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from ...profiles import Profile
from ...profiles.editing import cut
from ...profiles.profile import FRAME_MS, LOST
from ..serving import StageError

STATISTICAL = "Kernel netem is statistical: it draws each packet's fate at random, and does not replay a profile."

# The kernel's delay is: delay + jitter * table entry / 8192.
TABLE_SCALE, TABLE_ENTRIES, _LARGEST_ENTRY = 8192, 4096, 32767
_LARGEST_JITTER_MS = 2147.0


class NetemSettings(BaseModel):
    """Without a `table`, jitter is the standard deviation of a normal distribution."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    delay_ms: float = Field(default=0, ge=0, le=200_000)
    jitter_ms: float = Field(default=0, ge=0, le=_LARGEST_JITTER_MS)
    loss_percent: float = Field(default=0, ge=0, le=100)
    burst_frames: float | None = Field(default=None, ge=1)
    duplicate_percent: float = Field(default=0, ge=0, le=100)
    reorder_percent: float = Field(default=0, ge=0, le=100)
    rate_kbps: float = Field(default=0, ge=0, le=30_000_000)
    table: tuple[int, ...] = Field(default=(), repr=False)

    @model_validator(mode="after")
    def _check(self) -> "NetemSettings":
        if self.burst_frames and self.loss_percent > 100 * self.burst_frames / (self.burst_frames + 1) + 1e-6:
            raise ValueError(f"bursts of {self.burst_frames:g} packets cannot lose {self.loss_percent:g} %")
        if self.reorder_percent and not self.delay_ms:
            raise ValueError("reordering lets packets skip the delay, so it needs delay_ms")
        return self


def fit_profile(profile: Profile) -> NetemSettings:
    """The profile's distribution of delays, its loss rate and mean burst length, and its share of duplicates."""
    achieved, delays_ms = profile.statistics(), profile.delays_ms[profile.delays_ms != LOST]
    if not delays_ms.size:
        return NetemSettings(loss_percent=100)
    middle_ms, reach_ms = (delays_ms.max() + delays_ms.min()) / 2, np.ptp(delays_ms) / 2
    jitter_ms = reach_ms * TABLE_SCALE / _LARGEST_ENTRY
    if jitter_ms > _LARGEST_JITTER_MS:
        raise StageError(
            f"{profile.name} spans {2 * reach_ms / 1000:.0f} s of delay, and netem at most 17. Use the gateway."
        )
    quantiles_ms = np.quantile(delays_ms, (np.arange(TABLE_ENTRIES) + 0.5) / TABLE_ENTRIES, method="inverted_cdf")
    burst = achieved.mean_loss_burst_frames
    return NetemSettings(
        delay_ms=middle_ms,
        jitter_ms=jitter_ms,
        table=np.rint((quantiles_ms - middle_ms) / reach_ms * _LARGEST_ENTRY).astype(int).tolist() if reach_ms else (),
        loss_percent=achieved.loss_percent,
        burst_frames=burst and max(burst, achieved.loss_percent / (100 - achieved.loss_percent)),
        duplicate_percent=100 * achieved.duplicates / len(profile),
    )


def fit_steps(profile: Profile, step_s: float) -> list[tuple[float, NetemSettings]]:
    """One fit for every `step_s` of the profile, each with its starting time."""
    starts_s = np.arange(0, (len(profile) - 0.5) * FRAME_MS / 1000, step_s).tolist()
    return [(start_s, fit_profile(cut(profile, start_s, step_s))) for start_s in starts_s]
