"""The settings that last from one test to the next, and the whole state that a test puts the bench in."""

import difflib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from .bench import Values


@dataclass(frozen=True)
class Choice:
    """What one key of an action may be: one of the `words`, or a number if `is_number`."""

    words: tuple[str, ...] = ()
    is_number: bool = False
    pattern: str | None = None
    is_optional: bool = False

    def allows(self, value: str | float) -> bool:
        text = str(value)
        is_numeric = self.is_number and re.fullmatch(r"[-+]?[0-9]{1,6}(\.[0-9]+)?", text)
        return bool(text in self.words or is_numeric or (self.pattern and re.fullmatch(self.pattern, text)))

    def __str__(self) -> str:
        return ", ".join([*self.words, "a number"] if self.is_number else self.words)


@dataclass(frozen=True)
class Setting:
    keys: Mapping[str, Choice]
    rest: Values
    """What it is set to for a test that does not name it."""


_SWITCH = Setting({"processing": Choice(("on", "off"))}, {"processing": "on"})
SETTINGS = {
    # Before `place`: a shift counts from the standard position.
    "shift": Setting({"z_mm": Choice(is_number=True), "y_mm": Choice(is_number=True)}, {"z_mm": 0, "y_mm": 0}),
    "place": Setting(
        {"position": Choice(("standard", "surface", "facing", "averted", "near"))}, {"position": "standard"}
    ),
    "volume": Setting(
        {"level": Choice(("nominal", "minimum", "maximum", "maximum-1"), pattern="maximum-[0-9]{1,3}")},
        {"level": "nominal"},
    ),
    "force": Setting({"newtons": Choice(is_number=True)}, {"newtons": "8"}),
    "sidetone": _SWITCH,
    "enhancement": _SWITCH,
    "bluetooth": _SWITCH,
    "remote-volume": Setting({"support": Choice(("on", "off"))}, {"support": "off"}),
    "echo-path": Setting(
        {"loss_db": Choice(("off",), is_number=True), "delay_ms": Choice(is_number=True, is_optional=True)},
        {"loss_db": "off"},
    ),
}


@dataclass(frozen=True)
class BenchState:
    """Every lasting setting that a bench has, in the order in which they are made."""

    settings: dict[str, dict[str, str | int | float]] = field(default_factory=dict)

    @classmethod
    def for_test(cls, planned: Mapping[str, Values], controls: Collection[str]) -> "BenchState":
        """What the test plans, and all else at rest."""
        rest = {name: setting.rest for name, setting in SETTINGS.items()}
        wanted = {name: values for name, values in rest.items() if name not in planned} | dict(planned)
        return cls({name: dict(values) for name, values in wanted.items() if name in controls})

    def in_words(self) -> dict[str, str]:
        return {name: ", ".join(map(str, values.values())) for name, values in self.settings.items()}


def why_not_set(planned: Mapping[str, Values], done: Collection[str]) -> str | None:
    """If a test needs the volume or the position away from rest, and the bench had no action for that."""
    for name in ("volume", "place"):
        if name in planned and name not in done and planned[name] != SETTINGS[name].rest:
            wanted = ", ".join(map(str, planned[name].values()))
            return f"the test needs {name} = {wanted}: add [actions.{name}] to the bench file"
    return None


def why_mistyped(name: str, values: Values, own: Collection[str]) -> str | None:
    """`own` are the actions that only the bench file carries out. Its commands may take words that we do not know."""
    if name not in SETTINGS:
        close = _close_to(name, SETTINGS)
        return f'there is no action "{name}". Did you mean "{close}"?' if close and name not in own else None
    keys = SETTINGS[name].keys
    for key, choice in keys.items():
        if key not in values:
            if not choice.is_optional and (name not in own or _close_to(key, values)):
                return f"the action {name} needs {key}, which is one of {choice}."
        elif not choice.allows(values[key]) and (name not in own or _close_to(str(values[key]), choice.words)):
            return f'the action {name} has no {key} "{values[key]}". Choose from {choice}.'
    if unknown := [key for key in values if key not in keys and name not in own]:
        return f'the action {name} has no key "{unknown[0]}". Choose from {", ".join(keys)}.'
    return None


def _close_to(word: str, words: Collection[str]) -> str | None:
    return next(iter(difflib.get_close_matches(word.lower(), list(words), n=1, cutoff=0.75)), None)
