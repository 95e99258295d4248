"""From irtt's packets to the probes of one direction."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...profile import AS_BAD_AS_LOST_MS, FloatArray, ProfileError
from ..probes import ProbeLog, counted, lost_count
from .trips import Trips

Direction = Literal["send", "receive"]

_WAYS: dict[Direction, str] = {"send": "from client to server", "receive": "from server to client"}
_DRIFT_PARTS = 10
_SHORTEST_DRIFT_S = 30


@dataclass(frozen=True)
class DirectionFigures:
    """One direction of irtt's stream. `lost` is None if the log does not tell on which way packets were lost."""

    direction: Direction
    packets: int | None
    lost: int | None
    min_ms: float
    mean_ms: float
    median_ms: float
    max_ms: float


def irtt_probes(
    trips: Trips, source: str, direction: Direction | None, round_trip: bool | None
) -> tuple[ProbeLog, list[DirectionFigures]]:
    """The probes of `direction`, by default the worse one, and the figures of both. `round_trip` takes those."""
    if direction and round_trip:
        raise ProfileError(f"{source}: give either direction or round_trip.")
    both = ProbeLog(trips.times_s, np.maximum(trips.round_trips_ms, 0), "irtt", is_round_trip=True, notes=trips.notes)
    if not np.isfinite(trips.send_ms + trips.receive_ms).any():
        if direction:
            raise ProfileError(f"{source}: it has only round trips. Record with irtt's --tstamp=both --clock=both.")
        return replace(both, notes=(*both.notes, "It has no one-way delays, so its round trips are taken.")), []
    trips = _with_losses_placed(_on_one_clock(trips))
    figures = [_figures(trips, way) for way in _WAYS]
    if round_trip:
        return both, figures
    logs = {way: _one_way(trips, way) for way in _WAYS}
    if direction:
        return logs[direction], figures
    direction = max(_WAYS, key=lambda way: _badness_ms(logs[way].delays_ms))
    choice = f"The worse direction, {direction}, is taken. To choose, give direction: send or receive."
    return replace(logs[direction], notes=(choice, *logs[direction].notes)), figures


def _on_one_clock(trips: Trips) -> Trips:
    """A negative delay shows that the clocks differ. The fastest packets are then taken as equally fast both ways."""
    if min(np.nanmin(trips.send_ms), np.nanmin(trips.receive_ms)) >= 0:
        return trips
    drift_ms = _drift_ms_per_s(trips) * trips.times_s
    ahead_ms = (np.nanmin(trips.send_ms - drift_ms) - np.nanmin(trips.receive_ms + drift_ms)) / 2
    note = (
        "The two clocks differ, since some delays are negative. The server's is guessed to be "
        f"{abs(ahead_ms):.1f} ms {'ahead' if ahead_ms > 0 else 'behind'}, which gives both directions one least delay."
    )
    return replace(
        trips,
        send_ms=np.maximum(trips.send_ms - drift_ms - ahead_ms, 0),
        receive_ms=np.maximum(trips.receive_ms + drift_ms + ahead_ms, 0),
        notes=(*trips.notes, note),
    )


def _drift_ms_per_s(trips: Trips) -> float:
    """The median slope of the clocks' difference, which shows best in the fastest round trip of each part."""
    timed = np.flatnonzero(np.isfinite(trips.send_ms + trips.receive_ms))
    if len(timed) < 3 * _DRIFT_PARTS or np.ptp(trips.times_s[timed]) < _SHORTEST_DRIFT_S:
        return 0.0
    fastest = [part[np.argmin(trips.round_trips_ms[part])] for part in np.array_split(timed, _DRIFT_PARTS)]
    times_s, offsets_ms = trips.times_s[fastest], (trips.send_ms - trips.receive_ms)[fastest] / 2
    spans_s, rises_ms = times_s[:, None] - times_s, offsets_ms[:, None] - offsets_ms
    return float(np.median(rises_ms[spans_s > 0] / spans_s[spans_s > 0])) if spans_s.any() else 0.0


def _with_losses_placed(trips: Trips) -> Trips:
    """Where the server's count leaves all the unplaced losses to one direction, they are that direction's."""
    unplaced = np.isnan(trips.round_trips_ms) & ~trips.lost_up & ~trips.lost_down
    lost_up = _lost_up(trips)
    if lost_up == trips.lost_up.sum():
        return replace(trips, lost_down=trips.lost_down | unplaced)
    if lost_up == (trips.lost_up | unplaced).sum():
        return replace(trips, lost_up=trips.lost_up | unplaced)
    return trips


def _lost_up(trips: Trips) -> int | None:
    """How many packets did not reach the server, if that is known."""
    sent, lost = len(trips.times_s), lost_count(trips.round_trips_ms)
    if lost == trips.lost_up.sum() + trips.lost_down.sum():
        return int(trips.lost_up.sum())
    is_counted = trips.server_received is not None and 0 <= sent - trips.server_received <= lost
    return sent - (trips.server_received or 0) if is_counted else None


def _one_way(trips: Trips, direction: Direction) -> ProbeLog:
    """A packet that was lost the other way has no measured delay, and takes one from its neighbours."""
    delays_ms = (trips.send_ms if direction == "send" else trips.receive_ms).copy()
    is_lost = np.isnan(trips.round_trips_ms) & ~(trips.lost_down if direction == "send" else trips.lost_up)
    timed, places = np.isfinite(delays_ms), np.arange(len(delays_ms))
    filled = ~timed & ~is_lost
    delays_ms[filled] = np.interp(places[filled], places[timed], delays_ms[timed])
    notes = list(trips.notes)
    if filled.any():
        notes.append(f"For {counted(filled.sum(), 'packet')} lost the other way, the delay is that of the neighbours.")
    if unplaced := int((is_lost & ~trips.lost_up & ~trips.lost_down).sum()):
        truly = _figures(trips, direction).lost
        notes.append(
            f"It does not tell the direction of {counted(unplaced, 'lost packet')}, so all count in this one"
            f"{'' if truly is None else f', which by the summary lost {truly}'}. "
            "irtt's JSON (-o FILE) tells it for most."
        )
    origin = f"irtt, {direction} delays {_WAYS[direction]}"
    return ProbeLog(trips.times_s, delays_ms, origin, is_round_trip=False, notes=tuple(notes))


def _badness_ms(delays_ms: FloatArray) -> float:
    excess_ms = np.minimum(delays_ms - np.nanmin(delays_ms), AS_BAD_AS_LOST_MS)
    return float(np.nan_to_num(excess_ms, nan=AS_BAD_AS_LOST_MS).mean())


def _figures(trips: Trips, direction: Direction) -> DirectionFigures:
    sent, lost_up = len(trips.times_s), _lost_up(trips)
    if direction == "send":
        delays_ms, packets, lost = trips.send_ms, sent, lost_up
    elif lost_up is None:
        delays_ms, packets, lost = trips.receive_ms, None, None
    else:
        delays_ms, packets, lost = trips.receive_ms, sent - lost_up, lost_count(trips.round_trips_ms) - lost_up
    values = (round(float(measure(delays_ms)), 3) for measure in (np.nanmin, np.nanmean, np.nanmedian, np.nanmax))
    return DirectionFigures(direction, packets, lost, *values)
