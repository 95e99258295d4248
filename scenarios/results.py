"""What a procedure finds."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from html import escape
from typing import Literal

from ..analysis.signal import FloatArray

Verdict = Literal["pass", "fail", "invalid", "skipped", "measured"]
"""`invalid` is the rig's fault or a value that is missing. `measured` has no requirement that could be judged."""
CheckVerdict = Literal["pass", "fail", "invalid", "skipped", "met", "missed"]
"""`skipped` is a limit that was not judged. Advice is `met` or `missed`."""
Force = Literal["requirement", "advice", "guard"]
"""A requirement passes or fails a device, a guard can only fail it, and advice does neither."""
FREQUENCY = "Frequency, Hz"
Value = float | int | None | list[float | None]
"""A number, or one for each sentence, call or band. None stands for what could not be measured."""
Bounds = tuple[float | None, float | None]
"""The least and the most that a value can be. None leaves that side open."""

_PROFILE_NOTE = "Profile: "


def profile_note(description: str) -> str:
    """The note that describes a result's profile. Notes are stored as text, so `is_profile_note` finds it again."""
    return f"{_PROFILE_NOTE}{description}."


def is_profile_note(note: str) -> bool:
    return note.startswith(_PROFILE_NOTE)


def bounds_in_words(minimum: float | None, maximum: float | None) -> str:
    bounds = (("at least", minimum), ("at most", maximum))
    return " and ".join(f"{words} {bound:g}" for words, bound in bounds if bound is not None)


def margin_to(value: float | None, minimum: float | None, maximum: float | None) -> float | None:
    """The distance to the nearer bound, negative outside."""
    if value is None or (minimum is None and maximum is None):
        return None
    return (
        round(min(sign * (value - bound) for bound, sign in ((minimum, 1), (maximum, -1)) if bound is not None), 4)
        + 0.0
    )


@dataclass(frozen=True)
class Check:
    """One value of a result, held against one limit.

    Attributes:
        name: The value's name in `Result.values`. A mask is checked by its curve's margin.
        verdict: `pass`, `fail` or `invalid`; `met` or `missed` for advice; `skipped` if it was not judged.
        value: The number that was checked. None if it could not be measured.
        minimum: The least value allowed, if there is one.
        maximum: The greatest value allowed, if there is one.
        objective: A target that is shown beside the limit, and decides nothing.
        source: Where the limit comes from, such as a clause.
        indicative: Whether the check proves no conformance. It counts towards the verdict all the same.
        caveats: Why it is only indicative.
        force: A `requirement` passes or fails a device, a `guard` can only fail it, and `advice` does neither.
        reason: Why it failed, was missed, is invalid or was not judged.

    Example:
        >>> check = Check("delay_ms", "pass", 120.0, None, 150.0, None, "my plan", False, ())
        >>> check.limit
        'at most 150'
        >>> check.margin
        30.0
    """

    name: str
    verdict: CheckVerdict
    value: float | None
    minimum: float | None
    maximum: float | None
    objective: float | None
    source: str
    indicative: bool
    caveats: tuple[str, ...]
    force: Force = "requirement"
    reason: str | None = None

    @property
    def limit(self) -> str:
        """The bounds in words. Empty if there are none."""
        return bounds_in_words(self.minimum, self.maximum)

    @property
    def margin(self) -> float | None:
        """The distance to the nearer bound, negative outside. None with no value or no bound."""
        return margin_to(self.value, self.minimum, self.maximum)


