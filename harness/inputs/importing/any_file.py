"""Makes a profile of any file that describes a network."""

from pathlib import Path

import numpy as np

from ....profiles import Profile
from ....profiles.editing import cut, worst_start_s
from ....profiles.fileformat import parse_profile
from ....profiles.importers.mahimahi import import_mahimahi
from ....profiles.profile import LOST, keep_order
from ....profiles.trace import Trace
from ...errors import InputError
from .kinds import kind_of
from .logs import LogFigures, from_log
from .one_capture import from_one_capture
from .options import OWN_OPTIONS, ImportOptions
from .text_file import TextFile
from .two_captures import ClocksAndDelays, from_two_captures


def import_file(path: Path, options: ImportOptions) -> tuple[Profile, ClocksAndDelays | LogFigures | None]:
    """Makes a profile of the file. Of a log, or with the sender's capture too, it also gives what they measured."""
    name = Path(path.name.removesuffix(".gz")).stem
    file = TextFile(path)
    kind = kind_of(file, options)
    if misplaced := (options.model_fields_set & set().union(*OWN_OPTIONS.values())) - OWN_OPTIONS[kind]:
        what = f"{kind}'s output" if kind in ("fping", "irtt") else f"a {kind}"
        raise InputError(f"{path} is read as {what}, which takes no {min(misplaced)}.")
    measured: ClocksAndDelays | LogFigures | None = None
    if kind == "capture" and options.sent:
        profile, measured = from_two_captures(options.sent, path, name, options)
    elif kind == "capture":
        if options.clock_offset_ms is not None or options.tethering_rtt_ms:
            raise InputError("clock_offset_ms and tethering_rtt_ms need the sender's capture too: give sent.")
        profile = from_one_capture(path, name, options)
    elif kind == "profile":
        profile = parse_profile(file.rows, path)
    elif kind == "mahimahi":
        profile = import_mahimahi(
            file.rows, str(path), name, options.packet_bytes, options.cross_kbps, options.queue_bytes, options.seed
        )
    else:
        profile, measured = from_log(file, kind, name, options)
    return _edited(profile, options, is_trace=kind != "profile"), measured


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
