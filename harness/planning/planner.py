"""From the settings to the cells of a run, with all the input checked before the first call."""

import hashlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from ...netem.kernel.settings import STATISTICAL
from ...profiles import Profile
from ...profiles.profile import NO_IMPAIRMENT
from ...rtp.codecs import Codec
from ...scenarios.actions import BenchState
from ...scenarios.bench import CODEC_CHANGE, SENDING
from ...scenarios.plan import PlannedTest
from ...scenarios.procedure import Equipment, Setup
from ...scenarios.procedures import PROCEDURES
from ..call.pair.bench import Connection
from ..call.pair.drivers import Side
from ..config.settings import Settings
from ..devices.base import Device
from ..errors import CodecRefused, InputError
from ..files import file_name
from ..inputs.speech.sentences import Speech
from ..inputs.video_library import VideoLibrary
from ..lab.lab import Lab
from .bench_states import States, check_actions
from .catalogue import select_tests
from .cell import Cell
from .codec_rows import Row, is_stand_in, rows_of, why_unfit
from .limits import check_given_limits, check_limits, condition_names
from .matrix import MOST_CELLS, swept_tests
from .pairings import FarEnd, pairings
from .setups import Setups

PLAYER = "built-in player"


@dataclass(frozen=True)
class Job:
    cell: Cell
    device: Device
    codec: Codec
    row: Row
    setup: Callable[[], Setup] | None
    """None for a cell that is skipped."""
    lacks_codec: bool = False
    connection: Connection | None = None
    stream: tuple[VideoLibrary, Profile] | None = None
    lab: Lab | None = None
    """The one that `device` is on."""
    state: BenchState = field(default_factory=BenchState)
    """Applied before its first call."""
    far_state: BenchState = field(default_factory=BenchState)
    """That of the other terminal's bench, between two."""

    @property
    def is_virtual(self) -> bool:
        return bool(self.stream) or (self.connection or self.device).is_virtual


def prepare_jobs(settings: Settings, speech: Speech, devices: Mapping[str, Device], lab: Lab, far: FarEnd) -> list[Job]:
    """A test's fallback rows follow its others, and are for the run to drop if they are not needed."""
    tests = [(each, folder) for test, folder in select_tests(settings.tests) for each in swept_tests(test, settings)]
    _check_options(settings, [test for test, _ in tests])
    _check_limits(settings, [test for test, _ in tests])
    states = States()
    by_default = "codec" not in settings.model_fields_set
    planned = [(test, folder, row) for test, folder in tests for row in rows_of(test, settings.codec, by_default)]
    if not any(test.codecs for test, _ in tests):
        order = {row: place for place, row in enumerate(dict.fromkeys(row for _, _, row in planned))}
        planned.sort(key=lambda entry: order[entry[2]])
    setups, jobs = Setups(settings, speech, lab.file), list[Job]()
    library = VideoLibrary(settings.video, settings.video_codec or "h264")
    seeds, streamed = settings.all_seeds, set[tuple[str, int]]()
    if len(planned) * len(seeds) * len(devices) > MOST_CELLS:
        raise InputError(f"The matrix has more than {MOST_CELLS} cells.")
    for (test, plan_folder, row), seed in itertools.product(planned, seeds):
        # A setup is made again when it is needed: a thousand would not fit into memory.
        setup_for = partial(setups.make, test, plan_folder, seed=seed)
        setup, made = partial(setup_for, row), list[Job]()
        if PROCEDURES[test.procedure].is_video:
            if (test.id, seed) not in streamed:
                made += _video_jobs(test, row, next(iter(devices.values())), setup, library)
            streamed.add((test.id, seed))
        elif test.pair:
            for spec, device in devices.items():
                made += _pair_jobs(test, row, spec, Side("A", device, row.codec, lab), far, setup_for)
        else:
            made += [_job(test, row, spec, device, setup, lab) for spec, device in devices.items()]
            if test.each_terminal and far.spec and far.device:
                alone = replace(row, codec=far.codec or row.codec)
                made.append(_job(test, alone, far.spec, far.device, partial(setup_for, alone), far.lab))
                made[-1].cell.path = "B alone"
        checked = next((job.setup for job in made if job.setup and seed == seeds[0] and not row.is_fallback), None)
        digest = _digest(checked().profiles) if checked else ""
        for job in made:
            cell = job.cell
            cell.folder = file_name(f"{len(jobs) + 1:02}-{test.id}-{cell.device.partition(':')[0]}-{job.codec.name}")
            cell.notes += [STATISTICAL] * (settings.stage == "netem")
            cell.seed, cell.profiles_digest = seed, digest
            jobs.append(_with_state(job, states))
    return jobs


