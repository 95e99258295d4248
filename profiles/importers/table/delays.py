"""A table's delays: their column, their unit, and the ways in which a lost probe is written."""

import re

import numpy as np
from numpy.typing import NDArray

from ...profile import FloatArray, ProfileError
from ...text import LOSS_WORDS
from ..probes import counted, listed
from . import names
from .choices import TableChoices
from .layout import LogTable
from .values import numbers_and_unit, refuse_thousands

_FAILURE = re.compile(r"time.?out|timed.?out|lost|fail|unreach|expired|dropped|no.?(reply|answer|resp)", re.IGNORECASE)
_TRUTHS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
_NO_VALUE = ("", "-", "nan", "na", "n/a", "null", "none")
_FEWEST_REGULAR_STEPS = 8
_LIKELY_MEDIAN_MS = 1, 5000
_LEAST_CLEAR_OF_ZERO_MS = 5
_SHORTEST_TIMEOUT_MS = 999


def delay_column(table: LogTable, given: str | None, source: str, notes: list[str]) -> int:
    remedy = f"{source}: name the column of delays with delay_column"
    if given:
        return table.find(given, remedy)
    if not table.header and table.width <= 2:
        if table.width == 2:
            notes.append("It has no header, so column 2 is guessed to be the delay. If not, give delay_column.")
        return table.width - 1
    fits = {at: fit for at in range(len(table.header)) if (fit := _fit(table, at))}
    fits = {at: fit for at, fit in fits.items() if _has_numbers(table, at)} or fits
    best = [at for at, fit in fits.items() if fit == max(fits.values())]
    if not best:
        raise table.asking(remedy)
    if len(best) > 1:
        raise ProfileError(
            f"{source}: several columns may be the delay. "
            f"Choose one with delay_column: {listed(map(table.name, best))}."
        )
    if others := [name for at, name in enumerate(table.header) if at != best[0] and names.says_delay(name)]:
        notes.append(
            f"{table.name(best[0])} is guessed to be the delay, rather than {listed(others)}. "
            "If not, give delay_column."
        )
    elif fits[best[0]] == 1:
        notes.append(f"{table.name(best[0])} is taken as the delay, but an average hides the jitter of single packets.")
    return best[0]


def _fit(table: LogTable, at: int) -> int:
    """A column named "Ping" may number the pings."""
    return 0 if names.says_index(table.header[at]) and table.is_counting(at) else names.delay_fit(table.header[at])


def _has_numbers(table: LogTable, at: int) -> bool:
    return any(re.match("[-+<.0-9]", cell) for _, cell in table.column(at))


def rows_with_probes(table: LogTable, at: int, are_gaps_lost: bool | None, notes: list[str]) -> LogTable:
    """A drive test logs its radio more often than it probes, and leaves the delay empty in the rows between."""
    is_filled = np.array([cell.lower() not in _NO_VALUE for cell in table.cells(at)])
    empty = int(np.sum(~is_filled))
    if are_gaps_lost or empty < is_filled.sum() - 1 or not empty or not is_filled.any():
        return table
    said = f"The {counted(empty, 'row')} with no {table.name(at)}"
    if _is_regular(np.diff(np.flatnonzero(is_filled))) and not _shows_probes(table.only(~is_filled)):
        notes.append(f"{said} come regularly, and are guessed to hold no probe. If lost, give gaps_are_lost=true.")
        return table.only(is_filled)
    if empty >= _FEWEST_REGULAR_STEPS:
        notes.append(f"{said} are taken as lost. If no probe was sent in them, delete them.")
    return table


def _is_regular(steps: NDArray[np.int64]) -> bool:
    """Whether the steps from one delay's row to the next are alike. Losses would leave some delays side by side."""
    if len(steps) < _FEWEST_REGULAR_STEPS or np.mean(steps == 1) > 0.05:
        return False
    usual = float(np.median(steps))
    return bool(np.mean(np.abs(steps - usual) <= max(1, usual / 4)) >= 0.7)


def _shows_probes(table: LogTable) -> bool:
    """Whether the rows have sequence numbers of their own, or most of them are said to have failed."""
    for at, name in enumerate(table.header):
        cells, means_lost = table.cells(at), names.flag_means_lost(name)
        if names.says_sequence(name) and len(set(cells)) == len(cells):
            return True
        if means_lost is not None and np.mean([_TRUTHS.get(cell.lower()) is means_lost for cell in cells]) > 0.5:
            return True
        if names.says_outcome(name) and np.mean([bool(_FAILURE.search(cell)) for cell in cells]) > 0.5:
            return True
    return False


