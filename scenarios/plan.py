"""Plans: which procedures run, under which conditions, against which limits."""

from itertools import groupby
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator, model_validator

from .bench import Preset, Terminal
from .procedure import Line, Signals, Table
from .procedures import PROCEDURES
from .stimuli import Band

BUILT_IN_PLANS = [
    Path(__file__).with_name("plans") / f"{name}.toml"
    for name in ("ts26132", "tr26954", "es202740", "p1100", "ts103189", "ts26114")
]


class Limit(Table):
    """Bounds on one value, or a mask on a curve. An empty list, such as of conditions or bands, means all of them."""

    value: str
    min: float | None = None
    max: float | None = None
    lower: Line = ()
    upper: Line = ()
    floating: bool = False
    objective: float | None = None
    conditions: tuple[str, ...] = ()
    bands: tuple[Band, ...] = ()
    codecs: tuple[str, ...] = ()
    """Their names, with no bit rate."""
    packets_ms: tuple[float, ...] = ()
    """The lengths of the packets that the device sends."""
    terminals: tuple[Terminal, ...] = ()
    interfaces: tuple[Literal["acoustic", "analogue", "digital"], ...] = ()
    """How the bench is joined to the device."""
    binaural: bool | None = None
    """Whether it is only for a headset with two earphones, or only for other devices."""
    channel_aware: bool | None = None
    """Whether it is only for EVS in its channel-aware mode, or only for other codecs and modes."""
    digital_allowance: float = Field(default=0, ge=0)
    """What `max` and `objective` are raised by for a terminal whose electrical interface is digital."""
    source: str = "the plan"
    standing: Literal["read", "second-hand", "provisional", "unchecked", "damaged"] = "read"
    scorer: Literal["P.863"] | None = None
    """The scorer that the limit was written for."""
    standard_method: bool = False
    """Whether the limit holds only for the standard's codec, speech and length."""
    advice: bool = False
    """Whether it is a "should", a recommendation or informative. Then it is met or missed, and decides nothing."""

    @property
    def is_mask(self) -> bool:
        return bool(self.lower or self.upper)

    @model_validator(mode="after")
    def _check_bounds(self) -> "Limit":
        if (self.min is None and self.max is None) != self.is_mask:
            raise ValueError(f"the limit on {self.value} needs min or max, or else a mask with lower or upper")
        if self.floating and not (self.lower and self.upper):
            raise ValueError("a floating mask needs both lower and upper")
        if self.digital_allowance and self.max is None:
            raise ValueError("digital_allowance needs max")
        return self


class Radio(Table):
    """A condition that a radio tester makes through `action`. On a bench with none, the two profiles stand in."""

    name: str = Field(min_length=1)
    action: str | None = None
    values: dict[str, str | float] = Field(default_factory=dict)
    in_pause: bool = False
    """Whether it happens once, in a pause of the speech, or else lasts through the call."""
    changes_codec: bool = False
    """Whether it goes with the rows that change codec, or else with the others."""
    downlink: str | None = None
    uplink: str | None = None


class Pair(Table):
    """The other of two terminals. The test's own `terminals`, `preset` and `actions` are its subject's."""

    terminals: tuple[Terminal, ...] = ()
    preset: Preset | None = None
    actions: dict[str, dict[str, str | float]] = Field(default_factory=dict)
    both_ways: bool = False
    """Whether each is the subject in turn even if the two are alike."""
    subject: Literal["A", "B"] | None = None
    """If only one can be."""
    impaired: bool = False
    """Whether it takes conditions."""
    echo: bool = False
    """Whether it rests on the subject's echo or echo control."""


class Segment(Table):
    """Of a quality pie. Its bounds lie on the circle, and decide no verdict."""

    pie: str
    value: str
    title: str
    min: float | None = None
    max: float | None = None
    span: float = Field(gt=0)
    """How far inside its bounds a value fills the segment."""
    source: str = "the plan"

    @model_validator(mode="after")
    def _check_bounds(self) -> "Segment":
        if self.min is None and self.max is None:
            raise ValueError(f"the segment of {self.value} needs min or max")
        return self


