"""The output of `ping` on Linux, macOS and Windows."""

import re

import numpy as np

from ..profile import FloatArray, ProfileError
from ..text import Rows

_SEQUENCE = re.compile(r"\b(?:icmp_seq|icmp_req|seq)[= ]([0-9]{1,9})\b")
_TIME = re.compile(r"\w ?([=<]) ?([^\s=<]+?) ?ms\b")
_STAMP = re.compile(r"\[([0-9]+[.,][0-9]+)\]")
_SENT = re.compile(r"([0-9]{1,9}) packets transmitted(?:.*, time ([0-9]{1,12})ms)?")
_WINDOWS_REPLY = re.compile(r"\bTTL=[0-9]+|^Reply from .*ms$")
_WINDOWS_LOSS = re.compile(r"timed out|unreachable|failure|expired|Zeitüberschreitung|dépassé|agotado", re.IGNORECASE)


def looks_like_ping(rows: Rows) -> bool:
    return any(
        (_SEQUENCE.search(text) and _TIME.search(text)) or _WINDOWS_REPLY.search(text) for _, text in rows[:2000]
    )


def read_ping(rows: Rows, source: str, interval_s: float | None) -> tuple[FloatArray, FloatArray, float]:
    """Each request's time and round trip in ms, NaN if it got no reply, and the interval.

    Unless given, the interval comes from time stamps (`ping -D`) or from the closing line, and is otherwise 1 s.
    """
    is_numbered = any(_SEQUENCE.search(text) for _, text in rows)
    trips_ms: dict[int, float] = {}
    sent_s: dict[int, float] = {}
    number, count, total_s = -1, 0, None
    for line, text in rows:
        if closing := _SENT.search(text):
            count, total_s = int(closing[1]), closing[2] and int(closing[2]) / 1000
        elif is_numbered and (sequence := _SEQUENCE.search(text)):
            step = (int(sequence[1]) - number + 32768) % 65536 - 32768
            number = number + step if trips_ms else int(sequence[1])
            trip_ms = _round_trip_ms(text, f"{source}, line {line}", is_reply="bytes from" in text)
            if np.isnan(trips_ms.get(number, np.nan)):  # a reply may follow its own time-out, and a duplicate it
                trips_ms[number] = trip_ms
                if (stamp := _STAMP.match(text)) and not np.isnan(trip_ms):
                    sent_s[number] = float(stamp[1].replace(",", ".")) - trip_ms / 1000
        elif not is_numbered and (_WINDOWS_REPLY.search(text) or _WINDOWS_LOSS.search(text)):
            trips_ms[len(trips_ms)] = _round_trip_ms(text, f"{source}, line {line}", is_reply="TTL=" in text)
    if np.isnan(list(trips_ms.values())).all():
        raise ProfileError(f"{source}: no ping got a reply.")
    first = min(trips_ms)
    first = min(first, 1) if count else first  # with the closing line, the file is whole
    numbers = np.arange(first, max(max(trips_ms) + 1, first + min(count, 10**7)))
    if interval_s is None and len(sent_s) > 1:
        interval_s = (sent_s[max(sent_s)] - sent_s[min(sent_s)]) / (max(sent_s) - min(sent_s))
    interval_s = interval_s or (total_s / (count - 1) if total_s and count > 1 else 1.0)
    return (numbers - first) * interval_s, np.array([trips_ms.get(n, np.nan) for n in numbers.tolist()]), interval_s


def _round_trip_ms(text: str, where: str, is_reply: bool) -> float:
    found = _TIME.search(text)
    if found and re.fullmatch(r"[0-9]{1,9}([.,][0-9]+)?", found[2]):
        return float(found[2].replace(",", ".")) / (2 if found[1] == "<" else 1)
    if is_reply:
        raise ProfileError(f"{where}: this reply has no readable time.")
    return np.nan
