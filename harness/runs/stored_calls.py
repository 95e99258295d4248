"""The calls of a stored run, as Python programs get them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ...analysis.signal import FloatArray
from ...profiles import Profile
from ...rtp import CodecError, get_codec
from ...scenarios.bench import PacketLog, Point, Recording
from ..errors import InputError
from ..planning.cell import Cell
from .folder import RunFolder
from .redaction import redacted


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredCall:
    """One call of a run, with its audio and its packets. `RunResult.calls` gives them.

    Attributes:
        test: The id of the test that made the call.
        name: Its name within the test, such as "speech-reference".
        condition: The name of its profile, which is "reference" if it had no impairment.
        device: The device, as the results name it.
        codec: The codec, as the results name it.
        seed: The seed.
        path: The direction between two terminals, as in "A to B". Empty in any other test.
        sample_rate: That of all its recordings, in Hz.
        profile: The delay and loss of the packets to the device.
        recordings: The audio by access point, such as "network_in" and "device_out", with full scale at 1. All start
            at the same moment, and what was played ends with its last sound. Each look-up reads a file, and raises
            `InputError` if that is damaged. In an export, "device_out" is there once `report` has accepted it, and
            if its start is unknown, it is placed only roughly.
        packets: The columns of `packets.csv`, as `pandas.DataFrame` takes them, with an entry for each packet to
            the device: `frame`, `sequence`, `offered_s`, `planned_s`, `actual_s` and `duplicate`. A lost packet has
            NaN as its planned and its actual time.
        uplink_packets: Between two terminals, the same for the packets from the device. None in any other test.
        pcap: The capture of the call. The call's other files lie beside it.

    Example:
        >>> from voipbench.harness import run
        >>> (call,) = run(codec="pcmu", profile="reference", sentences=1, calls=1).calls(name="speech-reference")
        >>> call.sample_rate, call.recordings["device_out"].ndim
        (8000, 1)
        >>> call.packets["frame"][:3].tolist()
        [0, 1, 2]
    """

    test: str
    name: str
    condition: str
    device: str
    codec: str
    seed: int
    path: str
    sample_rate: int = field(repr=False)
    profile: Profile = field(repr=False)
    recordings: Mapping[str, FloatArray] = field(repr=False)
    packets: dict[str, NDArray[Any]] = field(repr=False)
    uplink_packets: dict[str, NDArray[Any]] | None = field(repr=False)
    pcap: Path = field(repr=False)


class _AudioByName(Mapping[str, FloatArray]):
    """A call's audio under plain names. It leaves out the speech for a scorer, which has a sample rate of its own."""

    def __init__(self, audio: Mapping[Point, FloatArray]) -> None:
        self._audio = audio
        self._points = {point.value: point for point in audio if point != Point.CLEAN}

    def __getitem__(self, name: str) -> FloatArray:
        return self._audio[self._points[name]]

    def __contains__(self, name: object) -> bool:
        return name in self._points  # `Mapping` would read the file to find out

    def __iter__(self) -> Iterator[str]:
        return iter(self._points)

    def __len__(self) -> int:
        return len(self._points)

    def __repr__(self) -> str:
        return f"<recordings of {', '.join(self)}>"


def read_calls(folder_path: Path, **given: object) -> list[StoredCall]:
    """The calls whose attributes have the given values, of which None stands for any.

    The files of a cell that cannot have such a call are not read.
    """
    wanted = {key: value for key, value in given.items() if value is not None}
    folder = RunFolder(folder_path)
    manifest = redacted(folder.read_manifest())
    if not (folder_path / "calls").is_dir():
        raise InputError(f"{folder_path} has its results, but not its folder of calls.")
    calls = []
    for cell in manifest.cells:
        labels = _labels(cell, manifest.settings.seed)
        if all(wanted.get(key, value) == value for key, value in labels.items()):
            calls += [_stored_call(made, own, cell, labels) for own, made in _recordings(folder, cell)]
    return [call for call in calls if all(getattr(call, key) == value for key, value in wanted.items())]


def _labels(cell: Cell, run_seed: int) -> dict[str, Any]:
    """What all the calls of a cell have in common with its results."""
    return {
        "test": cell.test.id,
        "device": cell.device,
        "codec": cell.shown_codec,
        "seed": run_seed if cell.seed is None else cell.seed,
        "path": cell.path,
    }


def _recordings(folder: RunFolder, cell: Cell) -> Iterator[tuple[Path, Recording]]:
    """Each call of the cell, after its folder."""
    if lacking := folder.lacking_calls(cell):
        raise InputError(f"{folder.path} is damaged: {cell.folder} lacks {lacking[0]}. Make it again with --resume.")
    call_folders = folder.call_folders(cell)
    recordings = folder.recordings(cell)
    if len(recordings) != len(call_folders):
        raise InputError(f"{folder.path} is damaged: two calls of {cell.folder} have one name. Remove the copy.")
    return zip(call_folders, recordings.values(), strict=True)


def _stored_call(made: Recording, call_folder: Path, cell: Cell, labels: dict[str, Any]) -> StoredCall:
    try:
        sample_rate = made.call.sample_rate or get_codec(made.call.codec or cell.codec).sample_rate
    except CodecError as error:
        raise InputError(f"{call_folder} cannot be opened: {error}") from error
    return StoredCall(
        **labels,
        name=made.call.name,
        condition=made.call.profile.name,
        sample_rate=sample_rate,
        profile=made.call.profile,
        recordings=_AudioByName(made.audio),
        packets=_columns(made.packets),
        uplink_packets=_columns(made.uplink_packets) if made.uplink_packets else None,
        pcap=call_folder / "call.pcap",
    )


def _columns(log: PacketLog) -> dict[str, NDArray[Any]]:
    """The arrays are copies: the log is cached, and a later evaluation must not see what a user does to them."""
    return {
        "frame": log.frames.copy(),
        "sequence": log.sequences.copy(),
        "offered_s": log.offered_s.copy(),
        "planned_s": log.planned_s.copy(),
        "actual_s": log.actual_s.copy(),
        "duplicate": log.is_duplicate.copy(),
    }
