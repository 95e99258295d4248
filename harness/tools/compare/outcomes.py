"""What a comparison is asked, and what it finds."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from pydantic import Field

from ...config.specs import Strict
from .pairing import Case

Judgement = Literal["regression", "unclear", "improvement", "same"]
WORST_FIRST: tuple[Judgement, ...] = ("regression", "unclear", "improvement", "same")

SEEDS_AS_UNITS = 5
"""From this many seeds on, whole calls are compared, and what is common to a call's sentences counts as chance."""


class Criteria(Strict):
    """The least changes that matter, and how sure a comparison must be of them."""

    delay_ms: float = Field(default=10, ge=0)
    quality: float = Field(default=0.1, ge=0)
    confidence_percent: float = Field(default=95, ge=50, lt=100)
    values: dict[str, float] = Field(default_factory=dict)
    """Other values to watch, each with the change that is for the worse."""
    fail_unclear: bool = False


@dataclass(frozen=True)
class Change:
    """How one value of one case differs between the runs.

    `low` and `high` bound `change`, and are None where there are too few values.
    """

    case: Case
    name: str
    title: str
    unit: str
    baseline: float | None
    run: float | None
    change: float | None
    low: float | None
    high: float | None
    outcome: Judgement
    remark: str = ""
    needed: int | None = None
    """How many sentences, calls or seeds in each run would settle an unclear change, if any number would."""
    needed_of: Literal["sentences", "calls", "seeds"] | None = None


@dataclass(frozen=True)
class Comparison:
    """All that `compare` found. `invalid` says what could not be compared, and keeps it from passing."""

    baseline: str
    run: str
    criteria: Criteria
    changes: list[Change]
    notes: list[str] = field(default_factory=list)
    invalid: list[str] = field(default_factory=list)

    def count(self, outcome: Judgement) -> int:
        return sum(change.outcome == outcome for change in self.changes)

    @property
    def outcome(self) -> Literal["regression", "invalid", "unclear", "same"]:
        """The worst that was found. A run that only improved is the "same"."""
        if self.count("regression"):
            return "regression"
        if self.invalid:
            return "invalid"
        return "unclear" if self.count("unclear") else "same"

    @property
    def verdict(self) -> str:
        unclear = "fail" if self.criteria.fail_unclear else "pass"
        return {"regression": "fail", "invalid": "invalid", "unclear": unclear, "same": "pass"}[self.outcome]

    def to_json(self) -> dict[str, Any]:
        changes = [
            change.case._asdict() | {key: value for key, value in asdict(change).items() if key != "case"}
            for change in self.changes
        ]
        return {
            "verdict": self.verdict,
            "outcome": self.outcome,
            "baseline": self.baseline,
            "run": self.run,
            "criteria": self.criteria.model_dump(),
            "changes": changes,
            "notes": self.notes,
            "invalid": self.invalid,
        }


def rounded(value: float | None) -> float | None:
    """Rounds as results are stored: to four decimals, and with no negative zero."""
    return None if value is None else round(float(value), 4) + 0.0
