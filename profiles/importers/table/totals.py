"""Tables whose rows each sum up many probes, and so count losses without showing them."""

import re

from ...profile import ProfileError
from ..summaries import RECORD_INSTEAD
from . import names
from .layout import LogTable

_ABOVE_ZERO = re.compile(r"[0.,]*[1-9][0-9.,eE-]* ?%?")
_COUNT = re.compile("[0-9]{1,8}")  # Unix time has more digits


def check_totals(replies: LogTable, lost: int, is_named: bool, source: str, notes: list[str]) -> None:
    """Looks for losses that are counted in the rows of probes that arrived, beyond the `lost` that were found.

    They are an error, unless the table shows some losses or the user named its delays (`is_named`).
    """
    if not (said := _counted_losses(replies, lost)):
        return
    if not lost and not is_named:
        raise ProfileError(
            f"{source}: {said} counts losses that no row shows, so each row seems to sum up many probes. "
            f"{RECORD_INSTEAD} To take the delays without those losses, give delay_column."
        )
    notes.append(f"The losses that {said} counts are not used. If each row sums up many probes, too few are lost.")


def _counted_losses(table: LogTable, lost: int) -> str | None:
    for at, name in enumerate(table.header):
        cells = table.cells(at) if names.says_losses(name) else []
        if any(map(_ABOVE_ZERO.fullmatch, cells)) and not _counts_only(cells, lost):
            return name
    sent = next(filter(names.says_sent_count, table.header), None)
    received = next(filter(names.says_received_count, table.header), None)
    if sent and received:
        pairs = zip(table.cells(table.header.index(sent)), table.cells(table.header.index(received)), strict=True)
        # A 1 under "received" may only say yes.
        if any(_COUNT.fullmatch(a) and _COUNT.fullmatch(b) and int(a) > int(b) > 1 for a, b in pairs):
            return f"{sent} less {received}"
    return None


def _counts_only(cells: list[str], lost: int) -> bool:
    """Whether they count the losses that were found, as a running total or since the row before."""
    if not all(map(_COUNT.fullmatch, cells)):
        return False
    counts = list(map(int, cells))
    is_running = counts == sorted(counts) and counts[0] < counts[-1]
    return (counts[-1] if is_running else sum(counts)) <= lost
