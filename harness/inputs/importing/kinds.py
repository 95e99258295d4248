"""Tells what kind of file is to be imported."""

import warnings
from pathlib import Path

from ....profiles.importers.fping import looks_like_fping
from ....profiles.importers.irtt import looks_like_irtt
from ....profiles.importers.mahimahi import looks_like_mahimahi
from ....profiles.importers.ping import has_ping_summary, looks_like_ping
from ....profiles.importers.probes import has_rows_of_numbers
from ....profiles.importers.spreadsheet import is_workbook
from ....profiles.importers.summaries import RECORD_INSTEAD, summary_named
from ....profiles.importers.table.layout import looks_like_table
from ....profiles.text import is_json
from ....rtp.capture.files import is_capture
from ...errors import InputError
from .options import OWN_OPTIONS, ImportOptions, Kind
from .text_file import TextFile


def kind_of(file: TextFile, options: ImportOptions) -> Kind:
    """The kind that was given, or else a guess from the suffix, the content and the other options.

    Raises:
        InputError: The file is of a kind that has no figures for single packets.
    """
    if options.kind in (None, "table") and is_workbook(file.path):
        return "workbook"
    if options.kind:
        return options.kind
    if is_capture(file.path):
        return "capture"
    suffix = Path(file.path.name.removesuffix(".gz")).suffix.lower()
    if suffix in (".up", ".down"):
        return "mahimahi"
    if program := _program_of(file):
        return program
    _refuse_summaries(file, options)
    if file.rows and (options.model_fields_set & OWN_OPTIONS["table"] or looks_like_table(file.lines)):
        return "table"
    if file.rows and suffix != ".dat" and looks_like_mahimahi(file.rows):
        warnings.warn(f"{file.path} is read as a Mahimahi trace. If it is a profile, give kind=profile.", stacklevel=2)
        return "mahimahi"
    return "profile"


def _program_of(file: TextFile) -> Kind | None:
    if looks_like_irtt(file.text):
        return "irtt"
    if is_json(file.text):
        return None
    if looks_like_fping(file.text):
        return "fping"
    return "ping" if looks_like_ping(file.rows) else None


def _refuse_summaries(file: TextFile, options: ImportOptions) -> None:
    """Whoever names a column of delays knows what the table is."""
    if (what := summary_named(file.text)) and (is_json(file.text) or not options.delay_column):
        raise InputError(f"{file.path}: this is {what}. {RECORD_INSTEAD}")
    if has_ping_summary(file.rows) and not has_rows_of_numbers(file.text):
        raise InputError(
            f"{file.path}: this is ping's summary, with no reply that has a time: no ping got a reply, "
            f"or -q or a small -s left them out. {RECORD_INSTEAD}"
        )
