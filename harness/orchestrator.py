"""Runs tests: checks all the input, makes the calls, and has the run folder evaluated."""

import asyncio
import importlib.metadata
import os
import platform
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ..netem.kernel.settings import STATISTICAL
from ..profiles import Profile
from ..profiles.profile import NO_IMPAIRMENT, REFERENCE
from ..rtp import get_codec
from ..rtp.codecs import Codec
from ..scenarios.plan import PROCEDURES, PlannedTest
from ..scenarios.procedure import Setup
from .bench import DeviceBench
from .catalogue import load_plan, select_tests
from .devices import get_device
from .devices.base import Device
from .errors import InputError, RigError
from .evaluation import RunResult, evaluate_folder
from .files import file_name
from .profile_sources import Material, resolve_profile
from .scorers import is_command, open_scorer
from .settings import Cell, Manifest, Settings, SpeechRecord
from .specs import first_fault, suggest
from .speech.sentences import Speech, load_speech
from .store import RunFolder

OnProgress = Callable[[str, float], None]
PathLike = str | os.PathLike[str]

_PACKAGES = ("voipbench", "av", "numpy", "scipy", "soundfile", "soxr")


class RunStopped(InputError):
    """The device or the stage failed. `result` covers the calls that had finished, and is in the run folder."""

    def __init__(self, result: RunResult) -> None:
        super().__init__(result.error)
        self.result = result


@dataclass(frozen=True)
class _Job:
    cell: Cell
    device: Device
    codec: Codec
    setup: Setup


def _quietly(step: str, fraction: float) -> None:
    pass


def run(*tests: PathLike, out: PathLike | None = None, **options: Any) -> RunResult:
    """Runs tests or plan files, by default `jitter`, and stores the run in the folder `out`.

    The options are those of `voipbench run`, as in `run("jitter", device="sim", codec=["pcmu", "opus"])`. Bad
    input raises a `ValueError`, as does a device that fails; the calls that had finished are kept.
    """
    return asyncio.run(run_async(*tests, out=out, **options))


async def run_async(*tests: PathLike, out: PathLike | None = None, **options: Any) -> RunResult:
    """`run`, for a program that has an event loop."""
    return await run_settings(make_settings(tests, options), Path(out) if out else None)


def make_settings(tests: tuple[PathLike, ...], options: dict[str, Any]) -> Settings:
    try:
        return Settings.model_validate(options | ({"tests": [os.fspath(test) for test in tests]} if tests else {}))
    except ValidationError as error:
        raise InputError(first_fault(error)) from error


async def run_settings(
    settings: Settings,
    out: Path | None,
    on_progress: OnProgress = _quietly,
    on_folder: Callable[[Path], None] | None = None,
) -> RunResult:
    with open_scorer(settings.scorer, settings.scorer_timeout_s) as (scorer, scorer_spec):
        on_progress("preparing the speech and profiles", 0)
        speech = load_speech(settings.speech)
        jobs = _prepare(settings, speech)
        manifest = Manifest(
            started=datetime.now(UTC).isoformat(timespec="seconds"),
            settings=settings,
            speech=SpeechRecord(
                description=speech.description,
                files=list(speech.files),
                digests=[sentence.digest for sentence in speech.sentences],
                is_p501=speech.is_p501,
            ),
            scorer=scorer_spec,
            versions={"python": platform.python_version(), "system": platform.platform()}
            | {package: importlib.metadata.version(package) for package in _PACKAGES},
            cells=[job.cell for job in jobs],
        )
        folder = RunFolder.create(out)
        folder.write_manifest(manifest)
        if on_folder:
            on_folder(folder.path)
        failure: Exception | None = None
        try:
            for job in jobs:
                await _measure(job, settings, folder, on_progress)
        except (InputError, RigError) as error:
            failure = error
        manifest.error = str(failure) if failure else None
        folder.write_manifest(manifest)
        result = evaluate_folder(folder, manifest, scorer, on_progress)
    if isinstance(failure, InputError):
        raise RunStopped(result) from failure
    return result


