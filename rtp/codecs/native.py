"""Loads codec libraries written in C."""

import ctypes
import ctypes.util
import weakref
from collections.abc import Callable, Iterable
from typing import Any

from .base import CodecError

Signatures = dict[str, tuple[Any, list[Any]]]


def load_library(name: str, files: Iterable[str], signatures: Signatures, remedy: str) -> ctypes.CDLL:
    """Opens the first of `files` that loads, or else the system's library `name`, and declares its functions."""
    for file in (*files, None):
        try:
            library = ctypes.CDLL(file or ctypes.util.find_library(name) or f"lib{name}")
        except OSError:
            continue
        for function, (result, arguments) in signatures.items():
            getattr(library, function).restype = result
            getattr(library, function).argtypes = arguments
        return library
    raise CodecError(f"The library {name} is missing. {remedy}")


def owned_by(owner: object, state: int | None, release: Callable[[int], None]) -> int:
    """Returns a library's `state`, and releases it when `owner` goes."""
    if not state:
        raise CodecError("The codec library could not set up its state.")
    weakref.finalize(owner, release, state)
    return state
