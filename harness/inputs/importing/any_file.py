"""Makes a profile of any file that describes a network."""

import warnings
from pathlib import Path

import numpy as np

from ....profiles import Profile
from ....profiles.editing import cut, worst_start_s
from ....profiles.fileformat import parse_profile
from ....profiles.importers.arrivals import profile_from_probes
from ....profiles.importers.mahimahi import import_mahimahi, looks_like_mahimahi
from ....profiles.importers.ping import looks_like_ping, read_ping
from ....profiles.importers.table import Columns, looks_like_table, read_table
from ....profiles.profile import LOST, keep_order
from ....profiles.text import Rows, read_lines, without_comments
from ....profiles.trace import Trace
from ....rtp.capture.files import is_capture
from ...errors import InputError
from .one_capture import from_one_capture
from .options import OWN_OPTIONS, ImportOptions, Kind
from .two_captures import ClocksAndDelays, from_two_captures


def import_file(path: Path, options: ImportOptions) -> tuple[Profile, ClocksAndDelays | None]:
    """Makes a profile of the file. With the sender's capture too, it also gives the one-way delays."""
    name = Path(path.name.removesuffix(".gz")).stem
    lines = [] if options.kind == "capture" or is_capture(path) else read_lines(path)
    rows = without_comments(lines)
    kind = options.kind or ("capture" if is_capture(path) else _kind_of(path, rows, lines, options))
    if misplaced := (options.model_fields_set & set().union(*OWN_OPTIONS.values())) - OWN_OPTIONS[kind]:
        raise InputError(f"{path} is read as a {kind}, which takes no {min(misplaced)}.")
    measured = None
    if kind == "capture" and options.sent:
        profile, measured = from_two_captures(options.sent, path, name, options)
    elif kind == "capture":
        if options.clock_offset_ms is not None or options.tethering_rtt_ms:
            raise InputError("clock_offset_ms and tethering_rtt_ms need the sender's capture too: give sent.")
        profile = from_one_capture(path, name, options)
    elif kind == "profile" or not rows:
        profile = parse_profile(rows, path)
    elif kind == "mahimahi":
        profile = import_mahimahi(
            rows, str(path), name, options.packet_bytes, options.cross_kbps, options.queue_bytes, options.seed
        )
    else:
        profile = _from_log(lines if kind == "table" else rows, kind, path, name, options)
    return _edited(profile, options, is_trace=kind != "profile"), measured


def _kind_of(path: Path, rows: Rows, lines: Rows, options: ImportOptions) -> Kind:
    """Guesses what a text file is from its suffix, its content and the options that were given for it."""
    if path.suffix.lower() in (".up", ".down"):
        return "mahimahi"
    if looks_like_ping(rows):
        return "ping"
    if rows and (options.model_fields_set & OWN_OPTIONS["table"] or looks_like_table(lines)):
        return "table"
    if rows and path.suffix.lower() != ".dat" and looks_like_mahimahi(rows):
        warnings.warn(f"{path} is read as a Mahimahi trace. If it is a profile, give kind=profile.", stacklevel=2)
        return "mahimahi"
    return "profile"


def _from_log(rows: Rows, kind: Kind, path: Path, name: str, options: ImportOptions) -> Profile:
    """The profile of ping's output or of a table of delays."""
    interval_s = options.interval_ms and options.interval_ms / 1000
    if kind == "ping":
        times_s, delays_ms, interval_s = read_ping(rows, str(path), interval_s)
        origin = f"Ping every {1000 * interval_s:.0f} ms"
        is_round_trip = True
    else:
        columns = Columns(options.time_column, options.delay_column, options.time_unit, options.delay_unit, interval_s)
        times_s, delays_ms, column, is_round_trip = read_table(rows, str(path), columns)
        origin = f"Delay log, {column}"
    if options.round_trip or (options.round_trip is None and is_round_trip):
        return profile_from_probes(name, times_s, delays_ms / 2, f"{origin}, halved from round trips")
    return profile_from_probes(name, times_s, delays_ms, f"{origin}, taken as one way")


def _edited(profile: Profile, options: ImportOptions, is_trace: bool) -> Profile:
    """Applies the options that are for every kind of file."""
    if options.start_s or options.length_s:
        profile = cut(profile, options.start_s, options.length_s)
    worst_from_s = worst_start_s(profile, options.worst_s) if options.worst_s else 0.0
    if options.worst_s:
        profile = cut(profile, worst_from_s, options.worst_s)
    delays_ms, duplicates_ms = (
        np.where(column == LOST, LOST, np.round(column + options.base_ms, 6)) if options.base_ms else column
        for column in (profile.delays_ms, profile.duplicate_delays_ms)
    )
    if options.keep_order:
        delays_ms = keep_order(delays_ms)
    parts = profile.name, delays_ms, duplicates_ms, profile.description
    if is_trace or options.timing == "placed":
        return Trace(*parts, timing=options.timing or "placed", origin_s=options.start_s + worst_from_s)
    return Profile(*parts)
