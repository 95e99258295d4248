"""From the settings to the cells of a run, with all the input checked before the first call."""

import hashlib
import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...netem.kernel.settings import STATISTICAL
from ...profiles import Profile
from ...profiles.profile import REFERENCE
from ...rtp import get_codec
from ...scenarios.bench import CODEC_CHANGE, NETWORK, SENDING, Point
from ...scenarios.plan import Pair, PlannedTest
from ...scenarios.procedure import Equipment, lacking
from ...scenarios.procedures import PROCEDURES
from ..config.settings import Settings, Subjects
from ..devices.site import Station
from ..errors import CodecRefused, InputError
from ..files import file_name
from .bench_states import BenchStates
from .catalogue import select_tests
from .cell import Cell, PlannedCell, PlannedEnd
from .codec_rows import CodecRow, is_stand_in, rows_of, why_unfit
from .limits import check_given_limits, check_limits, condition_names
from .load_limits import check_load
from .matrix import swept_tests
from .matrix_size import MOST_CELLS
from .pairings import pairings, preset_for
from .setups import Setups
from .survey import Survey

PLAYER = "built-in player"
_UNNAMED = "unnamed"


def stations_of(subjects: Subjects) -> tuple[list[Station], Station | None]:
    """The station of each `--device`, and that of `--far-device`."""
    if subjects.far_bench and not subjects.far_device:
        raise InputError("--far-bench needs --far-device.")
    near = [Station("A", subjects.bench, device) for device in dict.fromkeys(subjects.device)]
    return near, Station("B", subjects.far_bench, subjects.far_device) if subjects.far_device else None


async def plan_cells(settings: Settings, survey: Survey, setups: Setups) -> list[PlannedCell]:
    """A test's fallback rows follow its others, and are for the run to drop if they are not needed."""
    planner = _Planner(settings, survey, setups)
    await planner.open_devices()
    rows = _rows(settings)
    seeds = settings.all_seeds
    if len(rows) * len(seeds) * len(planner.stations) > MOST_CELLS:
        raise InputError(f"The matrix has more than {MOST_CELLS} cells.")
    states = BenchStates()
    cells: list[PlannedCell] = []
    for (test, plan_folder, row), seed in itertools.product(rows, seeds):
        made = await planner.cells(test, plan_folder, row, seed)
        first = next((planned for planned in made if not planned.cell.why_skipped), None)
        digest = ""
        if first and seed == seeds[0] and not row.is_fallback:
            # This also reads the profiles and sounds, and so finds their faults now.
            digest = _digest(setups.make(test, plan_folder, first.row, seed).profiles)
        for planned in made:
            cell = planned.cell
            codec = planned.row.codec if cell.why_skipped else planned.codec
            folder = file_name(f"{len(cells) + 1:02}-{test.id}-{cell.device.partition(':')[0]}-{codec.name}")
            notes = (*cell.notes, STATISTICAL) if settings.stage == "netem" else cell.notes
            cell = cell.model_copy(update={"folder": folder, "notes": notes, "seed": seed, "profiles_digest": digest})
            cells.append(states.applied_to(replace(planned, cell=cell)))
    check_load(settings, [planned.cell for planned in cells])
    return cells


def _rows(settings: Settings) -> list[tuple[PlannedTest, Path, CodecRow]]:
    """Each test with its plan's folder, once for each of its codecs."""
    selected = select_tests(settings.tests)
    tests = [(each, folder) for test, folder in selected for each in swept_tests(test, settings.sweep)]
    _check_options(settings, [test for test, _ in tests])
    by_default = "codec" not in settings.model_fields_set
    rows = [(test, folder, row) for test, folder in tests for row in rows_of(test, settings.codec, by_default)]
    if not any(test.codecs for test, _ in tests):  # then all tests run with one codec before any with the next
        order = {row: place for place, row in enumerate(dict.fromkeys(row for _, _, row in rows))}
        rows.sort(key=lambda entry: order[entry[2]])
    return rows


