"""`voipbench export`: a run whose calls go to no device, and are written as files for a person to play."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ....analysis.signal import excerpt
from ....netem.pacer import Arrivals
from ....profiles import Profile, write_profile
from ....rtp.client import Terms
from ....rtp.codecs import FRAME_S, Codec, get_codec
from ....rtp.offer_answer import formats_for, media_lines
from ....rtp.packet import is_rtcp
from ....rtp.sdp import Format
from ....scenarios.bench import Call, Interface, Point, Recording
from ....scenarios.elsewhere.locating import first_arrival_s
from ...call.ends import PartyLog
from ...config.equipment import unless_stated
from ...config.settings import Settings
from ...devices.base import Device
from ...devices.packet_files import write_arrivals_pcap, write_arrivals_rtpdump
from ...devices.site import Site, Station
from ...devices.virtual_receiver import Listener
from ...errors import InputError
from ...files import file_name, replace_text, replacing
from ...inputs.audio_files import write_audio
from ...lab.audio.port import DeviceOutput, Track
from ...lab.lab import Lab
from ...planning.cell import Cell, PlannedCell
from ...planning.matrix import written_out
from ...planning.planner import plan_cells, stations_of
from ...planning.setups import Setups
from ...planning.survey import Survey
from ...progress import OnProgress, quietly
from ...runs import exported
from ...runs.folder import RunFolder
from ...runs.reservation import Destination, reserved
from ..evaluation import Evaluator
from ..running import manifest_of
from ..scheduling import Scheduler
from ..scorers import open_scorers
from ..workers import Workers
from .instructions import ExportedCall, instructions

_PROCEDURES = ("jitter", "call-delay", "minimum-performance")
"""Those whose calls all begin with the CSS, by which a recording is found, and that need no calibrated level."""
_NOT_HERE = "it needs a device that sends, bench actions or calibrated levels"
_WHY_NOT = {
    "send-file": "its call has no signal by which a recording could be checked",
    "video": "voipbench plays the video itself",
    "skew": "it would measure the device's clock against the recorder's. For that, use `voipbench analyze skew`",
}


@dataclass(frozen=True)
class Export:
    """What was written. `skipped` has a line for each test that has no calls, with the reason."""

    calls: list[ExportedCall]
    skipped: list[str]


class _Nobody(Listener):
    """Takes the place of the device that is elsewhere. Its silence is never stored."""

    interface = unless_stated(Interface(output_db=None))

    def listen(self, codec: Codec, arrivals: Arrivals, end_s: float) -> DeviceOutput:
        return DeviceOutput(Track(np.zeros(1, np.float32), codec.sample_rate))


class _Elsewhere(Site):
    """Here a device's text is only its name, and a bench file only describes: none of its actions is carried out."""

    async def lab(self, station: Station) -> Lab:
        lab = await super().lab(station)
        lab.file = lab.file.model_copy(update={"actions": {}})
        return lab

    async def device(self, station: Station) -> Device:
        return _Nobody(station.device, await self.lab(station))


@dataclass(frozen=True)
class _ExportFolder(RunFolder):
    """Stores each call with no recording, and writes its files for a person beside it."""

    labels: dict[str, str] = field(default_factory=dict)
    """By each cell's folder: what tells the names of its calls from those of the other cells."""
    calls: list[ExportedCall] = field(default_factory=list)
    names: dict[str, dict[str, str]] = field(default_factory=dict)
    """What becomes `Manifest.exported`."""

    def keep(self, cell: Cell, number: int, recording: Recording, logs: Sequence[PartyLog]) -> Recording:
        call, codec = recording.call, get_codec(cell.codec)
        name = f"{len(self.calls) + 1:03}-{self.labels[cell.folder]}{file_name(call.name).strip('_')}"
        paths = {suffix: self.path / f"{name}{suffix}" for suffix in exported.GIVEN_OUT}
        exported.refuse_taken(paths.values())
        self.names.setdefault(cell.folder, {})[call.name] = name

        signal = excerpt(recording.audio[Point.NETWORK_IN], 0, round(call.duration_s * codec.sample_rate))
        write_audio(paths[exported.SIGNAL], signal, codec.sample_rate)
        write_profile(_from_the_first_frame(call), paths[exported.PROFILE])
        datagrams = logs[0].link.datagrams
        arrivals = [(time_s, data) for time_s, to_device, data in datagrams if to_device and not is_rtcp(data)]
        for suffix, write in ((exported.PCAP, write_arrivals_pcap), (exported.RTPDUMP, write_arrivals_rtpdump)):
            with replacing(paths[suffix]) as partial:
                write(partial, arrivals)
        packet_ms = codec.packet_ms * call.packet_frames
        replace_text(paths[exported.SDP], _description(codec, packet_ms))
        first_s = first_arrival_s(recording)
        labels = name, cell.test.id, call.profile.name, cell.codec, cell.seed or 0
        times = packet_ms, round(1000 * first_s, 3), round(call.duration_s - first_s, 3)
        self.calls.append(ExportedCall(*labels, codec.payload_type, *times))
        audio = dict(recording.audio)
        del audio[Point.DEVICE_OUT]
        return super().keep(cell, number, replace(recording, audio=audio), logs)


