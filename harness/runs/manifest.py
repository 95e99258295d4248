"""What a run folder says about itself."""

from typing import Annotated, Any, Final, Literal

from pydantic import BaseModel, ConfigDict, Field

from ..config.settings import Settings
from ..planning.cell import Cell

FORMAT: Final = 1


class SpeechRecord(BaseModel):
    description: str
    files: list[str]
    digests: list[str]
    is_p501: bool


class Manifest(BaseModel):
    """The content of `run.json`."""

    model_config = ConfigDict(frozen=True)

    format: Literal[1] = 1
    has_advice: bool = False
    """Whether its limits tell advice from requirements, as the first release's did not."""
    places_traces: bool = False
    """Whether traces are placed on speech. Early releases played them as they are, and so does their `--resume`."""
    started: str
    settings: Settings
    speech: SpeechRecord
    scorer: str
    """The scorer with its version, so that the run is scored the same way again."""
    versions: dict[str, str]
    cells: list[Cell]
    bench: dict[str, Any] = {}
    """The bench file, less its secrets."""
    far_bench: dict[str, Any] = {}
    given: list[str] = []
    """The settings that were not left at their defaults, which a plan may replace."""
    swept: dict[str, dict[str, str]] = {}
    """The swept values, by the device, codec or profile that has them."""
    answers: dict[str, dict[str, list[int]]] = {}
    """The grades that raters gave in the questionnaire, by condition and question."""
    exported: dict[str, dict[str, Annotated[str, Field(pattern=r"^[0-9]+-[A-Za-z0-9_-]*$")]]] | None = None
    """In an export, the name of each call's files, by its cell's folder and its own name. None in any other run."""
    error: str | None = "The run was interrupted."
    """Why the run did not make all its calls. Cleared once it has."""

    @property
    def exported_names(self) -> list[str]:
        return [name for names in (self.exported or {}).values() for name in names.values()]
