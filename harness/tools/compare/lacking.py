"""Values that the baseline has and the run lacks."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ....scenarios import Result
from ....scenarios.quantities import QUANTITIES
from ...report.summary import headlines, main_value
from ...runs.exported import START_UNKNOWN
from .limits import GUARDED
from .means import SERIES, entries_of, title_of
from .outcomes import Change, Judgement, rounded
from .pairing import BySeed, PairedCase

_LOST_SHARE = 0.2


class Lacking(NamedTuple):
    """The values that one case has lost, by what follows from that."""

    changes: list[Change]
    absent: list[str]
    """Values that decide, of which the run has not even a null: its bench or its release is another."""
    minor: list[str]
    """Values that are only named, since their lack says nothing of the device."""
    untimed: list[str]
    """Values that decide, and that the run lacks because the start of its recordings is unknown."""


def lacking_values(pair: PairedCase, judged: Collection[str], *, has_series: bool) -> Lacking:
    """Finds the values that the run has fewer of than the baseline.

    `judged` names the values that are watched or have a limit. Those that `voipbench run` shows count as much.
    """
    deciding = {*judged, *_shown_by_run(pair)}
    in_run = {name for row in pair.after.values() for name in row["values"]}
    is_repeatable = pair.is_virtual and pair.has_same_seeds
    found = Lacking([], [], [], [])
    for name in dict.fromkeys(name for row in pair.before.values() for name in row["values"]):
        if name in pair.other_masks or not (name in in_run or name in deciding):
            continue
        old, new = entries_of(pair.before, name), entries_of(pair.after, name)
        share = float(np.isnan(new).mean() - np.isnan(old).mean())
        if old.shape == new.shape and pair.has_same_seeds and not share and old.shape[1] == 1:
            share = float(np.mean(np.isnan(new) & ~np.isnan(old)))  # one seed has lost it, and another gained it
        if share <= 0 or (name not in deciding and not np.isnan(new).all(axis=1).any()):
            continue
        if name in untimed(pair.after):
            if name in deciding:
                found.untimed.append(name)
        elif _is_bounded(pair.after, name):
            found.minor.append(name)  # the bench hides it, and its limits go by its bounds
        elif name not in in_run and name in GUARDED:  # the run is from a release that had no such guard
            found.minor.append(name)
        elif name not in in_run and name not in SERIES:
            found.absent.append(name)
        elif name not in deciding and has_series and not is_repeatable:
            found.minor.append(name)
        else:
            # Another seed's network, or a busy host, can cost a sentence. One is enough to leave a call with no delay.
            is_beyond_chance = share > _LOST_SHARE if name in SERIES else pair.has_same_seeds
            is_certain = is_repeatable or not has_series or is_beyond_chance
            is_sure = is_certain and name in deciding and not _may_be_the_hosts(pair, name)
            found.changes.append(_change(pair, name, "regression" if is_sure else "unclear", old, new, share))
    if any(change.outcome == "regression" for change in found.changes):  # a dead device lacks dozens
        return found._replace(changes=[change for change in found.changes if change.name in deciding], minor=[])
    return found


def untimed(rows: BySeed) -> set[str]:
    """The values that are null because the start of a recording is unknown, which says nothing of the device."""
    return {name for row in rows.values() for name, reason in row.get("reasons", {}).items() if reason == START_UNKNOWN}


def _is_bounded(rows: BySeed, name: str) -> bool:
    """Whether the value has bounds wherever it is null."""
    lacking = [row for row in rows.values() if row["values"].get(name) is None]
    return bool(lacking) and all(name in row.get("bounds", {}) for row in lacking)


def _shown_by_run(pair: PairedCase) -> Iterator[str]:
    """The names of the values that the table of `voipbench run` shows for this case."""
    result = Result("", "", pair.before[min(pair.before)]["values"])
    yield from headlines([result]) or filter(None, [main_value(result)])


def _may_be_the_hosts(pair: PairedCase, name: str) -> bool:
    """Whether a busy host can have cost the value, by making our own buffer run empty or full."""
    slips = "reference_buffer_underruns", "reference_buffer_overruns"
    has_slipped = any(row["values"].get(slip) for row in pair.after.values() for slip in slips)
    return QUANTITIES[name].needs_steady_buffer and has_slipped and not pair.is_virtual


def _change(pair: PairedCase, name: str, outcome: Judgement, old: np.ndarray, new: np.ndarray, share: float) -> Change:
    """The change for a value of which `share` more is missing from the `new` entries than from the `old`."""
    remark = "it could not be measured"
    if not np.isnan(new).all():
        remark = f"{max(round(share * new.size), 1)} more of {new.size} could not be measured"
    head = pair.case, name, title_of(pair, name), QUANTITIES[name].unit
    return Change(*head, rounded(np.nanmean(old)), None, None, None, None, outcome, remark)
