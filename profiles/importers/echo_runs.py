"""Runs of a program that sends requests at a steady pace, each held against the program's own summary."""

from dataclasses import dataclass, field

import numpy as np

from ..profile import FloatArray, ProfileError
from .probes import ProbeLog, check_probe_count, counted, lost_count

_USUAL_INTERVAL_S = 1.0
_MOST_NOTES = 5


@dataclass(frozen=True)
class RunSummary:
    """What the program counted, and on which line it says so. `span_s` runs from the first request to the last."""

    line: int
    sent: int
    received: int | None
    span_s: float | None = None


@dataclass
class EchoRun:
    """One run as its lines are read.

    Attributes:
        trips_ms: The round trip of each request by its number, NaN if the request is known to have had no reply.
        sent_s: When requests were sent, where the lines have time stamps.
        first_number: The number that the program gives its first request, if the file shows the start of the run.
        error_replies: Losses that the summary may count as received, such as "host unreachable" or a reply too late.
    """

    trips_ms: dict[int, float] = field(default_factory=dict)
    sent_s: dict[int, float] = field(default_factory=dict)
    first_number: int | None = None
    summary: RunSummary | None = None
    error_replies: int = 0

    def is_answered(self, number: int) -> bool:
        trip_ms = self.trips_ms.get(number)
        return trip_ms is not None and trip_ms == trip_ms  # NaN differs from itself

    def add(self, number: int, trip_ms: float, stamp_s: float | None = None) -> None:
        """A reply may follow its own time-out, and replaces it. A duplicate changes nothing."""
        if not self.is_answered(number):
            self.trips_ms[number] = trip_ms
            if stamp_s is not None and self.is_answered(number):
                self.sent_s[number] = stamp_s - trip_ms / 1000


def joined_runs(runs: list[EchoRun], program: str, source: str, interval_s: float | None) -> ProbeLog:
    """The runs one after the other, without the time between them."""
    runs = [run for run in runs if run.trips_ms or run.summary]
    if not any(run.is_answered(number) for run in runs for number in run.trips_ms):
        raise ProfileError(f"{source}: no ping got a reply.")
    notes = [f"Its {len(runs)} runs are joined, without the time between them."] if len(runs) > 1 else []
    trips_ms: list[FloatArray] = []
    intervals_s = []
    count = 0
    for run in runs:
        trips_ms.append(checked_trips_ms(run, source, notes))
        check_probe_count(count := count + len(trips_ms[-1]), source)
        intervals_s.append(interval_s or own_interval_s(run, notes))
    steps_s = np.repeat(intervals_s, [len(trips) for trips in trips_ms])
    times_s = np.arange(count) * steps_s[0] if len(runs) == 1 else np.cumsum(steps_s) - steps_s
    origin = f"{program} every {1000 * np.median(steps_s):.0f} ms"
    notes = list(dict.fromkeys(notes))
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"The runs give cause for {counted(len(notes) - _MOST_NOTES, 'more warning')}."]
    return ProbeLog(times_s, np.concatenate(trips_ms), origin, is_round_trip=True, notes=tuple(notes))


def checked_trips_ms(run: EchoRun, source: str, notes: list[str]) -> FloatArray:
    """The round trip of every request of the run, NaN if it was lost. What cannot be checked is added to `notes`.

    Raises:
        ProfileError: The lines contradict the summary, and are not simply a part of the run.
    """
    summary = run.summary
    lowest = min(run.trips_ms, default=run.first_number or 0)
    first = lowest if run.first_number is None else min(run.first_number, lowest)
    end = max(run.trips_ms, default=first - 1) + 1
    if summary is None:
        notes.append("A run has no summary to be checked against, so losses at its ends may be missing.")
        return _trips_ms(run, first, end, source)
    replies = sum(map(run.is_answered, run.trips_ms))
    received = replies if summary.received is None else summary.received
    if 0 <= received - replies <= run.error_replies and end - first <= summary.sent:
        return _trips_ms(run, first, first + summary.sent, source)
    shown_ms = _trips_ms(run, lowest, end, source)
    mismatch = f"counts {summary.sent} sent and {received} received, but its lines show {len(shown_ms)} and {replies}."
    most_lost = summary.sent - received + run.error_replies
    if replies < received and len(shown_ms) < summary.sent and lost_count(shown_ms) <= most_lost:
        notes.append(f"The summary on line {summary.line} {mismatch} Only those are taken.")
        return shown_ms
    raise mismatch_error(source, summary, mismatch)


def mismatch_error(source: str, summary: RunSummary, mismatch: str) -> ProfileError:
    return ProfileError(
        f"{source}, line {summary.line}: the summary {mismatch} "
        "Give the whole output, or delete the summary to take the lines as they are."
    )


def own_interval_s(run: EchoRun, notes: list[str]) -> float:
    """From the time stamps or else the summary. Failing both it is a guess, which is added to `notes`."""
    if len(run.sent_s) > 1:
        first, last = min(run.sent_s), max(run.sent_s)
        if (interval_s := (run.sent_s[last] - run.sent_s[first]) / (last - first)) > 0:
            return interval_s
    if run.summary and run.summary.span_s and run.summary.span_s > 0 and run.summary.sent > 1:
        return run.summary.span_s / (run.summary.sent - 1)
    notes.append("The interval is not stated, and is guessed to be 1 s. If it was another, give interval_ms.")
    return _USUAL_INTERVAL_S


def _trips_ms(run: EchoRun, first: int, end: int, source: str) -> FloatArray:
    check_probe_count(end - first, source)
    trips_ms = np.full(end - first, np.nan)
    trips_ms[np.array(list(run.trips_ms), int) - first] = list(run.trips_ms.values())
    return trips_ms
