"""A cell: the unit of work of a run."""

from pydantic import BaseModel, Field

from ...profiles.profile import REFERENCE
from ...scenarios.bench import Interface, Point
from ...scenarios.plan import PlannedTest


class Cell(BaseModel):
    """One test on one device with one codec."""

    folder: str = Field(pattern=r"^[A-Za-z0-9_-]+$")
    test: PlannedTest
    device: str
    codec: str
    next_codec: str | None = None
    points: list[Point]
    notes: list[str]
    caveats: list[str] = []
    settings: dict[str, str] = {}
    """The state that the bench was put in before it, in words."""
    interface: Interface = Interface()
    skipped: str | None = None
    """Why it made no calls, if that is not for lack of an access point."""
    is_refused: bool = False
    """Whether that is the device's own word."""
    network: str = REFERENCE
    """The profile of all its calls, between two terminals or for video."""
    path: str = ""
    seed: int | None = None
    """None stands for the run's."""
    profiles_digest: str = ""
    codec_label: str | None = None
    """What its results show, if that is not `codec`."""
    connection: dict[str, str] = {}
