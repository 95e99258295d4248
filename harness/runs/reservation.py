"""Takes a folder for a run: a new one, one to go on in, or one to replace."""

import contextlib
import itertools
import os
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ..config.secret_words import MASK, NUMBERED_MASK
from ..config.settings import Settings
from ..config.specs import validated
from ..devices import kind_of
from ..errors import InputError
from ..files import refuse_overwriting
from ..inputs.profile_sources import GIVEN, files_of_profile
from ..planning.matrix import Coordinates, check_written_out
from .containment import OUR_NAMES, OUTPUTS, check_contained
from .exported import FACTS_FILE, INSTRUCTIONS, files_to_replace, refuse_taken
from .folder import RunFolder
from .manifest import Manifest
from .private_notes import files_given_for, had_other_secrets, named_files, note_run
from .redaction import redact_folder, redacted

_MAY_CHANGE = {"jobs", "scheduler", "scorer_timeout_s", "anonymous", "answers"}
_LOCK_WAIT_S = 3.0
# The digests of a cell that stored none, and of one whose test took no profiles when it was made.
_NO_PROFILES = ("", "e3b0c44298fc1c14")
# Versions that make the same calls, so that one can finish what another began.
_ALIKE_VERSIONS = {"0.1.0", "0.2.0"}


@dataclass(frozen=True)
class Destination:
    """Where a run is stored, by default in a new folder, and what becomes of a run that is there."""

    path: Path | None = None
    resume: bool = False
    overwrite: bool = False

    def __post_init__(self) -> None:
        if (self.resume and self.overwrite) or ((self.resume or self.overwrite) and not self.path):
            raise InputError("Give one of --resume and --overwrite, and the run's folder as --out.")


def _new_path() -> Path:
    stamp = time.strftime("%Y%m%d-%H%M%S")
    for number in itertools.count(1):
        path = Path("voipbench-runs", stamp if number == 1 else f"{stamp}-{number}")
        with contextlib.suppress(FileExistsError):
            path.mkdir(parents=True)
            break
    return path


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Keeps other runs out. It waits a little, since a run that was killed may take a moment to let go."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(path, os.O_RDONLY)
    deadline_s = time.monotonic() + _LOCK_WAIT_S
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
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _remove_partials(path: Path) -> None:
    for under in ("", "signals/", "calls/", "calls/*/"):
        for partial in list(path.glob(f"{under}.*.partial")):
            _remove(partial)


@contextlib.contextmanager
def reserved(destination: Destination, manifest: Manifest) -> Iterator[tuple[RunFolder, Manifest]]:
    """Gives the folder, and its manifest. That is written first, so in a folder with none nothing is ours."""
    try:
        path = destination.path or _new_path()
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be the run folder: {error.strerror}.") from error
    with _locked(path):
        check_contained(path)
        folder = RunFolder(path)
        is_run = (path / "run.json").exists()
        taken = [name for name in ("run.json", *OUTPUTS) if (path / name).exists()]
        if taken and not (is_run and (destination.resume or destination.overwrite)):
            ways = ", --resume or --overwrite" if manifest.exported is None else ", or --overwrite"
            advice = ways if is_run else ""
            raise InputError(f"{path} already holds {taken[0]}. Give --out a new folder{advice}.")
        if is_run:
            refuse_replacing(path, _inputs(manifest.settings), is_emptied=destination.overwrite)
        stored = folder.read_manifest() if is_run else None  # only a run is replaced
        if manifest.exported is not None and (not stored or stored.exported is None):
            refuse_taken([path / INSTRUCTIONS, path / FACTS_FILE])
        if stored and destination.resume:
            _refuse_resuming_export(stored, path)
            manifest = manifest.model_copy(
                update={
                    "started": stored.started,
                    "answers": manifest.answers or stored.answers,
                    "places_traces": stored.places_traces,
                }
            )
            _refuse_mixing(stored, manifest, path)
            redact_folder(path, stored)
        elif stored:
            if stored.exported is not None:
                given_out = files_to_replace(path, stored.exported_names)
                refuse_overwriting(given_out, _inputs(manifest.settings))
                for file in given_out:
                    file.unlink(missing_ok=True)
            for name in (*OUTPUTS, "earlier"):
                _remove(path / name)
        _remove_partials(path)
        folder.write_manifest(manifest)
        note_run(path, manifest)
        for name in ("calls", "signals"):
            (path / name).mkdir(exist_ok=True)
        try:
            yield folder, manifest
        finally:
            # When one worker fails, the others are killed wherever they are.
            with contextlib.suppress(OSError):
                _remove_partials(path)


