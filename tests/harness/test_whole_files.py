"""An output is written whole or not at all, and never over an input."""

import contextlib
import os
import resource
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from command_line import refusal, voipbench

from voipbench.harness.errors import InputError
from voipbench.harness.files import refuse_overwriting
from voipbench.harness.runs.call_files import write_flac
from voipbench.profiles import Constant, Gaussian, write_profile

RELEASED = Path(__file__).parents[1] / "fixtures" / "release-2" / "run"
CALL = "calls/04-both-sim-pcmu/001-css-1"
SHORT = "constant:delay_ms=7,frames=3"


@pytest.fixture(autouse=True)
def inputs(outside_the_checkout):
    shutil.copy(RELEASED / CALL / "call.pcap", "call.pcap")
    Path("net.dat").write_text("20\n30\n" * 100)


@contextlib.contextmanager
def room_for(size):
    """No file may grow past this many bytes, which fails a write as a full disk does."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        # Python would keep the cut bytecode of a module that is first imported now, and fail on it ever after.
        with mock.patch.object(sys, "dont_write_bytecode", True):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize("is_there", [False, True])
@pytest.mark.parametrize(
    "command",
    [
        "profile export gaussian -o out.dat",
        "profile loop net.dat --length-s 100 -o out.dat",
        "profile import call.pcap --base-ms 10.123456 -o out.dat",
        "profile show net.dat --plot out.html",
        "pcap call.pcap --plot out.html",
        "pcap call.pcap --audio out.wav",
        "pcap call.pcap --audio out.flac",
    ],
)
def test_a_full_disk_leaves_what_was_there(command, is_there):
    *_, name = words = command.split()
    if is_there:
        Path(name).write_text("earlier")
    before = contents()
    with room_for(200):
        done = voipbench(*words, status=2)
    assert done.stderr.splitlines()[-1] == f"{name}: File too large." and contents() == before
    voipbench(*words)
    assert Path(name).stat().st_size > 200


@pytest.mark.parametrize("command", ["form form.csv", "history add run", "report run"])
def test_a_full_disk_leaves_no_part_of_a_form_an_archive_or_a_report(command):
    shutil.copytree(RELEASED, "run")
    before = contents()
    with room_for(200):
        refusal(*command.split())
    assert contents() == before


def test_the_library_writes_a_profile_whole():
    with room_for(1000), pytest.raises(OSError, match=r"File too large: 'net\.dat'"):
        write_profile(Gaussian().profile(), "net.dat")
    assert Path("net.dat").read_text() == "20\n30\n" * 100 and len(os.listdir()) == 2


def test_a_recording_whose_last_block_does_not_fit_is_not_taken_for_whole():
    samples = np.random.default_rng(0).normal(0, 0.1, 10_000)
    write_flac(Path("whole.flac"), samples, 8000)
    with room_for(Path("whole.flac").stat().st_size - 1), pytest.raises(OSError, match="cannot write"):
        write_flac(Path("cut.flac"), samples, 8000)


def test_a_link_is_followed_and_the_permissions_stay():
    Path("link.dat").symlink_to("net.dat")
    Path("ahead.dat").symlink_to("new.dat")
    Path("net.dat").chmod(0o640)
    for name in ("link.dat", "ahead.dat", "n" * 255):
        voipbench("profile", "export", SHORT, "-o", name)
    assert Path("net.dat").read_text() == Path("new.dat").read_text() == Path("n" * 255).read_text() == "7\n7\n7\n"
    assert Path("link.dat").is_symlink() and Path("net.dat").stat().st_mode & 0o777 == 0o640


def test_a_pipe_and_an_open_file_are_written_to_as_they_are():
    profile = Constant(delay_ms=7, frames=3).profile()
    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)) as pipe, open("redirected", "w+") as file:
        write_profile(profile, "pipe")
        write_profile(profile, f"/dev/fd/{file.fileno()}")
        assert pipe.read() == file.read() == "7\n7\n7\n"


@pytest.mark.long
def test_a_profile_goes_to_standard_output():
    assert voipbench("profile", "export", SHORT, "-o", "/dev/stdout", own_process=True).stdout.startswith(
        "7\n7\n7\nname"
    )


@pytest.mark.parametrize(
    "command",
    [
        "profile export net.dat:base_ms=5 -o net.dat",
        "profile cut net.dat --length-s 1 -o ./link",
        "profile loop link --length-s 9 -o hard",
        "profile join gaussian net.dat -o net.dat",
        "profile worst net.dat --length-s 1 -o net.dat",
        "profile import call.pcap -o call.pcap",
        "profile import net.dat --sent call.pcap -o call.pcap",
        "profile export net.dat:sent=call.pcap -o call.pcap",
        "profile show call.pcap --plot call.html",
        "pcap call.pcap --plot call.html",
        "pcap call.html --audio call.pcap",
    ],
)
def test_no_command_overwrites_its_input(command):
    Path("link").symlink_to("net.dat")
    Path("hard").hardlink_to("net.dat")
    Path("call.html").symlink_to("call.pcap")
    before = contents()
    assert "would replace the input" in refusal(*command.split()) and contents() == before


def test_a_run_is_not_replaced_with_its_own_input_in_it():
    shutil.copytree(RELEASED, "run")
    before = contents()
    line = refusal("run", "--profile", f"run/{CALL}/profile.dat", "--out", "run", "--overwrite")
    assert "is an input" in line and contents() == before


def test_an_input_folder_takes_new_files_and_two_outputs_need_two_names():
    refuse_overwriting([Path("new.html"), None, Path(os.devnull), Path(os.devnull)], [Path(), None])
    with pytest.raises(InputError, match="is in the input folder"):
        refuse_overwriting([Path("net.dat")], [Path()])
    with pytest.raises(InputError, match="are one file"):
        refuse_overwriting([Path("new.html"), Path("new.html").resolve()], [])