class PlannedTest(Table):
    id: str = Field(min_length=1)
    title: str = ""
    procedure: str
    parameters: dict[str, Any] = Field(default_factory=dict)
    signals: Signals = Signals()
    actions: dict[str, dict[str, str | float]] = Field(default_factory=dict)
    """Carried out before it, with these values, where the bench has them."""
    needs: tuple[str, ...] = ()
    """The actions without which it is skipped."""
    conditions: tuple[str, ...] = ()
    """Profiles, as `--profile` takes them. The reference condition always runs."""
    radio: tuple[Radio, ...] = ()
    codecs: tuple[str, ...] = ()
    """One row for each. `A > B` changes codec during the call."""
    fallback: tuple[str, ...] = ()
    """The rows to run if none of `codecs` can be."""
    band: Band | None = None
    terminals: tuple[Terminal, ...] = ()
    """The kinds of device that it is for. The first is `sim`'s preset."""
    preset: Preset | None = None
    """`sim`'s, if it is not that."""
    sentences: int | None = Field(default=None, ge=1, le=2000)
    calls: int | None = Field(default=None, ge=1, le=100)
    gate: bool = False
    """If it fails, the later tests whose id begins like its own, up to the colon, are skipped."""
    compliance: bool = False
    """Whether it stands in the table with which the report opens."""
    limit: tuple[Limit, ...] = ()
    pair: Pair | None = None
    each_terminal: bool = False
    """Whether a second device is tested too, on its own."""
    groups: tuple[str, ...] = ()
    """Other names under which it runs."""
    segment: tuple[Segment, ...] = ()

    @property
    def takes_profiles(self) -> bool:
        if self.pair:
            return self.pair.impaired
        # The standards' round trips have no impairment. Only the test `round-trip` itself, and a test that lists
        # conditions, ask for one.
        if self.procedure == "round-trip":
            return self.id == self.procedure or bool(self.conditions)
        return PROCEDURES[self.procedure].takes_profiles

    def limits_for(self, condition: str) -> list[Limit]:
        return [limit for limit in self.limit if not limit.conditions or condition in limit.conditions]

    @model_validator(mode="after")
    def _check_names(self) -> "PlannedTest":
        procedure = PROCEDURES.get(self.procedure)
        if not procedure:
            raise ValueError(f'"{self.procedure}" is not a procedure. Choose from {", ".join(PROCEDURES)}')
        if procedure.needs_pair and not self.pair:
            raise ValueError(f"{self.procedure} needs a pair")
        if self.pair and not (procedure.suits_pairs or procedure.needs_pair):
            raise ValueError(f"{self.procedure} does not run between two terminals")
        if unknown := {segment.value for segment in self.segment} - procedure.limited_values:
            raise ValueError(f'{self.procedure} has no value "{min(unknown)}" for a pie')
        if self.conditions and not self.takes_profiles:
            raise ValueError(f"{self.procedure} takes no conditions")
        if (self.radio or ">" in "".join(self.codecs + self.fallback)) and not procedure.takes_radio:
            raise ValueError(f"{self.procedure} takes no radio conditions and no change of codec")
        procedure.parameters.model_validate(self.parameters)
        for limit in self.limit:
            values = procedure.limited_values | procedure.guarded_values
            names, verb = (procedure.masked_values, "mask") if limit.is_mask else (values, "limit")
            if limit.value not in names:
                choices = f". Choose from {', '.join(sorted(names))}" if names else ""
                raise ValueError(f'{self.procedure} has no value "{limit.value}" to {verb}{choices}')
        return self


class Matrix(Table):
    """What the command line's options of these names would give."""

    devices: tuple[str, ...] = ()
    codecs: tuple[str, ...] = ()
    profiles: tuple[str, ...] = ()
    seeds: tuple[int, ...] = ()
    sweep: dict[str, str | tuple[int | float | str, ...]] = Field(default_factory=dict)

    @field_validator("sweep", mode="before")
    @classmethod
    def _flatten(cls, sweep: Any) -> Any:
        """TOML reads `device.depth_ms` as a table in a table."""
        if not isinstance(sweep, dict):
            return sweep
        nested = {key: value if isinstance(value, dict) else {"": value} for key, value in sweep.items()}
        return {f"{key}.{name}".rstrip("."): value for key, table in nested.items() for name, value in table.items()}


