"""The parts of ping's lines that no translation changes: addresses, and numbers after "=" or "<"."""

import re

# "ms", which Spanish Windows cuts to "m", or a word in another script, however it was decoded.
MILLISECONDS = r"(?:(?:ms|msec|m)\b|[^\x00-\x7f][^ \t=<]{0,20}+|\?{2,6})"

# A word that "=" follows is the name of the next value, and no unit.
_TIME = re.compile(rf"([=<])\s?([0-9]{{1,9}}(?:[.,][0-9]{{0,9}})?)\s?+{MILLISECONDS}(?!\s?[=<])")
_GROUP = "[0-9a-f]{1,4}"
_ADDRESS = re.compile(
    r"(?<![0-9.])[0-9]{1,3}(?:\.[0-9]{1,3}){3}"
    rf"|(?<![0-9a-f])(?:(?:{_GROUP}:){{7}}{_GROUP}|(?:{_GROUP}(?::{_GROUP}){{0,6}})?::(?:{_GROUP}(?::{_GROUP}){{0,6}})?)"
)


def round_trip_ms(text: str) -> float | None:
    """The time of a reply. One that is given as below a value, as in "<1ms", counts as half of it."""
    found = _TIME.search(text)
    return float(found[2].replace(",", ".")) / (2 if found[1] == "<" else 1) if found else None


def address_in(text: str) -> str | None:
    """The last IP address of the line, since a host's name may come before it and hold one too."""
    found = _ADDRESS.findall(text)
    return found[-1] if found else None
