"""The run folder's recordings: each call is stored whole or not at all."""

import contextlib
import hashlib
import json
import math
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from ...analysis.signal import FloatArray
from ...analysis.video.clip import Clip
from ...profiles import write_profile
from ...rtp import get_codec
from ...rtp.codecs.base import BLOCK
from ...rtp.telephone_events import Key
from ...scenarios.bench import (
    FEEDS,
    FULL_RATE,
    NETWORK,
    TAPS,
    Call,
    Cue,
    Mode,
    Point,
    Purpose,
    Recording,
    Reported,
    RigLog,
    purpose_of_early_call,
)
from ...scenarios.peer_claims import Claim
from ...scenarios.server.log import ServerLog
from ..call.ends import PartyLog
from ..config.sip_secrets import redacted_text
from ..config.specs import first_fault
from ..errors import InputError
from ..files import file_name, replacing, write_json
from ..inputs.video_files import read_video, write_video
from ..lab.failed_calls import take_call_logs
from ..planning.cell import Cell
from .call_capture import write_capture, write_failed_capture
from .call_files import (
    FileMapping,
    StoredAudio,
    read_packet_log,
    stored_profile,
    title_of,
    write_flac,
    write_packet_log,
)
from .containment import check_contained
from .manifest import FORMAT, Manifest
from .redaction import redacted
from .signalling import Signalling, read_signalling, write_signalling
from .stored_limits import with_built_in_limits, with_reachable_masks

_FINISHED = "finished.json"
_FAILED = "failed"
_CAPTURES = ("call.pcap", "far.pcap")  # one for each leg
_RECORDED = (Point.DEVICE_OUT, Point.NETWORK_OUT)
# A loud sound may lie above the full scale that the nominal level gives it.
_UNBOUNDED = {Point.DEVICE_IN, Point.CLEAN, *FEEDS, *TAPS}


