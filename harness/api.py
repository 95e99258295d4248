"""Runs tests: checks all the input, makes the calls, and has the run folder evaluated."""

import asyncio
import contextlib
import importlib.metadata
import os
import platform
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from ..rtp import CodecError, get_codec
from ..scenarios.procedure import Scorer
from .config.settings import Settings
from .config.specs import first_fault
from .devices import get_device
from .errors import InputError, RigError
from .execution.evaluation import Scorers, evaluate_folder
from .execution.scheduling import Measurer
from .execution.scorers import is_command, open_scorer
from .execution.scorers.command import noise_scorer, video_scorer
from .inputs.questionnaire import read_answers
from .inputs.speech.sentences import Speech, load_speech
from .lab.lab import Lab
from .lab.mqtt.feed import RunFeed
from .planning.limits import check_given_limits
from .planning.matrix import written_out
from .planning.pairings import FarEnd
from .planning.planner import Job, prepare_jobs
from .progress import OnProgress, quietly
from .runs.folder import RunFolder
from .runs.manifest import Manifest, SpeechRecord
from .runs.reservation import Existing, claimed, refuse_replacing, stored_settings
from .runs.result import RunResult
from .runs.stored_limits import take_limits_of

if TYPE_CHECKING:
    from .execution.cluster import Cluster

PathLike = str | os.PathLike[str]

_PACKAGES = ("voipbench", "av", "numpy", "scipy", "soundfile", "soxr")


class RunStopped(InputError):
    """The device or the stage failed. `result` covers the calls that had finished, and is in the run folder."""

    def __init__(self, result: RunResult) -> None:
        super().__init__(result.error)
        self.result = result


def run(*tests: PathLike, out: PathLike | None = None, **options: Any) -> RunResult:
    """Runs tests or plan files, by default `jitter`, and stores the run in the folder `out`.

    The options are those of `voipbench run`, as in `run("jitter", device="sim", codec=["pcmu", "opus"])`. Bad
    input raises a `ValueError`, as does a device that fails; the calls that had finished are kept.
    """
    return asyncio.run(run_async(*tests, out=out, **options))


async def run_async(*tests: PathLike, out: PathLike | None = None, **options: Any) -> RunResult:
    """`run`, for a program that has an event loop."""
    existing = what_to_do(options.pop("resume", False), options.pop("overwrite", False), out)
    return await run_settings(make_settings(tests, options), Path(out) if out else None, existing)


def what_to_do(resume: bool, overwrite: bool, out: PathLike | None) -> Existing:
    if (resume and overwrite) or ((resume or overwrite) and not out):
        raise InputError("Give one of --resume and --overwrite, and the run's folder as --out.")
    return "resume" if resume else "overwrite" if overwrite else "refuse"


def make_settings(tests: tuple[PathLike, ...], options: dict[str, Any]) -> Settings:
    try:
        return Settings.model_validate(options | ({"tests": [os.fspath(test) for test in tests]} if tests else {}))
    except ValidationError as error:
        raise InputError(first_fault(error)) from error


async def run_settings(
    settings: Settings,
    out: Path | None,
    existing: Existing = "refuse",
    on_progress: OnProgress = quietly,
    on_folder: Callable[[Path], None] | None = None,
) -> RunResult:
    stored = stored_settings(settings, out) if out and existing == "resume" else None
    settings, swept = stored or written_out(settings)
    async with contextlib.AsyncExitStack() as stack:
        cluster = stack.enter_context(_cluster(settings))
        lab = cluster.lab() if cluster else await stack.enter_async_context(Lab.open(settings.bench))
        scorer, scorer_spec = stack.enter_context(open_scorer(settings.scorer, settings.scorer_timeout_s))
        scorers = _scorers(scorer, settings.noise_scorer, settings.video_scorer, settings.scorer_timeout_s)
        on_progress("preparing the speech and profiles", 0)
        speech = load_speech(settings.speech)
        devices = {spec: (cluster.device if cluster else get_device)(spec, lab) for spec in settings.device}
        for device in devices.values():
            await device.open()
        far = await _far_end(settings, stack)
        jobs = prepare_jobs(settings, speech, devices, lab, far)
        broker = await lab.broker() if lab.file.mqtt else None
        manifest = _manifest(settings, speech, scorer_spec, jobs, lab, far.lab)
        manifest.swept = swept
        folder = stack.enter_context(claimed(out, manifest, existing))
        if on_folder:
            on_folder(folder.path)
        feed, measurer = RunFeed(broker, folder.path, on_progress), Measurer(manifest, scorers, folder, cluster)
        failure: Exception | None = None
        try:
            await measurer.measure(jobs, feed.progress)
        except (InputError, RigError, CodecError) as error:
            failure = error
        manifest.error = str(failure) if failure else None
        folder.write_manifest(manifest)
        result = evaluate_folder(folder, manifest, scorers, on_progress, measurer.collected)
        if broker:
            await feed.result(result.to_json())
    if isinstance(failure, InputError | CodecError):
        raise RunStopped(result) from failure
    return result


