"""Notes in the user's cache what they gave for a run.

A run folder may come from anyone, so it is not believed about which files to read. It may also go to anyone, so it
cannot hold a digest of a password.
"""

import contextlib
import hashlib
import json
import os
from pathlib import Path
from typing import Any

from ..config.settings import Settings, is_plan_file
from ..config.specs import without_secrets
from ..files import cache_folder, write_json
from ..inputs.profile_sources import is_built_in
from .manifest import Manifest

_HASH_ROUNDS = 100_000


def named_files(settings: Settings) -> list[str]:
    """The options that have a run read files or folders."""
    return [
        *filter(is_plan_file, settings.tests),
        *(spec for spec in settings.profile if not is_built_in(spec)),
        *(spec for spec in (*settings.codec, settings.far_codec or "") if "file=" in spec),
        *(str(path) for path in (settings.speech, settings.noise, settings.video) if path),
    ]


def note_run(folder: Path, manifest: Manifest) -> None:
    """Notes the run's files and secrets. With no cache to write to, only its whole command can resume it."""
    note = {"files": named_files(manifest.settings), "devices": _secrets_digest(manifest)}
    if any(note.values()):
        with contextlib.suppress(OSError):
            path = _note_path(folder, manifest)
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_json(path, note)


def files_given_for(folder: Path, manifest: Manifest) -> list[str]:
    """Those of `named_files` that the user gave for the run in this very folder."""
    return list(_note(folder, manifest).get("files", ()))


def had_other_secrets(folder: Path, manifest: Manifest) -> bool:
    """Whether the run that began in this folder at the manifest's time is known to have had other devices."""
    noted = _note(folder, manifest).get("devices")
    return bool(noted) and _secrets_digest(manifest) not in (None, noted)


def _secrets_digest(manifest: Manifest) -> str | None:
    with_secrets = [spec for spec in manifest.settings.all_devices if without_secrets(spec) != spec]
    if not with_secrets:
        return None
    return hashlib.pbkdf2_hmac(
        "sha256", json.dumps(with_secrets).encode(), manifest.started.encode(), _HASH_ROUNDS
    ).hex()


def _note(folder: Path, manifest: Manifest) -> dict[str, Any]:
    try:
        return dict(json.loads(_note_path(folder, manifest).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _note_path(folder: Path, manifest: Manifest) -> Path:
    name = hashlib.sha256(json.dumps([os.path.realpath(folder), manifest.started]).encode()).hexdigest()[:32]
    return cache_folder() / "runs" / f"{name}.json"
