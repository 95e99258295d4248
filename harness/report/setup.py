"""The description of the set-up (TS 103 189 7.1), and a run with nothing that identifies its devices."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ...scenarios import Result
from ...scenarios.results import is_profile_note
from ..runs.manifest import Manifest

_NAMING = (
    "device",
    "far_device",
    "bench",
    "far_bench",
    "speech",
    "noise",
    "video",
    "answers",
    "profile",
    "tests",
    "label",
    "scheduler",
)
"""The settings that can tell whose devices these are."""
_COMMANDS = ("scorer", "noise_scorer", "video_scorer")


def _in_words(value: object) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key} = {entry}" for key, entry in value.items())
    return "; ".join(map(str, value)) if isinstance(value, list) else str(value)


def setup_rows(manifest: Manifest, is_anonymous: bool = False) -> list[tuple[str, str]]:
    """The name and the text of each setting, connection, part of the bench and version."""
    hidden = {*_NAMING, *_COMMANDS} if is_anonymous else set()
    settings = manifest.settings.model_dump(mode="json", exclude=hidden)
    rows = [(name, value) for name, value in settings.items() if value not in (None, [])]
    connections = dict.fromkeys(
        _in_words(cell.connection) for cell in manifest.cells if cell.connection and not cell.skipped
    )
    rows += [("connection", words) for words in connections]
    for title, bench in (("bench", manifest.bench), ("far bench", manifest.far_bench)):
        rows += [(f"{title}: {name}", value) for name, value in bench.items()]
    if not is_anonymous:
        rows.append(("speech files", manifest.speech.files))
    return [(name, _in_words(value)) for name, value in (*rows, ("versions", manifest.versions))]


def anonymous(manifest: Manifest, results: Sequence[Result]) -> tuple[Manifest, list[Result]]:
    """The run with nothing that identifies its devices, which get numbers.

    The bench files, the devices' notes and all that a device or an error said are left out.
    """
    specs = dict.fromkeys(filter(None, (*manifest.settings.device, manifest.settings.far_device)))
    names = {spec: f"device {number}" for number, spec in enumerate(specs, 1)}
    pattern = re.compile("|".join(map(re.escape, sorted(names, key=len, reverse=True))))

    def renamed(text: str) -> str:
        return pattern.sub(lambda found: names[found[0]], text)

    notes = {note for cell in manifest.cells for note in cell.notes}
    refusals = {cell.skipped for cell in manifest.cells if cell.is_refused}
    cells = [
        cell.model_copy(update={"connection": {key: renamed(words) for key, words in cell.connection.items()}})
        for cell in manifest.cells
    ]
    speech = manifest.speech.model_copy(update={"description": "P.501" if manifest.speech.is_p501 else "not P.501"})
    changes = {
        "cells": cells,
        "bench": {},
        "far_bench": {},
        "swept": {},
        "speech": speech,
        "error": manifest.error and "The run stopped early.",
    }

    def cleaned(result: Result) -> Result:
        if result.skipped_reason and result.skipped_reason in refusals:
            result = replace(result, checks=(), skipped_reason="the device does not take the codec")
        own_notes = tuple(note for note in result.notes if note not in notes and not is_profile_note(note))
        from_bench = manifest.bench.get("setup", {})
        settings = {name: value for name, value in result.settings.items() if name not in from_bench}
        return replace(result, device=renamed(result.device), notes=own_notes, settings=settings)

    return manifest.model_copy(update=changes), [cleaned(result) for result in results]