@dataclass(frozen=True)
class RunFolder:
    """Reads and writes `run.json` and the calls. It holds only the path, so any process may have a copy."""

    path: Path

    def write_manifest(self, manifest: Manifest) -> None:
        write_json(self.path / "run.json", redacted(manifest).model_dump(mode="json"))

    def read_manifest(self) -> Manifest:
        check_contained(self.path)
        path = self.path / "run.json"
        try:
            document = json.loads(path.read_bytes())
            if document["format"] > FORMAT:
                raise InputError(f"{self.path} was made by a newer voipbench (format {document['format']}).")
            manifest = Manifest.model_validate(document)
        except OSError as error:
            raise InputError(f"{self.path} is not a run folder: it has no readable run.json.") from error
        except ValidationError as error:
            raise InputError(f"{path} is damaged: {first_fault(error)}") from error
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged: {error}.") from error
        return with_reachable_masks(manifest) if manifest.has_advice else with_built_in_limits(manifest)

    def keep(self, cell: Cell, number: int, recording: Recording, logs: Sequence[PartyLog]) -> Recording:
        """Stores a call, and returns it as it will be read from now on."""
        call = recording.call
        sample_rate = call.sample_rate or get_codec(call.codec or cell.codec).sample_rate
        folder = self.path / "calls" / cell.folder / f"{number:03}-{file_name(call.name)}"
        with replacing(folder) as partial:
            partial.mkdir(parents=True)
            played = {}
            scales = {}
            unbounded = _UNBOUNDED.union(NETWORK if recording.uplink_packets else ())
            for point, samples in recording.audio.items():
                if point in unbounded and (peak := float(np.abs(samples).max())) > 1:
                    scales[point] = 2 ** math.ceil(math.log2(peak))
                    samples = samples / scales[point]
                if point in _RECORDED:
                    write_flac(partial / f"{point}.flac", samples, sample_rate)
                else:
                    # A tap is a recording, so the silence at its end was measured.
                    sound = samples if point in TAPS else samples[: _end_of_sound(samples)]
                    played[point] = self._keep_signal(sound, FULL_RATE if point == Point.CLEAN else sample_rate)
            write_profile(call.profile, partial / "profile.dat")
            if call.uplink:
                write_profile(call.uplink, partial / "uplink.dat")
            write_packet_log(partial / "packets.csv", recording.packets)
            for name, log in zip(_CAPTURES, logs, strict=False):
                write_capture(partial / name, log)
            write_signalling(partial, call.name, [log.noted for log in logs], logs)
            if recording.uplink_packets:
                write_packet_log(partial / "uplink.csv", recording.uplink_packets)
            steps = [(time_s, redacted_text(step)) for time_s, step in recording.rig.steps]
            document = {
                **{field.name: getattr(call, field.name) for field in fields(call)},
                "profile": title_of(call.profile),
                "uplink": title_of(call.uplink) if call.uplink else None,
                "cues": [asdict(cue) for cue in call.cues],
                "played": played,
                "packets": len(recording.packets.frames),
                "scales": scales,
                "video": {role: self._keep_video(clip) for role, clip in recording.video.items()},
                "recorded": [point for point in recording.audio if point in _RECORDED],
                "rig": asdict(recording.rig) | {"steps": steps},
            }
            (partial / "call.json").write_text(json.dumps(document, indent=1) + "\n", encoding="utf-8")
        return self._read_call(folder, cell)

    def keep_failed(self, cell: Cell, name: str, error: Exception) -> None:
        """Stores the signalling that the error of a call carries, in place of that of an earlier failure."""
        folder = self.path / "calls" / cell.folder / _FAILED
        shutil.rmtree(folder, ignore_errors=True)
        if logs := take_call_logs(error):
            # A full disk must not hide the error of the call.
            with contextlib.suppress(OSError), replacing(folder) as partial:
                partial.mkdir(parents=True)
                for capture, log in zip(_CAPTURES, logs, strict=False):
                    write_failed_capture(partial / capture, log)
                write_signalling(partial, name, logs, None)

    def signalling(self, cell: Cell) -> list[Signalling]:
        """The SIP messages of each of the cell's stored calls that has any."""
        return list(filter(None, map(read_signalling, self.call_folders(cell))))

    def failed_signalling(self, cell: Cell) -> Signalling | None:
        """Those of the call at which the cell stopped, if it did."""
        return read_signalling(self.path / "calls" / cell.folder / _FAILED)

    def set_recorded(self, call_folder: Path, made: Recording, sample_rate: int) -> None:
        """Gives an exported call the recording and the start that `made` has. If that has none, nor has the call."""
        document = json.loads((call_folder / "call.json").read_bytes())
        path = call_folder / f"{Point.DEVICE_OUT}.flac"
        document["rig"]["is_start_unknown"] = made.rig.is_start_unknown
        document["recorded"] = [Point.DEVICE_OUT] if Point.DEVICE_OUT in made.audio else []
        if document["recorded"]:
            with replacing(path) as partial:
                write_flac(partial, made.audio[Point.DEVICE_OUT], sample_rate)
        write_json(call_folder / "call.json", document)
        if not document["recorded"]:
            path.unlink(missing_ok=True)

    def mark_finished(self, cell: Cell, trim_ppm: float) -> None:
        path = self.path / "calls" / cell.folder
        path.mkdir(parents=True, exist_ok=True)
        shutil.rmtree(path / _FAILED, ignore_errors=True)
        write_json(path / _FINISHED, {"trim_ppm": trim_ppm, "calls": [call.name for call in self.call_folders(cell)]})

    def finished_trim_ppm(self, cell: Cell) -> float | None:
        """The trim of our clock in a cell that has all its calls, and None for any other."""
        trim_ppm, _ = self._finished_mark(cell)
        return None if trim_ppm is None or self.lacking_calls(cell) else trim_ppm

    def lacking_calls(self, cell: Cell) -> list[str]:
        """The calls that a finished cell had, and has no more. Without a list of them, a gap in their numbers shows."""
        trim_ppm, listed = self._finished_mark(cell)
        present = [folder.name for folder in self.call_folders(cell)]
        if listed:
            return [name for name in listed if name not in present]
        if trim_ppm is None and cell.seed is not None:  # unfinished, and its workers end their calls in any order
            return []
        numbers = {_number(name) for name in present}
        return [f"call {number}" for number in range(1, len(present) + 1) if number not in numbers]

    def _finished_mark(self, cell: Cell) -> tuple[float | None, list[str]]:
        try:
            document = json.loads((self.path / "calls" / cell.folder / _FINISHED).read_bytes())
            return float(document["trim_ppm"]), list(map(str, document.get("calls", ())))
        except (OSError, ValueError, KeyError, TypeError):
            return None, []

    def adopt(self, cell: Cell, files: Mapping[str, bytes]) -> None:
        """Stores a whole cell that was made in another folder, in place of any part of it."""
        own = self.path / "calls" / cell.folder
        with replacing(own) as partial:
            for name, content in files.items():
                kind, *parts = (re.sub(r"^\.|\\", "_", part) for part in name.split("/"))
                path = self.path / "signals" / parts[-1] if kind == "signals" else partial.joinpath(*parts[1:])
                path.parent.mkdir(parents=True, exist_ok=True)
                with replacing(path) as partial_file:
                    partial_file.write_bytes(content)
            shutil.rmtree(own, ignore_errors=True)

    def recordings(self, cell: Cell) -> dict[str, Recording]:
        """The cell's finished calls, in the order in which they were made."""
        recordings = (self._read_call(folder, cell) for folder in self.call_folders(cell))
        return {recording.call.name: recording for recording in recordings}

    def call_folders(self, cell: Cell) -> list[Path]:
        """The folders of the cell's stored calls, in the order in which the calls were made."""
        folders = (self.path / "calls" / cell.folder).glob("[0-9]*-*")
        return sorted(folders, key=lambda folder: _number(folder.name))

    def _keep_signal(self, samples: FloatArray, sample_rate: int) -> str:
        """Many calls play one signal, so it is stored once, under a name made from its content."""
        samples = np.ascontiguousarray(samples)
        digest = hashlib.sha256(samples.data)
        digest.update(b"%d" % sample_rate)
        name = f"{digest.hexdigest()[:16]}.flac"
        if not (self.path / "signals" / name).exists():
            with replacing(self.path / "signals" / name) as partial:
                write_flac(partial, samples, sample_rate, pad=1)
        return name

    def _keep_video(self, clip: Clip) -> str:
        digest = hashlib.sha256(clip.frames.data)
        digest.update(clip.times_s.tobytes())
        if not (path := self.path / "signals" / f"{digest.hexdigest()[:16]}.mkv").exists():
            with replacing(path) as partial:
                write_video(partial, clip)
        return path.name

    def _read_call(self, folder: Path, cell: Cell) -> Recording:
        try:
            document = json.loads((folder / "call.json").read_bytes())
            paths = {
                Point(point): self.path / "signals" / Path(name).name for point, name in document.pop("played").items()
            }
            paths |= {Point(point): folder / f"{point}.flac" for point in document.pop("recorded")}
            noted = document.pop("rig")
            noted["returned_keys"] = [Key(*key) for key in noted.get("returned_keys", ())]
            document["keys"] = tuple(Key(*key) for key in document.get("keys", ()))
            modes = {name: [Mode(*mode) for mode in noted.get(name, ())] for name in ("sent_modes", "received_modes")}
            reported = [Reported(*entry) for entry in noted.get("reported_playout", ())]
            if "peer_claims" in noted:
                noted["peer_claims"] = [Claim(*entry) for entry in noted["peer_claims"]]
            if noted.get("server"):
                noted["server"] = ServerLog.read(noted["server"])
            rig = RigLog(**noted | modes | {"reported_playout": reported})
            document["profile"] = stored_profile(folder / "profile.dat", document["profile"])
            if document.get("uplink"):
                document["uplink"] = stored_profile(folder / "uplink.dat", document["uplink"])
            document["cues"] = tuple(Cue(**cue) for cue in document.get("cues", ()))
            early = purpose_of_early_call(cell.test.procedure, document["name"])
            document["purpose"] = Purpose(document.get("purpose", early))
            document["caveats"] = tuple(document.get("caveats", ()))
            audio = StoredAudio(paths, document.pop("scales", {}))
            clips = {role: self.path / "signals" / Path(name).name for role, name in document.pop("video", {}).items()}
            uplink = read_packet_log(folder / "uplink.csv") if (folder / "uplink.csv").exists() else None
            video = FileMapping(clips, read_video)
            packets = read_packet_log(folder / "packets.csv")
            if (count := document.pop("packets", len(packets.frames))) != len(packets.frames):
                raise ValueError(f"packets.csv has {len(packets.frames)} of its {count} packets.")
            return Recording(Call(**document), audio, packets, rig, uplink, video)
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{folder} is damaged: {error}") from error


def _number(call_folder: str) -> int:
    return int(re.split("[^0-9]", call_folder)[0])


def _end_of_sound(samples: FloatArray) -> int:
    for start in reversed(range(0, len(samples), BLOCK)):
        if (sounding := np.flatnonzero(samples[start : start + BLOCK])).size:
            return start + int(sounding[-1]) + 1
    return 0
