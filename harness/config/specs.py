"""Reads what users write into models: `name:key=value,key=value` for a device or a profile, and TOML files."""

import difflib
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from ...profiles.text import read_text
from ..errors import InputError
from .secret_words import Redactor

M = TypeVar("M", bound=BaseModel)

_MOST_TOML_MEGABYTES = 5
_DEEP_KEY = re.compile(r"""^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){50}""", re.MULTILINE)


class Strict(BaseModel):
    """The base of every model that a user fills in. It is frozen, and refuses unknown keys, infinity and NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


def parse_parameters(model: type[M], name: str, text: str, **defaults: object) -> M:
    """Reads `key=value,key=value` into a model. `name` is what the messages of errors call it."""
    given: dict[str, str] = {}
    for item in filter(str.strip, text.split(",")):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals:
            raise InputError(f'{name}: "{key}" is not of the form key=value. Write decimals with a point.')
        if key not in model.model_fields:
            raise InputError(f'{name} has no parameter "{key}". {suggest(key, model.model_fields)}')
        if key in given:
            raise InputError(f"{name}: {key} is given twice.")
        given[key] = value
    return validated(model, name, defaults | given)


def validated(model: type[M], name: str, values: Mapping[str, object]) -> M:
    """The model with these values, or an `InputError` of one line that begins with `name`."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        raise InputError(f"{name}: {first_fault(error)}") from error


def from_flags(model: type[M], command: str, **flags: object) -> M:
    """The model of a command's flags. One that was not given is None, and keeps the model's default."""
    return validated(model, command, {name: value for name, value in flags.items() if value is not None})


def read_toml(path: Path, model: type[M], show_values: bool = True) -> M:
    """Reads a file that a user wrote into a model, whose validators get the file's folder as their context."""
    text = read_text(path, _MOST_TOML_MEGABYTES)
    try:
        if _DEEP_KEY.search(text):  # tomllib's memory grows with the square of a key's depth
            raise RecursionError
        return model.model_validate(_parsed(text), context=path.parent)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}.") from error
    except RecursionError:
        raise InputError(f"{path}: its values are nested too deeply.") from None
    except ValidationError as error:
        raise InputError(f"{path}: {first_fault(error, show_values)}") from None


def _parsed(text: str) -> dict[str, object]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(text.replace("\xa0", " "))  # text from a web page may have no-break spaces


def without_secrets(spec: str) -> str:
    """One device as it may be stored and shown. A whole run's devices get their names from `Redaction`."""
    return Redactor().spec(spec)


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence for an error message: the choice that is closest to a mistyped word, or else all the choices."""
    choices = list(choices)
    close = difflib.get_close_matches(word, choices, n=1)
    return f'Did you mean "{close[0]}"?' if close else f"Choose from {', '.join(choices)}."


def first_fault(error: ValidationError, show_values: bool = True) -> str:
    """The first of pydantic's findings as a sentence. Without `show_values`, it quotes nothing that may be secret."""
    fault = error.errors()[0]
    where = " ".join(str(part + 1 if isinstance(part, int) else part) for part in fault["loc"])
    given = f" = {fault['input']}" if show_values and isinstance(fault["input"], str | int | float) else ""
    message = "unknown name" if fault["type"] == "extra_forbidden" else fault["msg"].removeprefix("Value error, ")
    return f"{where}{given}: {message[0].lower()}{message[1:].removesuffix('.')}.".removeprefix(": ")
