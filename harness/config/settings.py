"""What a run is asked to do, and what a run folder says about itself."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from ...rtp.video import VideoCodec
from ...scenarios.procedure import STANDARD_CALLS, STANDARD_SENTENCES

GIVEN_CLASSES: dict[str, Callable[..., Any]] = {}
"""The buffers that a program has given as devices, by the names that they then have."""


def _as_names(value: object) -> object:
    items = [value] if isinstance(value, str | Path) or callable(value) else value
    return [_as_name(item) for item in items] if isinstance(items, list | tuple) else value


def _as_name(item: object) -> object:
    if not callable(item):
        return str(item) if isinstance(item, Path) else item
    name = f"{getattr(item, '__module__', 'given')}:{getattr(item, '__name__', 'buffer')}"
    while GIVEN_CLASSES.setdefault(name, item) is not item:
        name += "_"
    return f"python:{name}"


Names = Annotated[tuple[str, ...], BeforeValidator(_as_names)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]


class Settings(BaseModel):
    """The options of `voipbench run`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    tests: Names = ("jitter",)
    device: Names = Field(default=("sim",), min_length=1)
    bench: Path | None = None
    codec: Names = Field(default=("g722",), min_length=1)
    profile: Names = ()
    limit: Names = ()
    far_device: str | None = None
    far_bench: Path | None = None
    far_codec: str | None = None
    video: Path | None = None
    video_codec: VideoCodec | None = None
    video_scorer: str | None = None
    anonymous: bool = False
    speech: Path | None = None
    noise: Path | None = None
    answers: Path | None = None
    scorer: str = "builtin"
    noise_scorer: str | None = None
    scorer_timeout_s: float = Field(default=120, gt=0)
    sentences: int = Field(default=STANDARD_SENTENCES, ge=1, le=2000)
    calls: int = Field(default=STANDARD_CALLS, ge=1, le=100)
    jobs: int | None = Field(default=None, ge=1, le=256)
    realtime: bool = False
    stage: Literal["builtin", "relay", "gateway", "netem"] = "builtin"
    seed: Seed = 0
    seeds: tuple[Seed, ...] = ()
    """If there are several."""
    sweep: Names = ()
    scheduler: str | None = None
    label: str | None = None
    skew_ppm: Annotated[float, Field(ge=-1000, le=1000)] | Literal["auto", "measure"] = "auto"
    tolerance_ms: float = Field(default=1, gt=0)

    @model_validator(mode="before")
    @classmethod
    def _take_seeds(cls, given: Any) -> Any:
        if not isinstance(given, dict) or not isinstance(seeds := given.get("seed"), list | tuple | range):
            return given
        rest = {name: value for name, value in given.items() if name != "seed"}
        return rest | ({"seed": seeds[0]} if len(seeds) == 1 else {"seeds": list(seeds)})

    @property
    def all_seeds(self) -> list[int]:
        return list(dict.fromkeys(self.seeds or [self.seed]))

    @property
    def is_live(self) -> bool:
        """Whether even a virtual device's calls need the wall clock, or a bench's actions."""
        return self.realtime or self.stage != "builtin" or bool(self.bench or self.far_bench)
