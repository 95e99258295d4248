"""What the name of a column says about it."""

import re

UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}

_UNIT_WORDS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|millisec(ond)?s?",
    "us": "[uµμ]s|[uµμ]secs?|micros|microsec(ond)?s?",
    "ns": "ns|nsecs?|nanos|nanosec(ond)?s?",
}
_WORD = re.compile(r"(?<![A-Za-z])[mun]S\b|[A-Z]{2,}(?=[mun]s\b)|[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|[0-9]+")
_DELAY = re.compile(r"delay|laten[cz]|rtt|\bowd|round ?trip|\bping|\b(response|reply) ?time")
_ROUND_TRIP = re.compile(r"rtt|round ?trip|\bping|\b(response|reply) ?time")
_PLAIN_DELAY = re.compile(r"(one ?way |round ?trip )?(delay|latency|rtt|owd|round ?trip)( ?time)?")
_NOT_THE_DELAY = re.compile(
    r"varia|jitter|deviation|\b(var|i?pdv|min|max|(min|max)(imum|rtt|delay)|rtt(var|min|max)|std|stdd?ev|m?dev|sigma"
    r"|delta|diff|difference|change|range|spread|best|worst|p [0-9]+|percentile"
    r"|threshold|limit|budget|timeout|timestamp)\b"
)
_NO_DURATION = re.compile(r"\b(loss|lost|count|seq|id|no|number|status|result|target|host)\b")
_AVERAGE = re.compile(r"\b(avg|average|mean|median|smoothed|srtt|ewma)\b")
_TIME = re.compile(r"time(?! ?out| ?zone)|stamp|\bdate|sent|^(t|ts)\b|\b(elapsed|epoch|utc|zeit)\b")
_AMOUNT = re.compile(r"\b(bytes|octets|packets|pkts|count|total)\b")
_SENDING = re.compile(r"\b(sen[dt]|tx|pub|depart|transmit)")
_RECEIVING = re.compile(r"\b(rec[ev]|rcv|rx|sub\b|subscr|arriv)")
_SEQUENCE = re.compile(r"\bseq(uence)?(no|nr|num|number)?\b|^sn$")
_INDEX = re.compile(r"((packet|pkt|probe|ping|sample|frame) ?)?(index|idx|i|n|no|nr|num|number|id|count(er)?)?")
_HOST = re.compile(r"((target|dest|destination|dst|remote) ?)?(host|hostname|server|address|addr|ip)?")
_DIRECTION = re.compile(r"\b(direction|dir)\b")
_LOSSES = re.compile(r"(?<!path )\b((packet|pkt)?loss(es|rate)?|lost|plr|drops|dropped|timeouts)\b(?!.*\bd ?b\b)")
_SENT_COUNT = re.compile(r"((packets|pkts|num) )?(sent|snt|xmt|transmitted|tx)( (packets|pkts|count))?")
_RECEIVED_COUNT = re.compile(r"((packets|pkts|num) )?(received|recv|rcvd?|rx)( (packets|pkts|count))?")
_OUTCOME = re.compile(r"\b(status|result|outcome|reply|error)\b")
_FAILURE_FLAG = re.compile(r"(is |packet )?(lost|loss|dropped|timeout|timed out|failed)")
_SUCCESS_FLAG = re.compile(r"(is )?(success|succeeded|ok|received|replied|reachable|alive)")


def unit_of(name: str) -> str | None:
    """The unit that a name ends with, as in "delay_us", "delayMs" or "time (seconds)"."""
    last = _words(name).rpartition(" ")[2]
    return next((unit for unit, words in _UNIT_WORDS.items() if re.fullmatch(words, last)), None)


def says_delay(name: str) -> bool:
    """It may still be a figure about the delay, such as its variation. `delay_fit` tells."""
    return bool(_DELAY.search(_words(name)))


def delay_fit(name: str) -> int:
    """3 for a bare "delay" or "RTT", 2 for one with more words, 1 for an average, and 0 if it is not the delay."""
    words = _without_unit(name)
    if not _DELAY.search(words) or _NOT_THE_DELAY.search(words) or (_NO_DURATION.search(words) and not unit_of(name)):
        return 0
    return 3 if _PLAIN_DELAY.fullmatch(words) else 1 if _AVERAGE.search(words) else 2


def says_round_trip(name: str) -> bool:
    return bool(_ROUND_TRIP.search(_words(name)))


def says_time(name: str) -> bool:
    return bool(_TIME.search(_words(name)) and (unit_of(name) or not _AMOUNT.search(_words(name))))


def says_sending(name: str) -> bool:
    return bool(_SENDING.search(_words(name)))


def says_receiving(name: str) -> bool:
    return bool(_RECEIVING.search(_words(name)))


def says_sequence(name: str) -> bool:
    """A number that the sender gave each probe."""
    return bool(_SEQUENCE.search(_words(name)))


def says_index(name: str) -> bool:
    """A number that may count the probes, or only the rows. It may have no name at all."""
    return bool(_INDEX.fullmatch(_words(name)))


def says_host(name: str) -> bool:
    return bool(_words(name) and _HOST.fullmatch(_words(name)))


def says_direction(name: str) -> bool:
    return bool(_DIRECTION.search(_words(name)))


def says_losses(name: str) -> bool:
    """A flag, a count or a share of lost packets, as opposed to a radio's path loss."""
    return bool(_LOSSES.search(_words(name)))


def says_sent_count(name: str) -> bool:
    return bool(_SENT_COUNT.fullmatch(_words(name)))


def says_received_count(name: str) -> bool:
    return bool(_RECEIVED_COUNT.fullmatch(_words(name)))


def says_outcome(name: str) -> bool:
    return bool(_OUTCOME.search(_words(name)))


def flag_means_lost(name: str) -> bool | None:
    """True for a column such as "lost", False for one such as "success", and None for any other."""
    return True if _FAILURE_FLAG.fullmatch(_words(name)) else False if _SUCCESS_FLAG.fullmatch(_words(name)) else None


def _words(name: str) -> str:
    """In lower case with single spaces: "RoundTrip_ms" gives "round trip ms"."""
    return " ".join(_WORD.findall(name[:200])).lower()


def _without_unit(name: str) -> str:
    return _words(name).rpartition(" ")[0] if unit_of(name) else _words(name)
