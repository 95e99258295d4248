"""Finds a WebRTC library, and compiles the adapter against it once."""

import hashlib
import os
import shlex
import shutil
import sysconfig
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ...errors import DeviceError
from ...files import cache_folder, replacing
from ...lab.batch import batch_program

_SOURCE = Path(__file__).with_name("adapter.cc")
_HEADER = "api/neteq/neteq.h"
_DEBIAN_HEADERS = Path("/usr/include/tg_owt")
_TG_OWT_NEEDS = ("opus", "absl_strings", "absl_throw_delegate", "absl_bad_optional_access", "absl_bad_variant_access")
_LONGEST_BUILD_S = 600


@dataclass(frozen=True)
class Build:
    """How to compile the adapter on this machine."""

    compiler: tuple[str, ...]
    headers: Path
    library: Path

    @classmethod
    def find(cls) -> "Build":
        """Raises `DeviceError`, with the remedy, if something is missing."""
        headers, library = _named_webrtc(Path(named)) if (named := os.environ.get("VOIPBENCH_WEBRTC")) else _debians()
        return cls(tuple(shlex.split(os.environ.get("CXX") or "c++")), headers, library)

    @property
    def arguments(self) -> list[str]:
        """All but the name of the output."""
        folders = [self.headers, self.headers / "third_party" / "abseil-cpp"]
        needs = _TG_OWT_NEEDS if self.library.name == "libtg_owt.a" else ("dl",)
        return [
            *self.compiler,
            *("-std=c++20", "-O2", "-w", "-DNDEBUG", "-DWEBRTC_POSIX", "-DWEBRTC_LINUX"),
            *(f"-I{folder}" for folder in folders),
            str(_SOURCE),
            str(self.library),
            *(f"-l{name}" for name in (*needs, "pthread")),
            *shlex.split(os.environ.get("VOIPBENCH_WEBRTC_FLAGS", "")),
        ]

    @property
    def program(self) -> Path:
        """Its place in the cache. Another source, library or command gives another place."""
        status = self.library.stat()
        inputs = repr((self.arguments, status.st_size, status.st_mtime_ns)).encode() + _SOURCE.read_bytes()
        return cache_folder().absolute() / f"neteq-{hashlib.sha256(inputs).hexdigest()[:16]}"

    def check(self) -> None:
        if not self.program.exists() and not shutil.which(self.compiler[0]):
            raise DeviceError(
                f'neteq is compiled on first use, and there is no compiler "{self.compiler[0]}". '
                "Install the package g++ (Debian and Ubuntu), or name yours in CXX."
            )

    def compile(self) -> Path:
        """The program, which is compiled unless the cache has it. Several processes may do this at once."""
        program = self.program
        if not program.exists():
            program.parent.mkdir(parents=True, exist_ok=True)
            with (
                replacing(program) as partial,
                batch_program([*self.arguments, "-o", str(partial)], "The compiler of neteq's adapter") as compiler,
            ):
                try:
                    compiler.finish(_LONGEST_BUILD_S)
                except DeviceError as error:
                    compiler.log.seek(0)
                    log = program.with_suffix(".log")
                    log.write_bytes(shlex.join(self.arguments).encode() + b"\n" + compiler.log.read())
                    raise DeviceError(f"{error} Its command and all its messages are in {log}.") from error
        return program


def _debians() -> tuple[Path, Path]:
    library = Path("/usr/lib", sysconfig.get_config_var("MULTIARCH") or "", "libtg_owt.a")
    if not ((_DEBIAN_HEADERS / _HEADER).is_file() and library.is_file()):
        raise DeviceError(
            "neteq needs WebRTC. Install the packages libtgowt-dev and g++ (Debian and Ubuntu), "
            "or name the folder of your own build in VOIPBENCH_WEBRTC."
        )
    return _DEBIAN_HEADERS, library


def _named_webrtc(folder: Path) -> tuple[Path, Path]:
    """The folder may be a checkout that has been built, or hold `include` and `lib`."""
    folder = folder.absolute()

    def first(paths: Iterable[Path], what: str) -> Path:
        if found := next(iter(paths), None):
            return found
        raise DeviceError(f"VOIPBENCH_WEBRTC names {folder}, which has no {what}.")

    places = (folder / place for place in ("", "src", "include", "include/webrtc", "include/tg_owt"))
    headers = first((place for place in places if (place / _HEADER).is_file()), _HEADER)
    patterns = [f"{place}lib{name}.a" for name in ("webrtc", "tg_owt") for place in ("", "*/", "*/*/", "*/*/obj/")]
    libraries = (path for pattern in [*patterns, "src/out/*/obj/libwebrtc.a"] for path in sorted(folder.glob(pattern)))
    return headers, first(libraries, "libwebrtc.a or libtg_owt.a")
