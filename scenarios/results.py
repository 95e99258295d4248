"""What a procedure finds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from ..analysis.signal import FloatArray

Verdict = Literal["pass", "fail", "invalid", "skipped", "measured"]
Value = float | int | None | list[float | None]


@dataclass(frozen=True)
class Check:
    """A value against its limit. An indicative check counts, but `caveats` say why it proves no conformance."""

    name: str
    verdict: Verdict
    value: float | None
    minimum: float | None
    maximum: float | None
    objective: float | None
    source: str
    indicative: bool
    caveats: tuple[str, ...]

    @property
    def limit(self) -> str:
        bounds = (("at least", self.minimum), ("at most", self.maximum))
        return " and ".join(f"{words} {bound:g}" for words, bound in bounds if bound is not None)


@dataclass(frozen=True)
class Event:
    """A glitch, with the packets that explain it. Times and frames count from the start of the profile."""

    kind: str
    time_s: float
    duration_ms: float
    change_ms: float
    distortion: float
    lost_frames: tuple[int, ...]
    late_frames: tuple[int, ...]


@dataclass(frozen=True)
class Curves:
    """For the report: one entry per 10 ms from the start of the profile."""

    delays_ms: FloatArray
    distortion: FloatArray


@dataclass(frozen=True)
class Result:
    """One test under one condition. `reasons` says, for each value that is None, why."""

    test: str
    condition: str
    values: Mapping[str, Value] = field(default_factory=dict)
    reasons: Mapping[str, str] = field(default_factory=dict)
    checks: tuple[Check, ...] = ()
    notes: tuple[str, ...] = ()
    events: tuple[Event, ...] = ()
    invalid_reason: str | None = None
    skipped_reason: str | None = None
    inapplicable: frozenset[str] = field(default=frozenset(), repr=False)
    """The values that this device or run cannot have, as opposed to those that could not be measured."""
    device: str = ""
    codec: str = ""
    curves: Curves | None = field(default=None, repr=False, compare=False)

    @property
    def verdict(self) -> Verdict:
        if self.skipped_reason:
            return "skipped"
        if self.invalid_reason:
            return "invalid"
        verdicts: list[Verdict] = ["measured", *(check.verdict for check in self.checks)]
        # A failed limit stands, even if the fault left another value unmeasurable.
        return "fail" if "fail" in verdicts else overall_verdict(verdicts)

    @property
    def reason(self) -> str | None:
        """Why the verdict is skipped, invalid or fail."""
        deciding = [check for check in self.checks if check.verdict == self.verdict != "pass"]
        causes = [
            f"{check.name} could not be measured: {self.reasons[check.name]}"
            if check.value is None
            else f"{check.name} is {check.value:g}, and must be {check.limit}"
            for check in deciding
        ]
        return self.skipped_reason or self.invalid_reason or "; ".join(causes) or None


def overall_verdict(verdicts: Iterable[Verdict]) -> Verdict:
    order: tuple[Verdict, ...] = ("invalid", "fail", "pass", "measured", "skipped")
    return min(verdicts, key=order.index, default="skipped")


class Findings:
    """Collects a result's values, so that none can be missing without a reason."""

    def __init__(self) -> None:
        self.values: dict[str, Value] = {}
        self.reasons: dict[str, str] = {}
        self.notes: list[str] = []
        self.inapplicable: set[str] = set()

    def add(self, name: str, value: Value, unless: str | None = None) -> None:
        """Records a value. `unless` is the reason to give if it, or an entry of it, is None."""
        entries = value if isinstance(value, list) else [value]
        if None in entries:
            assert unless, f"{name} is missing without a reason"
            self.reasons[name] = unless
        rounded = [
            entry if entry is None or isinstance(entry, int) else round(float(entry), 4) + 0.0 for entry in entries
        ]
        self.values[name] = rounded if isinstance(value, list) else rounded[0]

    def result(self, condition: str, invalid_reason: str | None) -> Result:
        inapplicable = frozenset(self.inapplicable)
        notes = tuple(self.notes)
        return Result("", condition, self.values, self.reasons, (), notes, (), invalid_reason, None, inapplicable)
