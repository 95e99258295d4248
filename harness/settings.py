"""What a run is asked to do, and what a run folder says about itself."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from ..scenarios.bench import Point
from ..scenarios.plan import PlannedTest
from ..scenarios.procedure import STANDARD_CALLS, STANDARD_SENTENCES

FORMAT = 1


def _as_names(value: object) -> object:
    if isinstance(value, str | Path):
        return [str(value)]
    return (
        [str(item) if isinstance(item, Path) else item for item in value] if isinstance(value, list | tuple) else value
    )


Names = Annotated[tuple[str, ...], BeforeValidator(_as_names)]


class Settings(BaseModel):
    """The options of `voipbench run`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    tests: Names = ("jitter",)
    device: Names = Field(default=("sim",), min_length=1)
    codec: Names = Field(default=("g722",), min_length=1)
    profile: Names = ()
    speech: Path | None = None
    scorer: str = "builtin"
    scorer_timeout_s: float = Field(default=120, gt=0)
    sentences: int = Field(default=STANDARD_SENTENCES, ge=1, le=2000)
    calls: int = Field(default=STANDARD_CALLS, ge=1, le=100)
    realtime: bool = False
    stage: Literal["builtin", "relay", "gateway", "netem"] = "builtin"
    seed: int = Field(default=0, ge=0, lt=2**32)
    skew_ppm: Annotated[float, Field(ge=-1000, le=1000)] | Literal["auto", "measure"] = "auto"
    tolerance_ms: float = Field(default=1, gt=0)


class Cell(BaseModel):
    """One test on one device with one codec."""

    folder: str = Field(pattern=r"^[A-Za-z0-9_-]+$")
    test: PlannedTest
    device: str
    codec: str
    points: list[Point]
    notes: list[str]


class SpeechRecord(BaseModel):
    description: str
    files: list[str]
    digests: list[str]
    is_p501: bool


class Manifest(BaseModel):
    """`run.json`."""

    format: Literal[1] = 1
    started: str
    settings: Settings
    speech: SpeechRecord
    scorer: str
    """With its version, so that the run is scored the same way again."""
    versions: dict[str, str]
    cells: list[Cell]
    error: str | None = "The run was interrupted."
    """Why the run did not make all its calls. Cleared once it has."""
