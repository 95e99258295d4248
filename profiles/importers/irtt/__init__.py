"""The output of `irtt client`, which times each direction of a stream of UDP packets."""

import re

from ...profile import ProfileError
from ...text import is_json, lines_of
from ..probes import HEAD_CHARACTERS
from .from_json import read_json
from .from_text import PACKET, read_printed
from .trips import Trips

_JSON_VERSION = re.compile(r'"irtt"\s*:')


def looks_like_irtt(text: str) -> bool:
    head = text[:HEAD_CHARACTERS]
    if is_json(text):  # a tool that sorts the keys puts the version last
        return bool(_JSON_VERSION.search(head) or _JSON_VERSION.search(text[-HEAD_CHARACTERS:]))
    return "ipdv=" in head and bool(PACKET.search(head))


def read_irtt(text: str, source: str, interval_s: float | None) -> Trips:
    """`interval_s` is for the printed form, which has no sending times."""
    if not is_json(text):
        return read_printed(lines_of(text, source), source, interval_s)
    if interval_s:
        raise ProfileError(f"{source}: irtt's JSON has each packet's sending time, and takes no interval_ms.")
    return read_json(text, source)
