"""The description of the set-up (TS 103 189 7.1), and a run with nothing that identifies its devices."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ...scenarios import Result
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
_COMMANDS = ("scorer", "noise_scorer", "video_scorer")


def _in_words(value: object) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key} = {entry}" for key, entry in value.items())
    return "; ".join(map(str, value)) if isinstance(value, list) else str(value)


def setup_rows(manifest: Manifest, is_anonymous: bool = False) -> list[tuple[str, str]]:
    hidden = {*_NAMING, *_COMMANDS} if is_anonymous else set()
    rows = [
        entry
        for entry in manifest.settings.model_dump(mode="json", exclude=hidden).items()
        if entry[1] not in (None, [])
    ]
    connections = dict.fromkeys(
        _in_words(cell.connection) for cell in manifest.cells if cell.connection and not cell.skipped
    )
    rows += [("connection", words) for words in connections]
    for title, bench in (("bench", manifest.bench), ("far bench", manifest.far_bench)):
        rows += [(f"{title}: {name}", value) for name, value in bench.items()]
    rows += [] if is_anonymous else [("speech files", manifest.speech.files)]
    return [(name, _in_words(value)) for name, value in (*rows, ("versions", manifest.versions))]


def anonymous(manifest: Manifest, results: Sequence[Result]) -> tuple[Manifest, list[Result]]:
    """Devices get numbers. The bench files, the devices' notes and all that a device or an error said are left out."""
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
    return manifest.model_copy(update=changes), [
        replace(
            result,
            device=renamed(result.device),
            notes=tuple(note for note in result.notes if note not in notes and not note.startswith("Profile:")),
            settings={
                name: value for name, value in result.settings.items() if name not in manifest.bench.get("setup", {})
            },
            checks=() if result.skipped_reason in refusals else result.checks,
            skipped_reason=result.skipped_reason
            and ("the device does not take the codec" if result.skipped_reason in refusals else result.skipped_reason),
        )
        for result in results
    ]