@dataclass(frozen=True)
class Event:
    """A glitch in what the device played, with the packets that explain it.

    Times and frames count from the start of the profile. A frame is 20 ms.

    Attributes:
        kind: A `jump` or a `stretch` changes the delay. A `dropout` is silence in place of speech,
            and `concealed` is other sound in its place. Either may change the delay too.
        time_s: When it begins.
        duration_ms: How long it lasts.
        change_ms: How much the delay changed there, positive if it grew.
        distortion: How audible it is. Higher is worse.
        lost_frames: The frames near it that the network lost.
        late_frames: The frames near it that came too late to be played.

    Example:
        >>> event = Event("dropout", 4.2, 60.0, 0.0, 1.5, lost_frames=(210, 211, 212), late_frames=())
        >>> f"{event.kind} at {event.time_s} s: {len(event.lost_frames)} frames lost"
        'dropout at 4.2 s: 3 frames lost'
    """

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
class Plot:
    """A curve for the report. `name` is the value that it shows, whose limit the plan draws in as its bounds."""

    name: str
    x_title: str
    y_title: str
    x: FloatArray
    y: FloatArray
    lower: FloatArray | None = None
    upper: FloatArray | None = None
    labels: tuple[str, ...] = ()
    """If it is a row of bars."""
    others: tuple[tuple[str, FloatArray, FloatArray], ...] = ()
    """More curves, each with its name, x and y."""
    exempt: tuple[float, ...] = ()
    """The values of `x` at which no mask holds."""
    bounds: FloatArray | None = None
    """Two rows: the least and the most that each point can be. A mask goes by them where `y` is NaN."""

    @property
    def is_spectrum(self) -> bool:
        return self.x_title == FREQUENCY


