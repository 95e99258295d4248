"""Makes a profile of a log of probes: a table, a workbook, or the output of ping, fping or irtt."""

import warnings
from dataclasses import dataclass
from pathlib import Path

from ....profiles import Profile
from ....profiles.importers.arrivals import profile_from_probes
from ....profiles.importers.fping import read_fping
from ....profiles.importers.irtt import read_irtt
from ....profiles.importers.irtt.directions import DirectionFigures, irtt_probes
from ....profiles.importers.ping import read_ping
from ....profiles.importers.probes import ProbeLog, lost_count
from ....profiles.importers.spreadsheet import read_sheet
from ....profiles.importers.table.choices import TableChoices
from ....profiles.importers.table.layout import table_of_text
from ....profiles.importers.table.reader import read_table
from ....profiles.profile import MAX_DELAY_MS
from ...errors import InputError
from .options import ImportOptions, Kind
from .text_file import TextFile


@dataclass(frozen=True)
class LogFigures:
    """What a log shows besides the profile: its probes, and from irtt the figures of each direction."""

    probes: int
    lost_probes: int
    one_way_delays: list[DirectionFigures]


def from_log(file: TextFile, kind: Kind, name: str, options: ImportOptions) -> tuple[Profile, LogFigures]:
    """What was guessed or is in doubt becomes a warning, and a part of the profile's description."""
    source = str(file.path)
    interval_s = options.interval_ms and options.interval_ms / 1000
    directions: list[DirectionFigures] = []
    notes: list[str] = []
    if kind == "irtt":
        trips = read_irtt(file.text, source, interval_s)
        log, directions = irtt_probes(trips, source, options.direction, options.round_trip)
    elif kind == "fping":
        log = read_fping(file.long_lines, source, interval_s, options.host)
    elif kind == "ping":
        log = read_ping(file.rows, source, interval_s, options.host)
    elif kind == "workbook":
        table, notes = read_sheet(file.path, options.sheet)
        log = read_table(table, source, _choices(options, interval_s))
    else:
        log = read_table(table_of_text(file.lines, source), source, _choices(options, interval_s))
    profile = _profile(log, file.path, name, options.round_trip, [*notes, *log.notes])
    return profile, LogFigures(len(log.delays_ms), lost_count(log.delays_ms), directions)


def _choices(options: ImportOptions, interval_s: float | None) -> TableChoices:
    return TableChoices(
        time_column=options.time_column,
        delay_column=options.delay_column,
        time_unit=options.time_unit,
        delay_unit=options.delay_unit,
        interval_s=interval_s,
        host=options.host,
        direction=options.direction,
        zero_is_lost=options.zero_is_lost,
        gaps_are_lost=options.gaps_are_lost,
    )


def _profile(log: ProbeLog, path: Path, name: str, round_trip: bool | None, notes: list[str]) -> Profile:
    is_halved = log.is_round_trip if round_trip is None else round_trip
    delays_ms = log.delays_ms / 2 if is_halved else log.delays_ms
    if (delays_ms > MAX_DELAY_MS).any():
        raise InputError(f"{path}: it has a delay of over {MAX_DELAY_MS / 1000:g} s. Check its column and its unit.")
    origin = f"{log.origin}, {'halved from round trips' if is_halved else 'taken as one way'}"
    profile = profile_from_probes(name, log.times_s, delays_ms, " ".join([f"{origin}.", *notes]) if notes else origin)
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return profile
