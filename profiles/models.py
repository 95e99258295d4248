"""Seeded statistical models of a network."""

import math
from abc import abstractmethod
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, model_validator

from .profile import FRAME_MS, LOST, MAX_DELAY_MS, FloatArray, Profile, keep_order

# A normal distribution has no least value. One draw in 32000 lies this many sigmas under the mean.
_GAUSSIAN_FLOOR_SIGMAS = 4


class Model(BaseModel):
    """Parameters that make a profile. The same parameters always make the same one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    frames: int = Field(default=8000, ge=1, le=5_000_000, description="length, in 20 ms frames")
    seed: int = Field(default=0, ge=0, lt=2**32, description="seed of the random numbers")

    @abstractmethod
    def profile(self, name: str = "model") -> Profile: ...


class _Network(Model):
    """A delay distribution, with loss, spikes and duplicates on top."""

    loss_percent: float = Field(default=0, ge=0, le=100, description="share of frames lost")
    burst_frames: float | None = Field(
        default=None, ge=1, description="mean length of a loss burst; unset for random loss"
    )
    spike_ms: float = Field(
        default=0, ge=0, le=60_000, description="length of a stall, after which held frames come at once"
    )
    spike_every_s: float = Field(default=10, ge=0.02, description="mean time between stalls")
    duplicate_percent: float = Field(default=0, ge=0, le=100, description="share of arriving frames that arrive twice")
    duplicate_after_ms: float = Field(default=1, ge=0, le=60_000, description="time from a frame to its duplicate")
    keep_order: bool = Field(default=False, description="let no frame overtake another")

    @model_validator(mode="after")
    def _check_bursts(self) -> "_Network":
        if self.burst_frames and self.loss_percent > 100 * self.burst_frames / (self.burst_frames + 1):
            raise ValueError(f"bursts of {self.burst_frames:g} frames cannot lose {self.loss_percent:g} %")
        return self

    @abstractmethod
    def _delays_ms(self, random: np.random.Generator) -> FloatArray: ...

    @abstractmethod
    def _lower_end_ms(self) -> float:
        """Where the distribution begins, which may be under 0."""

    def profile(self, name: str = "model") -> Profile:
        # One stream for each effect, so that adding loss leaves the delays as they were.
        """Draws the profile.

        Args:
            name: What to call the profile.

        Returns:
            The profile, which is the same for the same parameters and seed.
        """
        jitter, spikes, loss, copies = np.random.default_rng(self.seed).spawn(4)
        floor_ms = float(np.round(max(self._lower_end_ms(), 0), 3))
        delays_ms = np.maximum(self._delays_ms(jitter), 0) + self._stalls_ms(spikes)
        delays_ms = np.round(np.minimum(delays_ms, MAX_DELAY_MS / 2), 3)
        delays_ms[self._losses(loss)] = LOST
        if self.keep_order:
            delays_ms = keep_order(delays_ms)
        copied = (copies.random(self.frames) < self.duplicate_percent / 100) & (delays_ms != LOST)
        duplicates_ms = np.where(copied, np.round(delays_ms + self.duplicate_after_ms, 3), LOST)
        description = f"{type(self).__name__} delay model, seed {self.seed}"
        return Profile(name, delays_ms, duplicates_ms, description, floor_ms=floor_ms)

    def _stalls_ms(self, random: np.random.Generator) -> FloatArray:
        sent_ms = np.arange(self.frames) * FRAME_MS
        begins = random.random(self.frames) < FRAME_MS / 1000 / self.spike_every_s
        return np.maximum(np.maximum.accumulate(np.where(begins, sent_ms + self.spike_ms, 0)) - sent_ms, 0)

    def _losses(self, random: np.random.Generator) -> NDArray[np.bool_]:
        """Independent losses, or a two-state (Gilbert) chain set by its loss rate and mean burst length."""
        rate, draws = self.loss_percent / 100, random.random(self.frames)
        if self.burst_frames is None:
            return draws < rate
        stay, enter = 1 - 1 / self.burst_frames, rate / (1 - rate) / self.burst_frames
        lost, chance = [], rate
        for draw in draws.tolist():
            lost.append(draw < chance)
            chance = stay if lost[-1] else enter
        return np.array(lost)


class Constant(_Network):
    """The same delay for every frame.

    Args:
        delay_ms: The delay.
        **others: `frames`, `seed`, `loss_percent`, `burst_frames`, `spike_ms`, `spike_every_s`,
            `duplicate_percent`, `duplicate_after_ms` and `keep_order`. `model_fields` describes each.

    Raises:
        pydantic.ValidationError: A parameter is unknown or out of range.

    Example:
        >>> Constant(delay_ms=40, frames=3).profile().delays_ms.tolist()
        [40.0, 40.0, 40.0]
    """

    delay_ms: float = Field(default=0, ge=0, le=60_000, description="delay")

    def _delays_ms(self, random: np.random.Generator) -> FloatArray:
        return np.full(self.frames, self.delay_ms, dtype=float)

    def _lower_end_ms(self) -> float:
        return self.delay_ms


class _Jitter(_Network):
    mean_ms: float = Field(default=50, ge=0, le=60_000, description="mean delay, before negative draws are raised to 0")
    sigma_ms: float = Field(default=10, ge=0, le=60_000, description="standard deviation of the delay")


class Gaussian(_Jitter):
    """Normally distributed delay. Its floor is 4 sigma under the mean, and one frame in 32000 is quicker.

    Args:
        mean_ms: The mean delay, before negative draws are raised to 0.
        sigma_ms: The standard deviation of the delay.
        **others: `frames`, `seed`, `loss_percent`, `burst_frames`, `spike_ms`, `spike_every_s`,
            `duplicate_percent`, `duplicate_after_ms` and `keep_order`. `model_fields` describes each.

    Raises:
        pydantic.ValidationError: A parameter is unknown or out of range.

    Example:
        >>> found = Gaussian(mean_ms=60, sigma_ms=10, loss_percent=2).profile().statistics()
        >>> round(found.mean_ms), round(found.sigma_ms), round(found.loss_percent)
        (60, 10, 2)
    """

    def _delays_ms(self, random: np.random.Generator) -> FloatArray:
        return random.normal(self.mean_ms, self.sigma_ms, self.frames)

    def _lower_end_ms(self) -> float:
        low_ms, high_ms = self.mean_ms - _GAUSSIAN_FLOOR_SIGMAS * self.sigma_ms, self.mean_ms + 4 * self.sigma_ms
        if not (self.keep_order and self.sigma_ms):
            return low_ms
        # A frame is then as quick only if those before it were quick too, so the same rarity lies higher.
        draw = NormalDist(self.mean_ms, self.sigma_ms)
        rarity = draw.cdf(low_ms)
        head_starts_ms = np.arange(0, high_ms - low_ms, FRAME_MS).tolist()
        while high_ms - low_ms > 1e-4:
            middle_ms = (low_ms + high_ms) / 2
            is_rarer = math.prod(draw.cdf(middle_ms + head_ms) for head_ms in head_starts_ms) < rarity
            low_ms, high_ms = (middle_ms, high_ms) if is_rarer else (low_ms, middle_ms)
        return low_ms


class Uniform(_Jitter):
    """Delay spread evenly over the mean ± 1.73 sigma.

    Args:
        mean_ms: The mean delay, before negative draws are raised to 0.
        sigma_ms: The standard deviation of the delay.
        **others: `frames`, `seed`, `loss_percent`, `burst_frames`, `spike_ms`, `spike_every_s`,
            `duplicate_percent`, `duplicate_after_ms` and `keep_order`. `model_fields` describes each.

    Raises:
        pydantic.ValidationError: A parameter is unknown or out of range.

    Example:
        >>> found = Uniform(mean_ms=60, sigma_ms=10).profile().statistics()
        >>> round(found.min_ms), round(found.max_ms)
        (43, 77)
    """

    def _delays_ms(self, random: np.random.Generator) -> FloatArray:
        return self.mean_ms + self.sigma_ms * math.sqrt(3) * random.uniform(-1, 1, self.frames)

    def _lower_end_ms(self) -> float:
        return self.mean_ms - self.sigma_ms * math.sqrt(3)


class Pareto(_Jitter):
    """Delay with a floor and a heavy tail.

    Args:
        mean_ms: The mean delay, before negative draws are raised to 0.
        sigma_ms: The standard deviation of the delay.
        shape: The Pareto index, over 2. The nearer to 2, the heavier the tail.
        **others: `frames`, `seed`, `loss_percent`, `burst_frames`, `spike_ms`, `spike_every_s`,
            `duplicate_percent`, `duplicate_after_ms` and `keep_order`. `model_fields` describes each.

    Raises:
        pydantic.ValidationError: A parameter is unknown or out of range.

    Example:
        >>> found = Pareto(mean_ms=60, sigma_ms=10).profile().statistics()
        >>> round(found.min_ms), found.max_ms > 150
        (54, True)
    """

    shape: float = Field(default=3, gt=2, le=100, description="Pareto index; the nearer to 2, the heavier the tail")

    def _delays_ms(self, random: np.random.Generator) -> FloatArray:
        mean = 1 / (self.shape - 1)
        sigma = mean * math.sqrt(self.shape / (self.shape - 2))
        return self.mean_ms + self.sigma_ms * (random.pareto(self.shape, self.frames) - mean) / sigma

    def _lower_end_ms(self) -> float:
        return self.mean_ms - self.sigma_ms * math.sqrt((self.shape - 2) / self.shape)
