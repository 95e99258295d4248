"""The run folder's recordings: each call is stored whole or not at all."""

import hashlib
import json
import re
import time
from collections.abc import Iterator, Mapping
from dataclasses import asdict, fields
from pathlib import Path

import numpy as np
import soundfile
from pydantic import ValidationError

from ..analysis.signal import FloatArray
from ..profiles import Profile, read_profile, write_profile
from ..rtp.packet import is_rtcp
from ..rtp.pcap_writer import write_pcap
from ..scenarios.bench import Call, PacketLog, Point, Recording, RigLog
from .audio_files import read_audio
from .drivers import Outcome
from .errors import InputError
from .files import file_name, replacing, write_atomically
from .settings import FORMAT, Cell, Manifest
from .specs import first_fault

_OUR_NAMES = ("run.json", "result.json", "report.html", "junit.xml", "calls", "signals")
_RECORDED = (Point.DEVICE_OUT, Point.NETWORK_OUT)


class _StoredAudio(Mapping[Point, FloatArray]):
    """Reads a signal when it is asked for, so that a run's memory does not grow with its number of calls."""

    def __init__(self, paths: Mapping[Point, Path]) -> None:
        self._paths = paths

    def __getitem__(self, point: Point) -> FloatArray:
        return read_audio(self._paths[point])[0]

    def __contains__(self, point: object) -> bool:
        return point in self._paths

    def __iter__(self) -> Iterator[Point]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    @classmethod
    def create(cls, path: Path | None) -> "RunFolder":
        """A folder for a new run: the one given, unless it holds a run, or a new one under `voipbench-runs`."""
        if path is None:
            stamp = time.strftime("%Y%m%d-%H%M%S")
            names = (
                Path("voipbench-runs", stamp + (f"-{number}" if number > 1 else "")) for number in range(1, 10_000)
            )
            path = next(name for name in names if not name.exists())
        if taken := [name for name in _OUR_NAMES if (path / name).exists()]:
            raise InputError(f"{path} already holds {taken[0]}. Give --out a new folder, or remove that one.")
        try:
            (path / "calls").mkdir(parents=True)
            (path / "signals").mkdir()
        except OSError as error:
            raise InputError(f"{path}: cannot be the run folder: {error.strerror}.") from error
        return cls(path)

    def write_manifest(self, manifest: Manifest) -> None:
        write_atomically(self.path / "run.json", json.dumps(manifest.model_dump(mode="json"), indent=1) + "\n")

    def read_manifest(self) -> Manifest:
        path = self.path / "run.json"
        try:
            document = json.loads(path.read_bytes())
            if document["format"] > FORMAT:
                raise InputError(f"{self.path} was made by a newer voipbench (format {document['format']}).")
            return Manifest.model_validate(document)
        except OSError as error:
            raise InputError(f"{self.path} is not a run folder: it has no readable run.json.") from error
        except ValidationError as error:
            raise InputError(f"{path} is damaged: {first_fault(error)}") from error
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged: {error}.") from error

    def keep(self, cell: Cell, sample_rate: int, recording: Recording, outcome: Outcome) -> Recording:
        """Stores a call, and returns it as it will be read from now on."""
        call = recording.call
        folder = self.path / "calls" / cell.folder / f"{len(self._call_folders(cell)) + 1:03}-{file_name(call.name)}"
        with replacing(folder) as partial:
            partial.mkdir(parents=True)
            played = {}
            for point, samples in recording.audio.items():
                if point in _RECORDED:
                    _write_flac(partial / f"{point}.flac", samples, sample_rate)
                else:
                    played[point] = self._keep_signal(samples, sample_rate)
            write_profile(call.profile, partial / "profile.dat")
            _write_packet_log(partial / "packets.csv", recording.packets)
            _write_capture(partial / "call.pcap", outcome)
            document = {
                **{field.name: getattr(call, field.name) for field in fields(call)},
                "profile": {"name": call.profile.name, "description": call.profile.description},
                "played": played,
                "recorded": [point for point in recording.audio if point in _RECORDED],
                "rig": asdict(recording.rig),
            }
            (partial / "call.json").write_text(json.dumps(document, indent=1) + "\n", encoding="utf-8")
        return self._read_call(folder)

    def recordings(self, cell: Cell) -> dict[str, Recording]:
        """The cell's finished calls, in the order in which they were made."""
        return {recording.call.name: recording for recording in map(self._read_call, self._call_folders(cell))}

    def _call_folders(self, cell: Cell) -> list[Path]:
        folders = (self.path / "calls" / cell.folder).glob("[0-9]*-*")
        return sorted(folders, key=lambda folder: int(re.split("[^0-9]", folder.name)[0]))

    def _keep_signal(self, samples: FloatArray, sample_rate: int) -> str:
        """Many calls play one signal, so it is stored once, under a name made from its content."""
        samples = np.trim_zeros(samples, "b")
        name = hashlib.sha256(samples.tobytes() + b"%d" % sample_rate).hexdigest()[:16] + ".flac"
        if not (self.path / "signals" / name).exists():
            with replacing(self.path / "signals" / name) as partial:
                _write_flac(partial, np.pad(samples, (0, 1)), sample_rate)
        return name

    def _read_call(self, folder: Path) -> Recording:
        try:
            document = json.loads((folder / "call.json").read_bytes())
            paths = {
                Point(point): self.path / "signals" / Path(name).name for point, name in document.pop("played").items()
            }
            paths |= {Point(point): folder / f"{point}.flac" for point in document.pop("recorded")}
            rig, stored = RigLog(**document.pop("rig")), read_profile(folder / "profile.dat")
            document["profile"] = Profile(
                delays_ms=stored.delays_ms, duplicate_delays_ms=stored.duplicate_delays_ms, **document["profile"]
            )
            return Recording(Call(**document), _StoredAudio(paths), _read_packet_log(folder / "packets.csv"), rig)
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{folder} is damaged: {error}") from error


def _write_flac(path: Path, samples: FloatArray, sample_rate: int) -> None:
    # Scaled here, so that 16-bit audio comes back exactly, and packs as tightly as it would at 16 bits.
    words = np.clip(np.rint(samples * 2.0**23), -(2**23), 2**23 - 1).astype(np.int32) << 8
    try:
        soundfile.write(path, words, sample_rate, "PCM_24", format="FLAC")
    except soundfile.LibsndfileError as error:
        raise OSError(f"cannot write {path}: {error.error_string}") from error


def _write_packet_log(path: Path, log: PacketLog) -> None:
    columns = [getattr(log, field.name).tolist() for field in fields(log)]
    rows = ("{},{},{:.7f},{:.7f},{:.7f},{:d}\n".format(*row) for row in zip(*columns, strict=True))
    path.write_text("frame,sequence,offered_s,planned_s,actual_s,duplicate\n" + "".join(rows).replace("nan", ""))


def _read_packet_log(path: Path) -> PacketLog:
    rows = [[float(cell or "nan") for cell in line.split(",")] for line in path.read_text().splitlines()[1:]]
    return PacketLog.from_table(np.array(rows).reshape(len(rows), len(fields(PacketLog))))


def _write_capture(path: Path, outcome: Outcome) -> None:
    datagrams = []
    for time_s, to_device, data in outcome.log.datagrams:
        if device := outcome.rtcp_address if is_rtcp(data) else outcome.rtp_address:
            source, destination = (outcome.our_address, device) if to_device else (device, outcome.our_address)
            datagrams.append((outcome.start_unix_s + time_s, source, destination, data))
    write_pcap(path, datagrams)