def evaluate_again(
    path: Path, scorer: str | None, plan: Path | None, timeout_s: float | None, on_progress: OnProgress
) -> RunResult:
    """Evaluates a stored run, if asked with another scorer or with another plan's limits."""
    folder = RunFolder(path)
    manifest = folder.read_manifest()
    if scorer is None and is_command(manifest.scorer):
        # A run folder may come from anyone.
        raise InputError(f"{path} was scored by a command, which is only run if you give it again with --scorer.")
    if plan:
        tests = {(test.id, test.procedure): test for test in load_plan(plan)}
        cells = [cell for cell in manifest.cells if (cell.test.id, cell.test.procedure) in tests]
        if not cells:
            raise InputError(f"{plan} has no test with the id and procedure of one in {path}.")
        for cell in cells:
            cell.test = tests[cell.test.id, cell.test.procedure]
    with open_scorer(scorer or manifest.scorer, timeout_s or manifest.settings.scorer_timeout_s) as (opened, _):
        return evaluate_folder(folder, manifest, opened, on_progress)


async def _measure(job: _Job, settings: Settings, folder: RunFolder, on_progress: OnProgress) -> None:
    procedure = PROCEDURES[job.cell.test.procedure]
    if not procedure.why_skipped(job.device.points):
        bench = DeviceBench(
            job.device,
            job.codec,
            realtime=settings.realtime,
            stage=None if settings.stage == "builtin" else settings.stage,
            seed=settings.seed,
            keep=partial(folder.keep, job.cell, job.codec.sample_rate),
            on_progress=lambda call, fraction: on_progress(f"{job.cell.test.id}: {call}", fraction),
        )
        await procedure.measure(bench, job.setup)


def _prepare(settings: Settings, speech: Speech) -> list[_Job]:
    tests = select_tests(settings.tests)
    if settings.profile and not any(PROCEDURES[test.procedure].takes_profiles for test, _ in tests):
        raise InputError(f"{tests[0][0].id} runs with no impairment, so it takes no --profile.")
    devices = {spec: get_device(spec) for spec in settings.device}
    codecs = list(dict.fromkeys(map(get_codec, settings.codec)))
    for codec in codecs:
        codec.encoder(dtx=False), codec.decoder()  # a missing library is found now, not in the middle of the run
    jobs: list[_Job] = []
    for codec in codecs:
        windows = [sentence.window(codec.sample_rate) for sentence in speech.sentences[: max(settings.sentences, 2)]]
        material = Material(settings.speech, codec, settings.sentences)
        for test, plan_folder in tests:
            profiles = _profiles(test, plan_folder, settings, material)
            setup = Setup(windows, settings.sentences, settings.calls, profiles, settings.skew_ppm)
            for spec, device in devices.items():
                agreed = device.negotiate(codec)
                name = file_name(f"{len(jobs) + 1:02}-{test.id}-{spec.partition(':')[0]}-{codec.name}")
                cell = Cell(
                    folder=name,
                    test=test,
                    device=spec,
                    codec=agreed.spec,
                    points=sorted(device.points),
                    notes=[*device.notes, *[STATISTICAL] * (settings.stage == "netem")],
                )
                jobs.append(_Job(cell, device, agreed, setup))
    return jobs


def _profiles(test: PlannedTest, plan_folder: Path, settings: Settings, material: Material) -> list[Profile]:
    if not PROCEDURES[test.procedure].takes_profiles:
        return []
    specs, folder = (settings.profile, Path()) if settings.profile else (test.conditions, plan_folder)
    profiles = [resolve_profile(spec, material, settings.seed, folder) for spec in dict.fromkeys(specs)]
    profiles = [profile for profile in profiles if profile is not NO_IMPAIRMENT]
    names = [REFERENCE, *(profile.name for profile in profiles)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f'Two conditions would be called "{twice[0]}". Give the profile file another name.')
    # A limit on a condition that the plan does not have would never fail.
    limited = {name for limit in test.limit for name in limit.conditions}
    if not settings.profile and (unknown := limited - set(names)):
        hint = suggest(min(unknown), names)
        raise InputError(f'{test.id} has a limit on "{min(unknown)}", which is not among its conditions. {hint}')
    return profiles
