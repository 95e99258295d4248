"""Reads `name:key=value,key=value`, the form in which devices and profile models are given."""

import difflib
from collections.abc import Iterable, Mapping
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from .errors import InputError

M = TypeVar("M", bound=BaseModel)


def parse_parameters(model: type[M], name: str, text: str, **defaults: object) -> M:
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
    try:
        return model.model_validate(values)
    except ValidationError as error:
        raise InputError(f"{name}: {first_fault(error)}") from error


def suggest(word: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    close = difflib.get_close_matches(word, choices, n=1)
    return f'Did you mean "{close[0]}"?' if close else f"Choose from {', '.join(choices)}."


def first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    where = " ".join(str(part + 1 if isinstance(part, int) else part) for part in fault["loc"])
    given = f" = {fault['input']}" if isinstance(fault["input"], str | int | float) else ""
    message = "unknown name" if fault["type"] == "extra_forbidden" else fault["msg"].removeprefix("Value error, ")
    return f"{where}{given}: {message[0].lower()}{message[1:]}.".removeprefix(": ")
