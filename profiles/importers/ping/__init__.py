"""The output of `ping`, read by its structure and so in any language and code page."""

from ...text import Rows
from ..echo_runs import joined_runs
from ..probes import ProbeLog
from . import numbered, psping, routeros, windows
from .hosts import rows_of_host

_HEAD_ROWS = 20_000


def looks_like_ping(rows: Rows) -> bool:
    head = [text for _, text in rows[:_HEAD_ROWS]]
    has_usual_reply = any(numbered.is_reply(text) or windows.is_reply(text) for text in filter(_has_value, head))
    return has_usual_reply or any(psping.is_reply(text) or routeros.TITLE.search(text) for text in head)


def has_ping_summary(rows: Rows) -> bool:
    return any(
        numbered.summary_at(rows, index) or windows.summary_at(rows, index)
        for index in range(max(len(rows) - 10, 0), len(rows))
    )


def read_ping(rows: Rows, source: str, interval_s: float | None, host: str | None) -> ProbeLog:
    """Unless given, the interval comes from time stamps (`ping -D`) or from the summary, and is otherwise 1 s."""
    forms = numbered, windows, psping, routeros
    form = next((form for form in forms if any(form.is_reply(text) for _, text in rows)), windows)
    rows = rows_of_host(rows, form.is_header, form.is_reply, host, source)
    return joined_runs(form.read_runs(rows, source), "Ping", source, interval_s)


def _has_value(text: str) -> bool:
    return "=" in text or "<" in text
