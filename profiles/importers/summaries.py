"""Files that hold no figures for single packets, known by their marks so that the refusal can name them."""

import re

from ..text import is_json
from .probes import HEAD_CHARACTERS, has_rows_of_numbers

RECORD_INSTEAD = (
    'Record each packet instead: "irtt client -i 20ms -d 3m -o log HOST", "ping -D -i 0.2 HOST", '
    "or a capture of the call with tcpdump."
)

# What each is and what it holds, with a mark that it has as JSON and one that it has as text.
_KNOWN = (
    (
        "the output of iperf, which has only totals for each interval",
        r'"version":\s*"iperf|"test_start"|"sum_(?:sent|received)"',
        r"^\[ ID\] +Interval|^\[ *[0-9]+\] local \S+ port [0-9]+ connected",
    ),
    (
        "a report of mtr, which has only totals for each hop",
        r'"hubs"\s*:|"mtr"\s*:',
        r"Loss%\W{1,20}(?:Drop\W{1,20}Rcv\W{1,20})?Snt\b|^\"?Mtr_Version\W"
        r"|^MTR\.[0-9.]{1,20}[,;]|<MTR SRC=|WinMTR statistics",
    ),
    ("the raw output of mtr, which probes each hop too seldom", None, r"^x 0 [0-9]+\n(?:.*\n){0,40}?h 0 \S+$"),
    (
        "a dump of WebRTC's statistics, such as webrtc-internals writes, which has only totals for each second",
        r'"PeerConnections"|"getUserMedia"|"(?:remote-)?inbound-rtp"|RTCInboundRTP',
        r"\ARTCStatsDump",
    ),
    (
        "the result of a speed test, which has one latency for each test",
        r'(?i:speedtest)|"download"\s*:[\s\S]{0,2000}?"upload"\s*:',
        r"Speedtest by Ookla|speedtest\.net|^ *Download: +[0-9.]+ [MKG]|^(?i:.{0,400}\bdownload\b.{0,100}\bupload\b)",
    ),
    (
        "the output of traceroute, which has a few probes for each hop",
        None,
        r"^traceroute6? to |^ *1\??: .{0,80}pmtu|^ *1 +(?:(?:<?[0-9]+ ms|\*) +){3}\S",
    ),
    (
        "the output of PsPing's TCP test, in which retransmissions hide the losses",
        None,
        r"^TCP connect (?:to|statistics for) \S+:",
    ),
    ("fping's totals, without the times that -C gives", None, r" : xmt/rcv/%loss = |^\S{1,255} is alive\b"),
    ("irtt's summary, without the packets that -q leaves out", None, r"^ *packets sent/received: "),
)


def summary_named(text: str) -> str | None:
    """What the file is, to follow "this is". None if it may be a profile or a log."""
    head = text[:HEAD_CHARACTERS]
    if is_json(text):
        found = (what for what, mark, _ in _KNOWN if mark and re.search(mark, head))
        return next(found, "JSON, of which only irtt's is read")
    if has_rows_of_numbers(text):
        return None
    return next((what for what, _, mark in _KNOWN if re.search(mark, head, re.MULTILINE)), None)