def _with_state(job: Job, states: States) -> Job:
    """A cell that makes no calls leaves the bench alone, but its actions are checked all the same."""
    cell, test = job.cell, job.cell.test
    if not (job.setup and job.lab):
        check_actions(test.id, test.actions, job.device, job.lab)
        return job
    state, cell.settings = states.next(test.id, test.actions, job.device, job.lab)
    if not (job.connection and test.pair):
        return replace(job, state=state)
    other = job.connection.other
    far_state, far_words = states.next(test.id, test.pair.actions, other.device, other.lab)
    cell.settings |= {f"other terminal's {name}": words for name, words in far_words.items()}
    return replace(job, state=state, far_state=far_state)


def _check_limits(settings: Settings, tests: Sequence[PlannedTest]) -> None:
    check_given_limits(settings.limit, tests)
    for test in tests:
        # A profile's name is checked once it has been read, and the answers name a questionnaire's conditions.
        is_open = test.takes_profiles or test.procedure == "questionnaire"
        check_limits(test, None if is_open else condition_names(test))


def _digest(profiles: Sequence[Profile]) -> str:
    digest = hashlib.sha256()
    for profile in profiles:
        digest.update(profile.delays_ms.tobytes() + profile.duplicate_delays_ms.tobytes())
    return digest.hexdigest()[:16]


def _check_options(settings: Settings, tests: Sequence[PlannedTest]) -> None:
    if settings.profile and not any(test.takes_profiles for test in tests):
        raise InputError(f"{tests[0].id} runs with no impairment, so it takes no --profile.")
    has_pair, has_video = any(test.pair for test in tests), any(PROCEDURES[test.procedure].is_video for test in tests)
    uses = dict.fromkeys(
        ("far_device", "far_bench", "far_codec"), has_pair or any(test.each_terminal for test in tests)
    )
    uses |= dict.fromkeys(("video", "video_codec", "video_scorer"), has_video)
    uses["answers"] = any(test.procedure == "questionnaire" for test in tests)
    for name in (name for name, is_used in uses.items() if getattr(settings, name) and not is_used):
        plan = "p1100:C" if name == "answers" else "a test of ts103189"
        raise InputError(f"None of these tests takes --{name.replace('_', '-')}. Add {plan}.")
    if settings.stage != "builtin" and (has_pair or has_video):
        raise InputError("Calls between two terminals, and video, take no --stage.")


def _job(test: PlannedTest, row: Row, spec: str, device: Device, setup: Callable[[], Setup], lab: Lab) -> Job:
    device = device.for_test(test.preset or next(iter(test.terminals), None))
    agreed, unfit, is_refused = row.codecs, why_unfit(row, test), False
    try:
        agreed = agreed if unfit else [device.negotiate(codec) for codec in agreed]
    except CodecRefused as error:
        if not row.is_planned:
            raise
        unfit, is_refused = str(error).removesuffix("."), True
    equipment = Equipment(device.points, device.controls.union(lab.file.actions), device.interface)
    lacking = _why_unable(test, row, equipment)
    cell = _cell(test, spec, agreed[0], equipment, lacking or unfit)
    cell.next_codec, cell.notes = agreed[1].spec if row.next_codec else None, list(device.notes)
    cell.caveats = [f"{agreed[0].spec} stands in for the standard's codec"] * is_stand_in(row, test)
    cell.is_refused = is_refused and not lacking
    return Job(cell, device, agreed[0], row, setup if _is_able(cell) else None, bool(unfit) and not lacking, lab=lab)


