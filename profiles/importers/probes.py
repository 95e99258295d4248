"""What the readers of logs give, and what they have in common."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..profile import FloatArray, ProfileError

MOST_PROBES = 5_000_000
HEAD_CHARACTERS = 200_000
"""How much of a file is searched to tell its kind."""

_MOST_NAMES_SHOWN = 20
_ROW_OF_NUMBERS = re.compile(r'^(?!.* : )[ \t"]*+-?[0-9][-+0-9.,;:\t "TZe]*+$', re.MULTILINE)


@dataclass(frozen=True)
class ProbeLog:
    """The probes of a log: when each was sent, and its delay, which is NaN for a lost one.

    `origin` opens the profile's description. Each of `notes` is a sentence on what was guessed or is in doubt.
    """

    times_s: FloatArray
    delays_ms: FloatArray
    origin: str
    is_round_trip: bool
    notes: tuple[str, ...] = ()


def has_rows_of_numbers(text: str) -> bool:
    """Whether it reads like a profile or a table, whatever programs its titles quote."""
    return len(_ROW_OF_NUMBERS.findall(text[:HEAD_CHARACTERS])) >= 2


def check_probe_count(count: float, source: str) -> None:
    if count > MOST_PROBES:
        raise ProfileError(f"{source}: it counts more than the limit of {MOST_PROBES // 10**6} million probes.")


def chosen_host(hosts: Iterable[str], wanted: str | None, source: str) -> str | None:
    """The one host whose probes are to be read. A host may be written as "name (address)", and chosen by either."""
    hosts = list(dict.fromkeys(hosts))
    fitting = [host for host in hosts if wanted in (None, host, *re.split(r" ?[()]", host))]
    if len(fitting) > 1:
        raise ProfileError(f"{source}: it has probes to several hosts. Choose one with host: {listed(fitting)}.")
    if wanted and not fitting:
        raise ProfileError(f'{source}: it has no probes to "{wanted}". It names {listed(hosts) or "no host"}.')
    return fitting[0] if fitting else None


def listed(names: Iterable[str]) -> str:
    """Names from a file, short enough for a message."""
    return ", ".join(name[:60] for name in list(names)[:_MOST_NAMES_SHOWN])


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def rounded(number: float, digits: int = 3) -> str:
    """To so many significant digits, and never with an exponent."""
    return np.format_float_positional(number, digits, fractional=False, trim="-")


def lost_count(delays_ms: FloatArray) -> int:
    return int(np.isnan(delays_ms).sum())
