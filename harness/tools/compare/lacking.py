"""Values that the baseline has and the run lacks."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ....scenarios import Result
from ....scenarios.quantities import QUANTITIES
from ...report.summary import headlines, main_value
from .limits import GUARDED
from .means import SERIES, table, title_of
from .outcomes import Change, Outcome, figure
from .pairing import Pair

_LOST_SHARE = 0.2
# These are not measured in a call in which the reference client's buffer ran empty or full.
_THROUGH_OUR_BUFFER = {"send_delays_ms", "send_delay_ms", "total_delay_ms", "implementation_delay_ms"}


class Lacking(NamedTuple):
    changes: list[Change]
    absent: list[str]
    """Values that decide, of which the run has not even a null: its bench or its release is another."""
    minor: list[str]
    """Values that are only named, since their lack says nothing of the device."""


def lacking_values(pair: Pair, judged: Collection[str], *, has_series: bool) -> Lacking:
    """`judged` names the values that are watched or have a limit. Those that `run` shows count as much."""
    deciding = {*judged, *_shown(pair)}
    in_run = {name for row in pair.after.values() for name in row["values"]}
    is_repeatable = pair.is_virtual and pair.has_same_seeds
    found = Lacking([], [], [])
    for name in dict.fromkeys(name for row in pair.before.values() for name in row["values"]):
        if name in pair.other_masks or not (name in in_run or name in deciding):
            continue
        old, new = table(pair.before, name), table(pair.after, name)
        share = float(np.isnan(new).mean() - np.isnan(old).mean())
        if old.shape == new.shape and pair.has_same_seeds and not share and old.shape[1] == 1:
            share = float(np.mean(np.isnan(new) & ~np.isnan(old)))  # one seed has lost it, and another gained it
        if share <= 0 or (name not in deciding and not np.isnan(new).all(axis=1).any()):
            continue
        if name not in in_run and name in GUARDED:  # the run is from a release that had no such guard
            found.minor.append(name)
        elif name not in in_run and name not in SERIES:
            found.absent.append(name)
        elif name not in deciding and has_series and not is_repeatable:
            found.minor.append(name)
        else:
            # Another seed's network, or a busy host, can cost a sentence. One is enough to leave a call with no delay.
            is_sure = (
                is_repeatable or not has_series or (share > _LOST_SHARE if name in SERIES else pair.has_same_seeds)
            )
            is_sure = is_sure and name in deciding and not _may_be_the_hosts(pair, name)
            found.changes.append(_change(pair, name, "regression" if is_sure else "unclear", old, new, share))
    if any(change.outcome == "regression" for change in found.changes):  # a dead device lacks dozens
        return found._replace(changes=[change for change in found.changes if change.name in deciding], minor=[])
    return found


def _shown(pair: Pair) -> Iterator[str]:
    result = Result("", "", pair.before[min(pair.before)]["values"])
    yield from headlines([result]) or filter(None, [main_value(result)])


def _may_be_the_hosts(pair: Pair, name: str) -> bool:
    values = [row["values"] for row in pair.after.values()]
    has_slipped = any(
        each.get("reference_buffer_underruns") or each.get("reference_buffer_overruns") for each in values
    )
    return name in _THROUGH_OUR_BUFFER and has_slipped and not pair.is_virtual


def _change(pair: Pair, name: str, outcome: Outcome, old: np.ndarray, new: np.ndarray, share: float) -> Change:
    remark = "it could not be measured"
    if not np.isnan(new).all():
        remark = f"{max(round(share * new.size), 1)} more of {new.size} could not be measured"
    head = pair.case, name, title_of(pair, name), QUANTITIES[name].unit
    return Change(*head, figure(np.nanmean(old)), None, None, None, None, outcome, remark)