def _check_options(settings: Settings, tests: Sequence[PlannedTest]) -> None:
    """Refuses an option that none of the tests takes, and a limit that could never be judged."""
    if settings.profile and not any(test.takes_profiles for test in tests):
        raise InputError(f"{tests[0].id} runs with no impairment, so it takes no --profile.")
    has_video = any(PROCEDURES[test.procedure].is_video for test in tests)
    has_far_end = any(test.pair or test.each_terminal for test in tests)
    is_taken = dict.fromkeys(("far_device", "far_bench", "far_codec"), has_far_end)
    is_taken |= dict.fromkeys(("video", "video_codec", "video_scorer"), has_video)
    is_taken["answers"] = any(PROCEDURES[test.procedure].takes_answers for test in tests)
    for name in is_taken:
        if getattr(settings, name) and not is_taken[name]:
            plan = "p1100:C" if name == "answers" else "a test of ts103189"
            raise InputError(f"None of these tests takes --{name.replace('_', '-')}. Add {plan}.")
    if settings.outside_stage and has_video:
        raise InputError("Video runs in virtual time, and takes no --stage.")
    check_given_limits(settings.limit, tests)
    for test in tests:
        # A profile's name is checked once it has been read, and the answers name a questionnaire's conditions.
        is_open = test.takes_profiles or PROCEDURES[test.procedure].takes_answers
        check_limits(test, None if is_open else condition_names(test))


def _digest(profiles: Sequence[Profile]) -> str:
    digest = hashlib.sha256()
    for profile in profiles:
        digest.update(profile.delays_ms.tobytes() + profile.duplicate_delays_ms.tobytes())
        if profile.floor_ms is not None:
            digest.update(repr(profile.compensation_ms).encode())
    return digest.hexdigest()[:16]


