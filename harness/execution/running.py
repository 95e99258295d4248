"""A whole run: checks all the input, makes the calls, and has the run folder evaluated."""

import contextlib
import importlib.metadata
import platform
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path

from ...rtp import CodecError
from ..config.settings import Judging, Scoring, Settings
from ..devices.site import BenchFacts, Site
from ..errors import InputError, RigError
from ..inputs.questionnaire import read_answers
from ..inputs.speech.sentences import SentenceSet
from ..lab.mqtt.feed import RunFeed
from ..planning.cell import PlannedCell
from ..planning.limits import check_given_limits
from ..planning.matrix import Coordinates, written_out
from ..planning.options import Given
from ..planning.planner import plan_cells, stations_of
from ..planning.setups import Setups
from ..planning.survey import Survey
from ..progress import OnProgress, quietly
from ..runs.exported import RecordingFacts, remember_facts
from ..runs.folder import RunFolder
from ..runs.manifest import Manifest, SpeechRecord
from ..runs.reservation import Destination, places_traces, refuse_replacing, reserved, stored_settings
from ..runs.result import RunResult
from ..runs.stored_limits import with_limits_of
from .cluster import Cluster
from .evaluation import Collected, Evaluator, evaluate_folder
from .export.intake import take_recordings
from .scheduling import Scheduler
from .scorers import open_scorers
from .workers import Workers

_PACKAGES = ("voipbench", "av", "numpy", "scipy", "soundfile", "soxr")


class RunStopped(InputError):
    """The device or the stage failed during a run.

    Attributes:
        result: The results of the calls that had finished, which are in the run folder too.
    """

    def __init__(self, result: RunResult) -> None:
        super().__init__(result.error)
        self.result = result

    def __reduce__(self) -> tuple[type, tuple[RunResult]]:
        return RunStopped, (self.result,)


async def run_settings(
    settings: Settings,
    destination: Destination,
    given: Given | None = None,
    on_progress: OnProgress = quietly,
    on_folder: Callable[[Path], None] = lambda folder: None,
) -> RunResult:
    """`given` is None for the command, which has no objects and shares no module with the user."""
    settings, swept = stored_settings(settings, destination) or written_out(settings)
    is_in_program = given is not None
    given = given.with_imported(settings.all_devices) if given else Given()
    async with contextlib.AsyncExitStack() as stack:
        site = await stack.enter_async_context(Site(given.classes, is_home=True))
        workers = stack.enter_context(Workers(settings.jobs, site, is_in_program))
        cluster = None
        if settings.scheduler:
            cluster = stack.enter_context(Cluster(settings.scheduler, settings, site, bool(settings.video)))
        survey = Survey(cluster.ask if cluster else lambda question, *arguments: question(site, *arguments))
        (near, *_), far = stations_of(settings)
        benches = [await survey.bench(station) for station in (near, far) if station]
        scorers = stack.enter_context(open_scorers(settings))
        on_progress("preparing the speech and profiles", 0)
        setups = Setups(settings, benches[0], given.profiles, places_traces(destination))
        cells = await plan_cells(settings, survey, setups)
        broker = await (await site.lab(near)).broker() if "mqtt" in benches[0].record else None
        manifest = manifest_of(settings, swept, setups.speech, scorers.spec, cells, benches)
        folder, manifest = stack.enter_context(reserved(destination, manifest))
        on_folder(folder.path)

        feed = RunFeed(broker, folder.path, on_progress)
        evaluator = Evaluator.of(folder, manifest, scorers)
        scheduler = Scheduler(manifest, setups, evaluator, site, workers, cluster, feed.progress)
        failure: Exception | None = None
        try:
            await scheduler.measure(cells)
        except (InputError, RigError, CodecError) as error:
            failure = error
        manifest = scheduler.manifest.model_copy(update={"error": str(failure) if failure else None})
        folder.write_manifest(manifest)
        result = evaluate_folder(folder, manifest, scorers, workers, scheduler.collected, on_progress)
        if broker:
            await feed.result(result.to_json())
    if isinstance(failure, InputError | CodecError):
        raise RunStopped(result) from failure
    return result


def manifest_of(
    settings: Settings,
    swept: Coordinates,
    speech: SentenceSet,
    scorer: str,
    cells: Sequence[PlannedCell],
    benches: Sequence[BenchFacts],
) -> Manifest:
    return Manifest(
        has_advice=True,
        places_traces=True,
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
        cells=[planned.cell for planned in cells if not planned.row.is_fallback],
        given=sorted(settings.model_fields_set),
        bench=benches[0].record,
        far_bench=benches[1].record if settings.far_device else {},
        swept=swept,
        answers=read_answers(settings.answers) if settings.answers else {},
    )


def evaluate_again(
    path: Path,
    scoring: Scoring,
    judging: Judging,
    plan: Path | None = None,
    on_progress: OnProgress = quietly,
    facts: RecordingFacts | None = None,
) -> RunResult:
    """Evaluates a stored run. What was set in `scoring` and `judging`, and a plan's limits, replace the run's own.

    An export's recordings are taken in first. What was set in `facts` holds for them from now on.
    """
    folder = RunFolder(path)
    manifest = folder.read_manifest()
    if facts and facts.model_fields_set and manifest.exported is None:
        flag = min(facts.model_fields_set).replace("_", "-")
        raise InputError(f"--{flag} is for the recordings of `voipbench export`, and {path} is a run.")
    refuse_replacing(path, [plan, judging.answers])
    scoring_changes = scoring.model_dump(exclude_unset=True)
    stored = Scoring.of(manifest.settings).model_copy(update={"scorer": manifest.scorer})
    for name in stored.commands:
        if name not in scoring_changes:  # a run folder may come from anyone
            flag = f"--{name.replace('_', '-')}"
            raise InputError(f"{path} was scored by a command, which is only run if you give it again with {flag}.")
    if judging.answers:
        if not any(cell.procedure.takes_answers for cell in manifest.cells):
            raise InputError(f"{path} has no questionnaire among its tests.")
        manifest = manifest.model_copy(update={"answers": read_answers(judging.answers)})
        folder.write_manifest(manifest)
    if plan:
        manifest = with_limits_of(plan, manifest, path)
    check_given_limits(judging.limit, [cell.test for cell in manifest.cells])
    scoring = stored.model_copy(update=scoring_changes)
    changes = {
        "anonymous": judging.anonymous or manifest.settings.anonymous,
        "noise_scorer": scoring.noise_scorer,
        "video_scorer": scoring.video_scorer,
        "limit": judging.limit or manifest.settings.limit,
    }
    settings = manifest.settings.model_copy(update=changes)
    manifest = manifest.model_copy(update={"settings": settings, "scorer": scoring.scorer})
    with open_scorers(scoring) as scorers, Workers(settings.jobs) as workers:
        received = None
        if manifest.exported is not None:
            remember_facts(path, facts or RecordingFacts())
            received = take_recordings(folder, manifest, on_progress)
        return evaluate_folder(folder, manifest, scorers, workers, Collected(), on_progress, received)
