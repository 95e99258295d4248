"""The files of a stored call: its audio, profile and packet log."""

import io
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, fields
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import soundfile
from pydantic import TypeAdapter

from ...analysis.signal import FloatArray, excerpt
from ...profiles import Profile
from ...profiles.trace import Placement, Trace, TraceTiming
from ...rtp.codecs.base import BLOCK
from ...scenarios.bench import PacketLog, Point
from ..errors import InputError

_ROWS_AT_ONCE = 10_000

K = TypeVar("K")
V = TypeVar("V")


@dataclass(frozen=True)
class _StoredTrace:
    timing: TraceTiming
    origin_s: float
    placement: Placement | None


_TRACE = TypeAdapter(_StoredTrace)


class FileMapping(Mapping[K, V]):
    """Reads a file when its key is asked for, so that a run's memory does not grow with its number of calls."""

    def __init__(self, paths: Mapping[K, Path], read: Callable[[Path], V]) -> None:
        self._paths = paths
        self._read = read

    def __getitem__(self, key: K) -> V:
        return self._read(self._paths[key])

    def __contains__(self, key: object) -> bool:
        return key in self._paths

    def __iter__(self) -> Iterator[K]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)


class StoredAudio(FileMapping[Point, FloatArray]):
    """A call's audio. `scales` undoes the division that brought a loud signal within full scale."""

    def __init__(self, paths: Mapping[Point, Path], scales: Mapping[Point, int]) -> None:
        super().__init__(paths, _read_flac)
        self._scales = scales

    def __getitem__(self, point: Point) -> FloatArray:
        return _read_flac(self._paths[point], self._scales.get(point, 1))

    def without(self, point: Point) -> "StoredAudio":
        """The audio of the other points, none of which is read for this."""
        return StoredAudio({each: path for each, path in self._paths.items() if each != point}, self._scales)

    def excerpt(self, point: Point, start: int, length: int) -> FloatArray:
        """Reads no more than is asked for."""
        part = _read_flac(self._paths[point], self._scales.get(point, 1), max(start, 0), max(start + length, 0))
        return excerpt(part, min(start, 0), length)


def title_of(profile: Profile) -> dict[str, Any]:
    """What `call.json` says of a profile, whose frames are in a file of their own."""
    title: dict[str, Any] = {"name": profile.name, "description": profile.description}
    if profile.floor_ms is not None:
        title["floor_ms"] = profile.floor_ms
    if isinstance(profile, Trace):
        placement = profile.placement and asdict(profile.placement)
        title["trace"] = {"timing": profile.timing, "origin_s": profile.origin_s, "placement": placement}
    return title


def stored_profile(path: Path, title: dict[str, Any]) -> Profile:
    """Reads a profile that we wrote, which needs none of the care that a user's file gets."""
    if " " not in (text := path.read_text()):
        delays_ms, duplicates_ms = np.array(text.split(), float), np.empty(0)
    else:
        delays_ms, duplicates_ms = np.array([f"{line} -1".split()[:2] for line in text.splitlines()], float).T
    parts = title["name"], delays_ms, duplicates_ms, title["description"]
    floor_ms = title.get("floor_ms")  # a call that was stored without one counts from its least delay
    if "trace" in title:
        return Trace(*parts, floor_ms=floor_ms, **vars(_TRACE.validate_python(title["trace"])))
    return Profile(*parts, floor_ms=floor_ms)


def write_flac(path: Path, samples: FloatArray, sample_rate: int, pad: int = 0) -> None:
    """Takes floats, or 16-bit integers. `pad` samples of silence follow."""
    # Scaled here, so that 16-bit audio comes back exactly, and packs as tightly as it would at 16 bits.
    scale = 2.0**8 if samples.dtype == np.int16 else 2.0**23
    try:
        with soundfile.SoundFile(path, "w", sample_rate, 1, "PCM_24", format="FLAC", compression_level=0.25) as file:
            for start in range(0, len(samples), BLOCK):
                words = np.clip(np.rint(samples[start : start + BLOCK] * scale), -(2**23), 2**23 - 1)
                file.write(words.astype(np.int32) << 8)
            file.write(np.zeros(pad, np.int32))
        # libsndfile does not say if the last block, which it writes on closing, found no room.
        if (length := len(samples) + pad) and not len(soundfile.read(path, start=length - 1)[0]):
            raise OSError(f"cannot write {path}: its end is missing")
    except soundfile.LibsndfileError as error:
        raise OSError(f"cannot write {path}: {error.error_string}") from error


def _read_flac(path: Path, scale: int = 1, start: int = 0, stop: int | None = None) -> FloatArray:
    try:
        samples = soundfile.read(path, start=start, stop=stop, dtype="float32")[0]
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path} is missing or damaged. Remove its call's folder, and go on with --resume.") from error
    samples *= scale
    return samples


def write_packet_log(path: Path, log: PacketLog) -> None:
    columns = [getattr(log, field.name) for field in fields(log)]
    with path.open("w") as file:
        file.write("frame,sequence,offered_s,planned_s,actual_s,duplicate\n")
        for start in range(0, len(log.frames), _ROWS_AT_ONCE):
            rows = zip(*(column[start : start + _ROWS_AT_ONCE].tolist() for column in columns), strict=True)
            file.write("".join("{},{},{:.7f},{:.7f},{:.7f},{:d}\n".format(*row) for row in rows).replace("nan", ""))


def read_packet_log(path: Path) -> PacketLog:
    status = path.stat()
    return _parsed_packet_log(path, status.st_ino, status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=16)
def _parsed_packet_log(path: Path, *stamp: int) -> PacketLog:
    """Cached by the file's `stamp`, because a run reads each call three times."""
    text = path.read_text().partition("\n")[2].replace(",,", ",nan,").replace(",,", ",nan,")
    table = np.loadtxt(io.StringIO(text), delimiter=",") if text else np.zeros(0)
    return PacketLog.from_table(table.reshape(-1, len(fields(PacketLog))))