def _inputs(settings: Settings) -> list[Path | None]:
    return [
        *(settings.bench, settings.far_bench, settings.speech, settings.noise, settings.video, settings.answers),
        *settings.plan_files,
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


def _refuse_resuming_export(stored: Manifest, path: Path) -> None:
    if stored.exported is not None:
        raise InputError(f"{path} is an export, whose calls are made elsewhere. `voipbench report` evaluates them.")


def _refuse_mixing(stored: Manifest, given: Manifest, path: Path) -> None:
    """Refuses to resume a run whose calls were made from other input."""
    old, new = redacted(stored), redacted(given)
    before, now = _comparable(old.settings), _comparable(new.settings)
    versions = {old.versions["voipbench"], new.versions["voipbench"]}
    cells = {cell.folder: cell for cell in old.cells}
    kept = [(cells[cell.folder], cell) for cell in new.cells if cell.folder in cells]
    differs = {"the tests": before.pop("tests") != now.pop("tests")}
    differs |= {f"--{name.replace('_', '-')}": now[name] != before[name] for name in now}
    differs |= {
        "the speech": old.speech.digests != new.speech.digests,
        "the bench file": (old.bench, old.far_bench) != (new.bench, new.far_bench),
        "voipbench's version": len(versions) > 1 and not versions <= _ALIKE_VERSIONS,
        "the plan": len(kept) < len(new.cells)
        or any(earlier.test.model_dump(mode="json") != cell.test.model_dump(mode="json") for earlier, cell in kept),
        "a profile": any(
            earlier.profiles_digest not in (*_NO_PROFILES, cell.profiles_digest) for earlier, cell in kept
        ),
        "a device's program": any(earlier.device_digest != cell.device_digest for earlier, cell in kept),
        "a device's secret": had_other_secrets(path, given) or _shows_other_secrets(stored.settings, given.settings),
    }
    for name in filter(differs.get, differs):
        raise InputError(f"{path} cannot be resumed: it differs in {name}.")


def _comparable(settings: Settings) -> dict[str, str]:
    """Each setting as text, less the numbers on devices that differ only in a secret. An early release had none."""
    values = settings.model_dump(mode="json", exclude=_MAY_CHANGE)
    return {name: NUMBERED_MASK.sub(MASK, repr(value)) for name, value in values.items()}


def _shows_other_secrets(stored: Settings, given: Settings) -> bool:
    """Compares the devices that an early release stored with their secrets."""
    pairs = zip(stored.all_devices, given.all_devices, strict=False)
    return any(old != new for old, new in pairs if MASK not in old + new)


def places_traces(destination: Destination) -> bool:
    """Whether the run places traces on speech. One that is resumed goes on as it began."""
    path = destination.path
    if not (destination.resume and path and (path / "run.json").exists()):
        return True
    return RunFolder(path).read_manifest().places_traces


def stored_settings(settings: Settings, destination: Destination) -> tuple[Settings, Coordinates] | None:
    """The settings of the run to resume, as they were written out. None for a new run, or if the user gives them."""
    # The command line cannot tell a switch that is off from one that was not given.
    given = {name: value for name, value in settings.model_dump(exclude_unset=True).items() if value is not False}
    path = destination.path
    if not (destination.resume and path) or given.keys() - _MAY_CHANGE:
        return None
    manifest = RunFolder(path).read_manifest()
    _refuse_resuming_export(manifest, path)
    stored = manifest.settings
    if any(spec.startswith(GIVEN) for spec in stored.profile):
        raise InputError(f"{path} was given a profile as an object. Resume it from Python, with all its options.")
    are_safe = all(kind_of(spec).is_self_contained for spec in stored.all_devices)
    if stored.commands or stored.bench or stored.far_bench or not are_safe:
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