def _cluster(settings: Settings) -> contextlib.AbstractContextManager["Cluster | None"]:
    if not settings.scheduler:
        return contextlib.nullcontext()
    from .execution.cluster import Cluster

    return Cluster.open(settings)


def evaluate_again(
    path: Path,
    scorer: str | None,
    noise_command: str | None,
    video_command: str | None,
    plan: Path | None,
    limits: Sequence[str],
    answers: Path | None,
    timeout_s: float | None,
    anonymous: bool,
    on_progress: OnProgress,
) -> RunResult:
    """Evaluates a stored run, if asked with another scorer or with another plan's limits."""
    folder = RunFolder(path)
    manifest = folder.read_manifest()
    refuse_replacing(path, [plan, answers])
    if scorer is None and is_command(manifest.scorer):
        # A run folder may come from anyone.
        raise InputError(f"{path} was scored by a command, which is only run if you give it again with --scorer.")
    for kind, command in (("noise", noise_command), ("video", video_command)):
        if command is None and getattr(manifest.settings, f"{kind}_scorer"):
            raise InputError(
                f"{path} was scored by a command, which is only run if you give it again with --{kind}-scorer."
            )
    if answers:
        if not any(cell.test.procedure == "questionnaire" for cell in manifest.cells):
            raise InputError(f"{path} has no questionnaire among its tests.")
        manifest.answers = read_answers(answers)
        folder.write_manifest(manifest)
    if plan:
        take_limits_of(plan, manifest, path)
    check_given_limits(limits, [cell.test for cell in manifest.cells])
    changes = {
        "anonymous": anonymous or manifest.settings.anonymous,
        "noise_scorer": noise_command,
        "video_scorer": video_command,
        "limit": tuple(limits) or manifest.settings.limit,
    }
    manifest.settings = manifest.settings.model_copy(update=changes)
    manifest.scorer = scorer or manifest.scorer
    timeout_s = timeout_s or manifest.settings.scorer_timeout_s
    with open_scorer(manifest.scorer, timeout_s) as (opened, _):
        return evaluate_folder(folder, manifest, _scorers(opened, noise_command, video_command, timeout_s), on_progress)


def _scorers(quality: Scorer, noise: str | None, video: str | None, timeout_s: float) -> Scorers:
    return Scorers(quality, noise_scorer(noise, timeout_s), video_scorer(video, timeout_s))


async def _far_end(settings: Settings, stack: contextlib.AsyncExitStack) -> FarEnd:
    if settings.far_bench and not settings.far_device:
        raise InputError("--far-bench needs --far-device.")
    lab = await stack.enter_async_context(Lab.open(settings.far_bench))
    if device := get_device(settings.far_device, lab) if settings.far_device else None:
        await device.open()
    return FarEnd(lab, settings.far_device, device, get_codec(settings.far_codec) if settings.far_codec else None)


def _manifest(settings: Settings, speech: Speech, scorer: str, jobs: list[Job], lab: Lab, far_lab: Lab) -> Manifest:
    return Manifest(
        has_advice=True,
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        settings=settings,
        speech=SpeechRecord(
            description=speech.description,
            files=list(speech.files),
            digests=[sentence.digest for sentence in speech.sentences],
            is_p501=speech.is_p501,
        ),
        scorer=scorer,
        versions={"python": platform.python_version(), "system": platform.platform()}
        | {package: importlib.metadata.version(package) for package in _PACKAGES},
        cells=[job.cell for job in jobs if not job.row.is_fallback],
        given=sorted(settings.model_fields_set),
        bench=lab.file.record(),
        far_bench=far_lab.file.record(),
        answers=read_answers(settings.answers) if settings.answers else {},
    )