class _Planner:
    """Makes the cells of one test, codec and seed, which have no number yet."""

    def __init__(self, subjects: Subjects, survey: Survey, setups: Setups) -> None:
        self.stations, self._far = stations_of(subjects)
        self._far_codec = get_codec(subjects.far_codec) if subjects.far_codec else None
        self._survey = survey
        self._setups = setups
        self._streamed: set[tuple[str, int]] = set()

    async def open_devices(self) -> None:
        """A device that cannot start is refused, even if no test would use it."""
        for station in filter(None, (*self.stations, self._far)):
            await self._survey.end(station, None, get_codec("pcmu"))

    async def cells(self, test: PlannedTest, plan_folder: Path, row: CodecRow, seed: int) -> list[PlannedCell]:
        if PROCEDURES[test.procedure].is_video:
            return self._of_video(test, plan_folder, row, seed)
        cells = []
        for station in self.stations:
            if test.pair:
                cells += await self._of_pair(test, test.pair, plan_folder, row, seed, station)
            else:
                cells.append(await self._of_one(test, plan_folder, row, station))
        if test.each_terminal and self._far and not test.pair:
            far_row = replace(row, codec=self._far_codec or row.codec)
            cells.append(await self._of_one(test, plan_folder, far_row, self._far, path="B alone"))
        return cells

    async def _of_one(
        self, test: PlannedTest, plan_folder: Path, row: CodecRow, station: Station, path: str = ""
    ) -> PlannedCell:
        agreed = row.codecs
        unfit = why_unfit(row, test)
        refusal = None
        try:
            agreed = agreed if unfit else [await self._survey.negotiate(station, codec) for codec in agreed]
        except CodecRefused as error:
            unfit = str(error).removesuffix(".")
            refusal = error
        end = await self._survey.end(station, preset_for(test), agreed[0])
        unable = _why_unable(test, row, end, end.device.points)
        if refusal and not (row.is_planned or unable):  # the user's own choice, for a test that would run
            raise refusal
        cell = Cell(
            folder=_UNNAMED,
            test=test,
            device=station.device,
            codec=agreed[0].spec,
            next_codec=agreed[1].spec if row.next_codec else None,
            points=tuple(sorted(end.device.points)),
            notes=end.device.notes,
            device_digest=end.device.digest,
            caveats=(f"{agreed[0].spec} stands in for the standard's codec",) if is_stand_in(row, test) else (),
            interface=end.device.interface,
            skipped=unable or unfit,
            hears_returned_rtp=end.device.points == NETWORK and not unable,
            is_refused=bool(refusal) and not unable,
            path=path,
        )
        return PlannedCell(cell, (end,), row, plan_folder, lacks_codec=bool(unfit) and not unable)

    async def _of_pair(
        self, test: PlannedTest, pair: Pair, plan_folder: Path, row: CodecRow, seed: int, station: Station
    ) -> list[PlannedCell]:
        """One for each network and each subject. A terminal that is not of the test's kind gives way to one that is."""
        unfit = why_unfit(row, test) or (why_unfit(CodecRow(self._far_codec), test) if self._far_codec else None)
        codecs = row.codec, self._far_codec or row.codec
        found = await pairings(test, pair, self._survey, (station, self._far), codecs)
        cells = []
        for pairing in found:
            subject = pairing.subject
            unable = _why_unable(test, row, subject, pairing.points)
            cell = Cell(
                folder=_UNNAMED,
                test=test,
                device=" + ".join(end.station.device for end in pairing.a_and_b),
                codec=pairing.codec.spec,
                points=tuple(sorted(pairing.points)),
                notes=subject.device.notes + pairing.other.device.notes,
                caveats=pairing.caveats,
                interface=subject.device.interface,
                skipped=unable or pairing.why_unfit(pair, bool(self._far)) or unfit,
                path=pairing.path(test, pair),
                codec_label=" + ".join(dict.fromkeys(end.codec.spec for end in pairing.a_and_b)),
                connection=pairing.description,
            )
            cells.append(PlannedCell(cell, (subject, pairing.other), row, plan_folder))
        wider = replace(row, codec=found[0].codec, next_codec=None)
        able = [replace(planned, row=wider) for planned in cells if not planned.cell.why_skipped]
        return self._for_each_network(able, seed) if able else cells[:1]

    def _of_video(self, test: PlannedTest, plan_folder: Path, row: CodecRow, seed: int) -> list[PlannedCell]:
        """The devices and the speech codecs take no part, so each test is streamed once for each seed."""
        if (test.id, seed) in self._streamed:
            return []
        self._streamed.add((test.id, seed))
        label = self._setups.videos.codec
        cell = Cell(
            folder=_UNNAMED, test=test, device=PLAYER, codec=row.codec.spec, points=(), notes=(), codec_label=label
        )
        return self._for_each_network([PlannedCell(cell, (), row, plan_folder)], seed)

    def _for_each_network(self, cells: Sequence[PlannedCell], seed: int) -> list[PlannedCell]:
        first = cells[0]
        profiles = self._setups.make(first.cell.test, first.plan_folder, first.row, seed).profiles
        return [
            replace(planned, cell=planned.cell.model_copy(update={"network": name}))
            for name in (REFERENCE, *(profile.name for profile in profiles))
            for planned in cells
        ]


def _why_unable(test: PlannedTest, row: CodecRow, end: PlannedEnd, points: frozenset[Point]) -> str | None:
    """What the device or its bench lacks for the test, with the remedy."""
    procedure = PROCEDURES[test.procedure]
    # A test for a kind of terminal is never run on the RTP that a server sends back.
    if reason := lacking(points, *procedure.needs_one_of) if test.terminals else procedure.why_skipped(points):
        return reason
    unfit = procedure.why_unfit(Equipment(points, end.controls, end.device.interface), test.parameters)
    if unfit and not points >= SENDING:  # then no other kind of terminal would mend it
        return unfit
    terminal = end.device.interface.terminal_kind
    if test.terminals and terminal not in test.terminals:
        return (
            f"the test is for {' or '.join(test.terminals)} terminals, and this one is of the kind {terminal}: "
            "choose the clause for that kind, or name the kind with terminal under [audio] in the bench file"
        )
    if row.next_codec and not row.next_codec.is_mode_of(row.codec) and CODEC_CHANGE not in end.controls:
        return "the device cannot change codec during a call"
    if absent := [action for action in test.needs if action not in end.controls]:
        return f"the bench has no action {' or '.join(absent)}: add [actions.{absent[0]}] to the bench file"
    return unfit