class Plan(Table):
    format: Literal[1] = 1
    test: tuple[PlannedTest, ...] = Field(min_length=1)
    matrix: Matrix = Matrix()

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, document: Any) -> Any:
        """Writes out `like`, which copies a base or an earlier test, and `variants`, which repeat a test.

        What is not of the expected shape is left for the fields to refuse. `defaults` lies under every test.
        """
        if not isinstance(document, dict) or not _is_tables(document.get("test")):
            return document
        variants, written = document.get("variants", {}), dict[str, Any]()
        defaults = document.get("defaults", {})
        bases = document.get("bases", {})
        if not _is_tables([variants, bases]) or not _is_tables([defaults, *variants.values(), *bases.values()]):
            raise ValueError("defaults and each of the variants and bases must be a table")
        for name, base in bases.items():
            _with_likeness(base, name, written)
        tests = [_with_likeness(test, str(test.get("id")), written) for test in document["test"]]
        written = {}
        variants = {name: _with_likeness(variant, name, written) for name, variant in variants.items()}
        expanded: list[dict[str, Any]] = []
        if len(tests) * max(len(variants), 1) > _MOST_TESTS:
            raise ValueError(f"its tests times its variants are more than the limit of {_MOST_TESTS}")
        for is_varied, row in groupby(tests, lambda test: any(key in str(test.get("id")) for key in _PLACEHOLDERS)):
            row_tests = list(row)
            varied = [_variant(test, name, variants) for name in variants for test in row_tests if is_varied]
            expanded += varied or map(_with_own_limits, row_tests)
        rest = {key: value for key, value in document.items() if key not in ("variants", "defaults", "bases")}
        return rest | {"test": [_merged(defaults, test) for test in expanded]}


_PLACEHOLDERS = ("{variant}", "{band}")
_MOST_TESTS = 20_000


def _is_tables(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(entry, dict) for entry in value)


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Parameters, signals, actions and the pair are changed one by one, and all else as a whole."""
    tables = [
        key for key in ("parameters", "signals", "actions", "pair") if _is_tables([base.get(key), changes.get(key)])
    ]
    return base | changes | {key: base[key] | changes[key] for key in tables}


def _with_likeness(table: dict[str, Any], name: str, earlier: dict[str, Any]) -> dict[str, Any]:
    like = table.get("like")
    if like is not None and str(like) not in earlier:
        raise ValueError(f'{name} is like "{like}", and nothing before it has that name')
    earlier[name] = _merged(earlier.get(str(like), {}), {key: value for key, value in table.items() if key != "like"})
    return earlier[name]


def _with_own_limits(test: dict[str, Any]) -> dict[str, Any]:
    """A limit with `variants = []` holds in a test that has no variants, and in none of those that are like it."""
    if not _is_tables(limits := test.get("limit")):
        return test
    kept = [{key: value for key, value in limit.items() if (key, value) != ("variants", [])} for limit in limits or ()]
    return test | {"limit": kept}


def _variant(test: dict[str, Any], name: str, variants: dict[str, Any]) -> dict[str, Any]:
    """`in` holds what each variant changes in the test's parameters."""
    changes = test.get("in", {})
    if not isinstance(changes, dict) or not changes.keys() <= variants.keys():
        raise ValueError(f"{test['id']}: the keys of in must be of {', '.join(variants)}")
    made = _merged(_merged(variants[name], test), {"parameters": changes.get(name, {})})
    if _is_tables(limits := made.get("limit", [])):
        clause = str(made.get("clause", name))
        own = [limit for limit in limits if name in _variants_of(limit, test, variants)]
        made["limit"] = [_in_variant(limit, name, clause) for limit in own]
    for key in ("id", "title"):
        made[key] = str(made.get(key, "")).replace("{variant}", name).replace("{band}", str(made.get("band")))
    return {key: value for key, value in made.items() if key not in ("in", "clause")}


def _variants_of(limit: dict[str, Any], test: dict[str, Any], variants: dict[str, Any]) -> list[str]:
    """Those in which a limit holds: its `variants`, or else those for which it has `tables`, or else all."""
    tables = limit.get("tables", variants)
    if not isinstance(tables, dict) or not tables.keys() <= variants.keys():
        raise ValueError(f"{test['id']}: the keys of a limit's tables must be of {', '.join(variants)}")
    only = limit.get("variants", list(tables))
    if not isinstance(only, list) or not {*map(str, only)} <= variants.keys():
        raise ValueError(f"{test['id']}: a limit's variants must be a list of {', '.join(variants)}")
    return [str(name) for name in only]


def _in_variant(limit: dict[str, Any], name: str, clause: str) -> dict[str, Any]:
    """A limit whose source names the variant's own clause and table."""
    made = {key: value for key, value in limit.items() if key not in ("variants", "tables")}
    if isinstance(source := made.get("source"), str):
        table = limit.get("tables", {}).get(name)
        made["source"] = source.replace("{clause}", clause) + (f", table {table}" if table else "")
    return made