def read_delays_ms(table: LogTable, at: int, choices: TableChoices, source: str, notes: list[str]) -> FloatArray:
    """NaN for a lost probe."""
    delays, own_unit = _numbers(table, at, source)
    has_marks = bool(np.isnan(delays).any())
    if failed := _failed_rows(table, at, delays):
        name, is_failed = failed
        notes.append(f"The column {name} marks {counted(is_failed.sum(), 'row')} as lost.")
        delays[is_failed] = np.nan
    if np.isnan(delays).all():
        raise ProfileError(f"{source}: {table.name(at)} holds no delay.")
    unit = (
        own_unit
        or choices.delay_unit
        or names.unit_of(table.name(at))
        or _guess_unit(delays, table.name(at), source, notes)
    )
    refuse_thousands(table.column(at), unit in ("us", "ns"), source)
    delays_ms = delays * 1000 * names.UNITS_S[unit]
    if choices.zero_is_lost or (
        choices.zero_is_lost is None and _are_zeros_lost(delays_ms, has_marks or bool(failed), notes)
    ):
        delays_ms[delays_ms == 0] = np.nan
    if np.isnan(delays_ms).all():
        raise ProfileError(f"{source}: {table.name(at)} holds no delay but 0.")
    _note_ceiling(delays_ms, notes)
    return delays_ms


def _numbers(table: LogTable, at: int, source: str) -> tuple[FloatArray, str | None]:
    column = table.column(at)
    delays, unit = numbers_and_unit(column, source)
    for (number, cell), delay in zip(column, delays, strict=True):
        is_lost = delay == -1 or (delay is None and _says_lost(cell))
        if not is_lost and (delay is None or not 0 <= delay < 1e15):
            raise ProfileError(
                f'{source}, line {number}: "{cell[:40]}" is not a delay. '
                "Give a number, or -1 or nothing for a lost probe."
            )
    return np.array([np.nan if delay in (None, -1) else delay for delay in delays]), unit


def _says_lost(cell: str) -> bool:
    return cell in ("", "-", "*") or bool(LOSS_WORDS.fullmatch(cell) or _FAILURE.search(cell))


def _failed_rows(table: LogTable, delay_at: int, delays: FloatArray) -> tuple[str, NDArray[np.bool_]] | None:
    """The column, such as "Status" or "lost", that says of rows with a number that they are no replies; and those."""
    for at, name in enumerate(table.header):
        means_lost = names.flag_means_lost(name)
        if at == delay_at or not (names.says_outcome(name) or means_lost is not None):
            continue
        cells = [cell for _, cell in table.column(at)]
        if means_lost is None:
            is_failed = np.array([bool(_FAILURE.search(cell)) for cell in cells]) & ~np.isnan(delays)
        else:
            is_failed = np.array([_TRUTHS.get(cell.lower()) is means_lost for cell in cells]) & ~np.isnan(delays)
            # A running count of losses also holds a 1, but beside real delays and not one stand-in for them.
            if len(np.unique(delays[is_failed])) > 1 and delays[is_failed].min() <= delays[~is_failed].max(initial=0):
                continue
            if not set(map(str.lower, cells)) <= {*_TRUTHS, ""}:
                continue
        if is_failed.any():
            return name, is_failed
    return None


def _guess_unit(delays: FloatArray, name: str, source: str, notes: list[str]) -> str:
    """Milliseconds, unless the numbers would be as likely in seconds or in microseconds."""
    positive = delays[delays > 0]
    if len(positive) and not _LIKELY_MEDIAN_MS[0] <= (median := np.median(positive)) <= _LIKELY_MEDIAN_MS[1]:
        raise ProfileError(
            f"{source}: {name} is about {median:g}, in no stated unit. Give delay_unit: s, ms, us or ns."
        )
    notes.append(f"The unit of {name} is guessed to be ms. If not, give delay_unit.")
    return "ms"


def _are_zeros_lost(delays_ms: FloatArray, has_other_losses: bool, notes: list[str]) -> bool:
    """A time-out's 0 lies far below all real delays. That of a fast or a relative delay has others close above it."""
    zeros, levels_ms = int((delays_ms == 0).sum()), np.unique(delays_ms[delays_ms > 0])
    if not zeros or not len(levels_ms) or levels_ms[0] < 2:
        return False
    is_apart = levels_ms[0] > 3 * np.median(np.diff(levels_ms)) if len(levels_ms) > 1 else zeros < len(delays_ms) / 2
    if is_apart and levels_ms[0] >= _LEAST_CLEAR_OF_ZERO_MS and not has_other_losses:
        notes.append(
            f"The 0 in {counted(zeros, 'row')} is guessed to be a time-out, since no other delay is under "
            f"{levels_ms[0]:g} ms. If it is a delay, give zero_is_lost=false."
        )
        return True
    notes.append(f"The 0 in {counted(zeros, 'row')} is taken as a delay. If it is a time-out, give zero_is_lost=true.")
    return False


def _note_ceiling(delays_ms: FloatArray, notes: list[str]) -> None:
    """Some programs write their time limit for a probe that got no reply."""
    levels_ms, counts = np.unique(delays_ms[~np.isnan(delays_ms)], return_counts=True)
    if len(levels_ms) > 1 and counts[-1] > 1 and levels_ms[-1] >= max(_SHORTEST_TIMEOUT_MS, 2 * levels_ms[-2]):
        notes.append(
            f"The {levels_ms[-1]:g} ms in {counts[-1]} rows are taken as a delay. "
            "If they are time-outs, write -1 there."
        )