@dataclass(frozen=True)
class Result:
    """What one test found under one condition, with one device, codec and seed.

    Attributes:
        test: The test's id, such as `jitter` or `ts26132:8.10.4`.
        condition: The profile, noise or setting that it was measured under. `reference` has no impairment.
        values: The numbers and lists of numbers, by name. What could not be measured is None.
        reasons: For each value that is or holds None, why.
        checks: One for each limit that applies.
        notes: What else a reader should know.
        events: The glitches, in a test that looks for them.
        invalid_reason: Why no value can be trusted, if that is so.
        skipped_reason: Why the test did not run, if it did not.
        inapplicable: The values that this device or run cannot have, or to which no limit applies.
            Their checks are skipped.
        device: The device, as it was named.
        codec: The codec, with its bit rate if it has a choice.
        curves: The delay and the distortion over time, for the report of a jitter-buffer test.
        is_standard_subject: False where the standard's limits are for another kind of device.
        plots: Other curves for the report.
        settings: What the bench was set to.
        caveats: What stood in for what the standard prescribes, in all its values.
        emulated: Whether a model stood in for a radio tester.
        path: The direction between two terminals, as in "A to B". Empty in other tests.
        seed: The seed of all that was random.
        is_detailed: Whether the report has a section for it.
        is_derived: Whether it sums other results up.
        doubts: The values that may flatter the device, each with the cause. They can fail a limit, but not pass it.
        bounds: For a value that is None, the least and the most that it can be, where the bench shows that much.
            They pass a limit that they lie within, and fail one that they lie outside.

    Example:
        >>> check = Check("delay_ms", "pass", 120.0, None, 150.0, None, "my plan", False, ())
        >>> result = Result("jitter", "reference", {"delay_ms": 120.0}, checks=(check,))
        >>> result.verdict, result.values["delay_ms"]
        ('pass', 120.0)
        >>> Result("jitter", "reference", {"delay_ms": 120.0}).verdict
        'measured'
    """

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
    device: str = ""
    codec: str = ""
    curves: Curves | None = field(default=None, repr=False, compare=False)
    _: KW_ONLY
    is_standard_subject: bool = field(default=True, repr=False)
    plots: tuple[Plot, ...] = field(default=(), repr=False, compare=False)
    settings: Mapping[str, str | float] = field(default_factory=dict)
    caveats: tuple[str, ...] = ()
    emulated: bool = False
    path: str = ""
    seed: int = 0
    is_detailed: bool = field(default=True, repr=False, compare=False)
    is_derived: bool = field(default=False, repr=False)
    doubts: Mapping[str, str] = field(default_factory=dict, repr=False)
    bounds: Mapping[str, Bounds] = field(default_factory=dict, repr=False)

    @property
    def case(self) -> str:
        """What tells it from the other results of its test, device and codec."""
        return ", ".join(filter(None, (self.condition, self.path)))

    @property
    def indicative(self) -> bool:
        """Whether anything stood in for what the standard prescribes, so that it proves no conformance."""
        return bool(self.caveats) or any(check.indicative and check.verdict != "skipped" for check in self.checks)

    @property
    def verdict(self) -> Verdict:
        """`pass` needs a requirement that was met, and no check that failed or is invalid."""
        if self.skipped_reason:
            return "skipped"
        if self.invalid_reason:
            return "invalid"
        verdicts = {check.verdict for check in self.checks}
        if "fail" in verdicts:  # it stands, even if the fault left another value unmeasurable
            return "fail"
        if "invalid" in verdicts:
            return "invalid"
        is_earned = any(check.verdict == "pass" and check.force == "requirement" for check in self.checks)
        return "pass" if is_earned else "measured"

    @property
    def reason(self) -> str | None:
        """Why the verdict is skipped, invalid or fail."""
        causes = [check.reason for check in self.checks if check.verdict == self.verdict and check.reason]
        return self.skipped_reason or self.invalid_reason or "; ".join(dict.fromkeys(causes)) or None

    def _repr_html_(self) -> str:
        """The table of its values that a notebook shows."""
        from .quantities import QUANTITIES  # which imports this module

        title = ", ".join(filter(None, (self.test, self.case, self.device, self.codec, f"seed {self.seed}")))
        verdict = f"{self.verdict}, indicative" if self.indicative else self.verdict
        rows: list[tuple[str, str, str]] = [(title, verdict, self.reason or "")]
        for name, value in self.values.items():
            shown = QUANTITIES[name].with_unit(value, self.bounds.get(name)) if name in QUANTITIES else str(value)
            rows.append((name, shown, self.reasons.get(name, "")))
        cell = '<td style="text-align:left">{}</td>'
        lines = ("".join(cell.format(escape(textwrap.shorten(text, 200))) for text in row) for row in rows)
        table = f'<table class="tex2jax_ignore mathjax_ignore"><tr>{"</tr><tr>".join(lines)}</tr></table>'
        return table.encode(errors="backslashreplace").decode()  # a file's name may not be valid Unicode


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
        self.doubts: dict[str, str] = {}
        self.bounds: dict[str, Bounds] = {}
        self.caveats: list[str] = []
        self.plots: list[Plot] = []
        self.settings: dict[str, str | float] = {}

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

    def add_bounded(self, name: str, cause: str, least: float | None = None, most: float | None = None) -> None:
        """Records a value of which only a bound is known, such as an echo that lies under the room's noise."""
        least, most = (None if bound is None else round(float(bound), 2) + 0.0 for bound in (least, most))
        self.add(name, None, f"it is {bounds_in_words(least, most)}: {cause}")
        self.bounds[name] = least, most

    def add_array(self, name: str, values: FloatArray, unless: str | None = None) -> None:
        """`add` for a list in which NaN stands for None."""
        self.add(name, [None if value != value else value for value in values.tolist()], unless)

    def summing_up(self, parts: Sequence[Result], test: str, condition: str, path: str = "") -> Result:
        """`result` for values that rest on other results, whose stand-ins and faults it shares."""
        self.caveats += [caveat for part in parts for caveat in part.caveats]
        result = self.result(condition, next((part.invalid_reason for part in parts if part.invalid_reason), None))
        return replace(result, test=test, device=parts[0].device, codec=parts[0].codec, path=path, is_derived=True)

    def result(self, condition: str, invalid_reason: str | None) -> Result:
        return Result(
            "",
            condition,
            self.values,
            self.reasons,
            notes=tuple(dict.fromkeys(self.notes)),
            invalid_reason=invalid_reason,
            inapplicable=frozenset(self.inapplicable),
            plots=tuple(self.plots),
            settings=self.settings,
            caveats=tuple(dict.fromkeys(self.caveats)),
            doubts=self.doubts,
            bounds=self.bounds,
        )