def _from_the_first_frame(call: Call) -> Profile:
    """The call's profile with a line for each of its frames, so that a rig need not wait before it starts it."""
    lead, profile = round(call.profile_start_s / FRAME_S), call.profile
    rest = round(call.duration_s / FRAME_S) - lead
    delays_ms = np.append(np.full(lead, profile.compensation_ms), np.resize(profile.delays_ms, rest))
    return Profile(
        profile.name, delays_ms, np.append(np.full(lead, -1.0), np.resize(profile.duplicate_delays_ms, rest))
    )


def _description(codec: Codec, packet_ms: int) -> str:
    """The SDP of the receiver that the packet files are addressed to."""
    head = ["v=0", "o=- 0 0 IN IP4 127.0.0.1", "s=voipbench", "c=IN IP4 127.0.0.1", "t=0 0"]
    used = {codec.payload_type: formats_for([codec])[codec.payload_type]}
    if red := Terms.usual(codec).redundancy:
        blocks = "/".join([str(codec.payload_type)] * (1 + codec.redundancy))
        used = {red.send_type: Format("RED", codec.clock_rate, codec.sdp_channels, blocks, "red"), **used}
    return "\n".join([*head, *media_lines(40002, "RTP/AVP", used), f"a=ptime:{packet_ms}", ""])


def _unless_unfit(planned: PlannedCell) -> PlannedCell:
    """The cell, skipped if a recording from elsewhere cannot serve it."""
    test = planned.cell.test
    if test.procedure in _PROCEDURES and not test.pair and (planned.lacks_codec or not planned.cell.why_skipped):
        return planned
    reason = _WHY_NOT.get(test.procedure, _NOT_HERE)
    return replace(planned, cell=planned.cell.model_copy(update={"skipped": reason}), lacks_codec=False)


def _labels(cells: Sequence[Cell]) -> dict[str, str]:
    """For each cell's folder, the words for those of its test, codec and seed that not all cells share."""
    words = {cell.folder: (cell.test.id, cell.codec.partition(",")[0], f"seed{cell.seed}") for cell in cells}
    varying = [place for place, column in enumerate(zip(*words.values(), strict=True)) if len(set(column)) > 1]
    return {folder: "".join(f"{file_name(own[place])[:30]}-" for place in varying) for folder, own in words.items()}


async def export_settings(settings: Settings, destination: Destination, on_progress: OnProgress = quietly) -> Export:
    """The settings' device is the name under which the results will be shown."""
    if any(sweep.strip().startswith("device.") for sweep in settings.sweep):
        raise InputError("--sweep: the device is elsewhere, and has no parameters here. Export once for each setting.")
    name = settings.device
    settings, swept = written_out(settings)
    if settings.device != name:
        raise InputError("The plan sweeps the device, which is elsewhere. Export once for each of its settings.")
    async with _Elsewhere({}, is_home=True) as site:
        workers = site.enter_context(Workers(1, site))
        scorers = site.enter_context(open_scorers(settings))
        survey = Survey(lambda question, *arguments: question(site, *arguments))
        bench = await survey.bench(stations_of(settings)[0][0])
        on_progress("preparing the speech and profiles", 0)
        setups = Setups(settings, bench, {})
        cells = list(map(_unless_unfit, await plan_cells(settings, survey, setups)))
        able = [planned for planned in cells if not planned.cell.why_skipped]
        if not able:
            raise InputError(f"{cells[0].cell.test.id} cannot be exported: {cells[0].cell.why_skipped}.")
        manifest = manifest_of(settings, swept, setups.speech, scorers.spec, cells, [bench])
        plain, manifest = site.enter_context(reserved(destination, manifest.model_copy(update={"exported": {}})))
        folder = _ExportFolder(plain.path, _labels([planned.cell for planned in able]))
        evaluator = Evaluator.of(folder, manifest, scorers)
        scheduler = Scheduler(manifest, setups, evaluator, site, workers, None, on_progress)
        try:
            await scheduler.measure(cells)
        finally:  # so that --overwrite knows the files of an export that was interrupted
            manifest = scheduler.manifest.model_copy(update={"exported": folder.names})
            folder.write_manifest(manifest)
        listed = manifest.cells
        skipped = list(dict.fromkeys(f"{cell.test.id}: {cell.why_skipped}" for cell in listed if cell.why_skipped))
        replace_text(folder.path / exported.INSTRUCTIONS, instructions(folder.calls, skipped))
        replace_text(folder.path / exported.FACTS_FILE, exported.FACTS_TEMPLATE.format(example=folder.calls[0].name))
        folder.write_manifest(manifest.model_copy(update={"error": None}))
    return Export(folder.calls, skipped)
