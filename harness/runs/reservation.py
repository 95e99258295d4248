"""Takes a folder for a run: a new one, one to go on in, or one to replace."""

import contextlib
import os
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal

from ..config.secret_words import MASK, NUMBERED_MASK
from ..config.settings import Settings
from ..config.specs import validated
from ..devices import kind_of
from ..errors import InputError
from ..execution.scorers import is_command
from ..inputs.profile_files import files_of_profile
from ..planning.matrix import Coordinates, check_written_out
from .containment import OUR_NAMES, OUTPUTS, check_contained
from .folder import RunFolder
from .manifest import Manifest
from .private_notes import files_given_for, had_other_secrets, named_files, note_run
from .redaction import redact_folder, redacted

Existing = Literal["refuse", "resume", "overwrite"]

_MAY_CHANGE = {"jobs", "scheduler", "scorer_timeout_s", "anonymous", "answers"}
_LOCK_WAIT_S = 3.0


def _new_path() -> Path:
    stamp, number = time.strftime("%Y%m%d-%H%M%S"), 1
    while True:
        with contextlib.suppress(FileExistsError):
            (path := Path("voipbench-runs", stamp + f"-{number}" * (number > 1))).mkdir(parents=True)
            return path
        number += 1


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The workers of a run that was killed hold the lock for a moment longer."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor, deadline_s = os.open(path, os.O_RDONLY), time.monotonic() + _LOCK_WAIT_S
    try:
        while True:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline_s:
                    raise InputError(f"Another run is writing to {path}.") from None
                time.sleep(0.05)
            except OSError:  # a file system with no locks
                break
        yield
    finally:
        os.close(descriptor)


def _remove(path: Path) -> None:
    shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(missing_ok=True)


def _remove_partials(path: Path) -> None:
    for under in ("", "signals/", "calls/", "calls/*/"):
        for partial in list(path.glob(f"{under}.*.partial")):
            _remove(partial)


@contextlib.contextmanager
def claimed(path: Path | None, manifest: Manifest, existing: Existing) -> Iterator[RunFolder]:
    """With the manifest written. That comes first, so a folder with none holds nothing of ours."""
    try:
        (path := path or _new_path()).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be the run folder: {error.strerror}.") from error
    with _locked(path):
        check_contained(path)
        folder, is_run = RunFolder(path), (path / "run.json").exists()
        taken = [name for name in ("run.json", *OUTPUTS) if (path / name).exists()]
        if taken and (existing == "refuse" or not is_run):
            advice = ", --resume or --overwrite" * is_run
            raise InputError(f"{path} already holds {taken[0]}. Give --out a new folder{advice}.")
        if is_run:
            refuse_replacing(path, _inputs(manifest.settings), is_emptied=existing == "overwrite")
        if is_run and existing == "resume":
            stored = folder.read_manifest()
            _take_over(stored, manifest, path)
            redact_folder(path, stored)
        elif is_run:
            folder.read_manifest()  # only a run is replaced
            for name in (*OUTPUTS, "earlier"):
                _remove(path / name)
        _remove_partials(path)
        folder.write_manifest(manifest)
        note_run(path, manifest)
        for name in ("calls", "signals"):
            (path / name).mkdir(exist_ok=True)
        try:
            yield folder
        finally:
            # When one worker fails, the others are killed wherever they are.
            with contextlib.suppress(OSError):
                _remove_partials(path)


def _inputs(settings: Settings) -> list[Path | None]:
    return [
        *(settings.bench, settings.far_bench, settings.speech, settings.noise, settings.video, settings.answers),
        *(Path(name) for name in settings.tests if name.lower().endswith(".toml")),
        *(path for spec in settings.profile for path in files_of_profile(spec)),
        *(Path(spec.partition("file=")[2]) for spec in settings.codec if "file=" in spec),
    ]


def refuse_replacing(folder: Path, inputs: Iterable[Path | None], *, is_emptied: bool = False) -> None:
    """Refuses an input that evaluating this run again would replace, or emptying the folder would remove."""
    root = Path(os.path.realpath(folder))
    names = [name for name in OUR_NAMES if is_emptied or name not in ("calls", "signals", "earlier")]
    for path in filter(None, inputs):
        real = Path(os.path.realpath(path))
        if any(real.is_relative_to(root / name) for name in names):
            raise InputError(f"{path} is an input, and would be replaced with the run in {folder}. Copy it elsewhere.")


def _take_over(stored: Manifest, given: Manifest, path: Path) -> None:
    """Refuses to mix calls that were made from different input."""
    old, new = redacted(stored), redacted(given)
    before, now = (_comparable(each.settings) for each in (old, new))
    differences = [
        f"--{name.replace('_', '-')}".replace("--tests", "the tests") for name in now if now[name] != before[name]
    ]
    differences += ["the speech"] * (old.speech.digests != new.speech.digests)
    differences += ["the bench file"] * ((old.bench, old.far_bench) != (new.bench, new.far_bench))
    differences += ["voipbench's version"] * (old.versions["voipbench"] != new.versions["voipbench"])
    cells = {cell.folder: cell for cell in old.cells}
    for cell, earlier in ((cell, cells.get(cell.folder)) for cell in new.cells):
        if not earlier or earlier.test.model_dump(mode="json") != cell.test.model_dump(mode="json"):
            differences.append("the plan")
        elif earlier.profiles_digest not in ("", cell.profiles_digest):
            differences.append("a profile")
    given.started = stored.started
    if had_other_secrets(path, given) or _shows_other_secrets(stored.settings, given.settings):
        differences.append("a device's secret")
    if differences:
        raise InputError(f"{path} cannot be resumed: it differs in {differences[0]}.")
    given.answers = given.answers or stored.answers


def _comparable(settings: Settings) -> dict[str, str]:
    """An early release did not number the devices whose addresses differ only in a secret."""
    values = settings.model_dump(mode="json", exclude=_MAY_CHANGE)
    return {name: NUMBERED_MASK.sub(MASK, repr(value)) for name, value in values.items()}


def _shows_other_secrets(stored: Settings, given: Settings) -> bool:
    """An early release stored a device's command whole."""
    pairs = zip((*stored.device, stored.far_device), (*given.device, given.far_device), strict=False)
    return any(old != new for old, new in pairs if old and new and MASK not in old + new)


def stored_settings(settings: Settings, path: Path) -> tuple[Settings, Coordinates] | None:
    """Those to resume with, as they were written out. None if the command line gives its own."""
    given = {
        name: getattr(settings, name) for name in settings.model_fields_set if getattr(settings, name) is not False
    }
    if given.keys() - _MAY_CHANGE:
        return None
    manifest = RunFolder(path).read_manifest()
    stored = manifest.settings
    are_safe = all(kind_of(spec).is_self_contained for spec in (*stored.device, stored.far_device or "sim"))
    has_command = (
        is_command(stored.scorer) or stored.noise_scorer or stored.video_scorer or stored.bench or stored.far_bench
    )
    if has_command or not are_safe:
        # A run folder may come from anyone.
        raise InputError(f"{path} names a command, a bench or an address. Give its whole command again, with --resume.")
    names = set(manifest.given or stored.model_dump(exclude_defaults=True)) - {"scheduler", "answers"}
    kept = {name: getattr(stored, name) for name in names & Settings.model_fields.keys()}
    resumed = validated(Settings, str(path), kept | given)
    trusted = set(files_given_for(path, manifest))
    for name in named_files(resumed):
        if name not in trusted:
            raise InputError(
                f'{path} names "{name}", which you have not given for it here. '
                "Give its whole command again, with --resume."
            )
    check_written_out(resumed)
    return resumed, manifest.swept