def _pair_jobs(
    test: PlannedTest, row: Row, spec: str, near: Side, far: FarEnd, setup_for: Callable[[Row], Setup]
) -> Iterator[Job]:
    """One for each network and each subject. A terminal that is not of the test's kind gives way to one that is."""
    cells, unfit = [], why_unfit(row, test) or (why_unfit(Row(far.codec), test) if far.codec else None)
    for pairing in pairings(test, spec, near, far):
        link, subject = pairing.connection, pairing.connection.subject
        equipment = Equipment(
            link.points, subject.device.controls.union(subject.lab.file.actions), subject.device.interface
        )
        cell = _cell(
            test, pairing.device, link.codec, equipment, _why_unable(test, row, equipment) or pairing.unfit or unfit
        )
        cell.path, cell.codec_label, cell.connection = pairing.path, pairing.codec, pairing.description
        cell.notes, cell.caveats = [*subject.device.notes, *link.other.device.notes], link.caveats
        cells.append((cell, link))
    able, setup = [entry for entry in cells if _is_able(entry[0])], partial(setup_for, Row(cells[0][1].codec))
    if not able:
        yield Job(cells[0][0], near.device, row.codec, row, None)
    for profile in [NO_IMPAIRMENT, *setup().profiles] if able else []:
        for cell, link in able:
            cell, subject = cell.model_copy(update={"network": profile.name, "notes": cell.notes[:]}), link.subject
            yield Job(
                cell, subject.device, link.codec, row, setup, connection=replace(link, profile=profile), lab=subject.lab
            )


def _video_jobs(
    test: PlannedTest, row: Row, device: Device, setup: Callable[[], Setup], library: VideoLibrary
) -> Iterator[Job]:
    """The device takes no part."""
    for profile in (NO_IMPAIRMENT, *setup().profiles):
        cell = _cell(test, PLAYER, row.codec, Equipment(frozenset(), frozenset(), Device.interface), None)
        cell.network, cell.codec_label = profile.name, library.codec
        yield Job(cell, device, row.codec, row, setup, stream=(library, profile))


def _cell(test: PlannedTest, device: str, codec: Codec, equipment: Equipment, skipped: str | None) -> Cell:
    return Cell(
        folder="unnamed",
        test=test,
        device=device,
        codec=codec.spec,
        points=sorted(equipment.points),
        notes=[],
        interface=equipment.interface,
        skipped=skipped,
    )


def _is_able(cell: Cell) -> bool:
    return not cell.skipped and not PROCEDURES[cell.test.procedure].why_skipped(frozenset(cell.points))


def _why_unable(test: PlannedTest, row: Row, equipment: Equipment) -> str | None:
    procedure, terminal = PROCEDURES[test.procedure], equipment.interface.terminal_kind
    if reason := procedure.why_skipped(equipment.points):
        return reason
    unfit = procedure.why_unfit(equipment, test.parameters)
    if unfit and not equipment.points >= SENDING:  # then no other kind of terminal would mend it
        return unfit
    if terminal not in (test.terminals or [terminal]):
        return (
            f"the test is for {' or '.join(test.terminals)} terminals, and this one is of the kind {terminal}: "
            "choose the clause for that kind, or name the kind with terminal under [audio] in the bench file"
        )
    if row.next_codec and not row.next_codec.is_mode_of(row.codec) and CODEC_CHANGE not in equipment.controls:
        return "the device cannot change codec during a call"
    if absent := [action for action in test.needs if action not in equipment.controls]:
        return f"the bench has no action {' or '.join(absent)}: add [actions.{absent[0]}] to the bench file"
    return unfit
