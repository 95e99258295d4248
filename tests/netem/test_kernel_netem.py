"""Kernel netem against a real `sch_netem`, in a virtual machine with no network, so that any host can run it."""

import importlib.util
import json
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
import rig

pytestmark = [pytest.mark.long, pytest.mark.realtime]

ROOT = Path(__file__).parents[2]
LAYERS = ("analysis", "harness", "netem", "profiles", "rtp", "scenarios")
PACKAGES = """numpy scipy soxr soundfile _soundfile _soundfile_data cffi _cffi_backend pycparser pydantic pydantic_core
annotated_types annotated_doc typing_extensions typing_inspection typer click shellingham jinja2 markupsafe
platformdirs pyroute2 scapy xlsxwriter"""
# The gateway's modules too, because `cleanup` looks for its tables.
MODULES = ("sch_netem", "crc32c_generic", "libcrc32c", "nfnetlink", "nf_tables")


def files_of(path):
    found = path.rglob("*") if path.is_dir() else [path]
    return [
        file
        for file in found
        if file.is_file() and not {"test", "tests", "site-packages"} & set(file.relative_to(path).parts)
    ]


def guest_files():
    """Python, the packages that the guest imports, and the libraries that those need, all at their host paths."""
    site = Path(sysconfig.get_path("purelib"))
    python = Path(sys.executable).resolve()
    paths = [python, Path(sysconfig.get_path("stdlib")), *site.glob("numpy.libs"), *site.glob("scipy.libs")]
    paths += [
        site / "plotly" / "__init__.py",
        site / "plotly" / "package_data" / "plotly.min.js",
        *site.glob("*.dist-info/METADATA"),
    ]
    for spec in filter(None, map(importlib.util.find_spec, PACKAGES.split())):
        paths.append(Path(spec.submodule_search_locations[0] if spec.submodule_search_locations else spec.origin))
    paths += [ROOT / layer for layer in LAYERS] + [ROOT / "tests" / "support"]
    files = {file for path in paths for file in files_of(path) if file.suffix != ".a" and ".opt-" not in file.name}
    binaries = [python, *(file for file in files if ".so" in file.name)]
    linked = subprocess.run(["ldd", *binaries], capture_output=True, text=True).stdout
    return python, site, files | {Path(name) for name in re.findall(r"\s(/\S+) \(0x", linked) if "/../" not in name}


def boot(folder):
    """What `guest.py` finds."""
    qemu, cpio, guest = rig.program("qemu-system-x86_64"), rig.program("cpio"), Path(sys.prefix, "guest")
    kernel = next(guest.glob("boot/vmlinuz-*"), None) or rig.missing("the guest kernel, which tests/run --all unpacks,")
    python, site, files = guest_files()
    busybox = next(guest.glob("**/bin/busybox"))
    modules = [path for name in MODULES for path in guest.rglob(f"{name}.ko*")]
    (folder / "init").write_text(
        f"#!{busybox} sh\nb={busybox}\n$b mkdir -p /proc /dev /tmp /code\n"
        "$b mount -t proc proc /proc\n$b mount -t devtmpfs dev /dev\n"
        + "".join(f"$b insmod {module}\n" for module in modules)
        + f"$b ip link set lo up\n$b ln -s {ROOT} /code/voipbench\n$b stty -F /dev/ttyS1 raw\n"
        f"HOME=/tmp OPENBLAS_NUM_THREADS=1 PYTHONPATH=/code:{site} {python} {ROOT}/tests/support/guest.py\n"
        "$b poweroff -f\n"
    )
    (folder / "init").chmod(0o755)
    files |= {busybox, *modules}
    names = sorted(map(str, files | {parent for file in files for parent in file.parents}))
    with (folder / "initrd").open("wb") as archive:
        for listed in (names, ["init"]):
            subprocess.run(
                [cpio, "-o", "-L", "-H", "newc", "--quiet"],
                input="\n".join(listed).encode(),
                stdout=archive,
                cwd=folder,
                check=True,
            )
    machine = "-accel tcg -cpu Nehalem -smp 2 -m 2560 -nic none -display none -monitor none -no-reboot -serial stdio"
    boot = ["-kernel", kernel, "-initrd", "initrd", "-append", "console=ttyS0 quiet panic=-1"]
    argv = [qemu, *machine.split(), "-serial", "file:found.json", *boot]
    console = subprocess.run(argv, cwd=folder, input="", capture_output=True, text=True, errors="replace", timeout=1200)
    (folder / "initrd").unlink()
    assert (folder / "found.json").read_text().endswith("}"), console.stdout[-3000:] + console.stderr
    return json.loads((folder / "found.json").read_text())


@pytest.fixture(scope="module")
def boots(tmp_path_factory):
    return [boot(tmp_path_factory.mktemp("guest"))]


@pytest.fixture
def found(boots):
    return boots[-1]


@pytest.fixture
def timed(boots, timing, tmp_path_factory):
    """`found`, for a test of delays. The first such test that is repeated boots the guest again, for them all."""
    if timing.is_repeat and len(boots) == 1:
        boots.append(boot(tmp_path_factory.mktemp("guest")))
    for why in boots[-1]["late"]:
        timing.late(why)
    return boots[-1]


def frames_and_delays(case):
    frames, delays_ms = np.array(case["arrivals"]).T
    return frames.astype(int), delays_ms


# The kernel's random numbers have no seed, so the bounds below are at least four standard errors wide.


def test_delay_and_jitter(timed, timing):
    frames, delays_ms = frames_and_delays(timed["jitter"])
    assert (timed["jitter"]["read back"]["delay_ms"], timed["jitter"]["read back"]["jitter_ms"]) == (100, 15)
    if timing.holds:
        low, middle, high = np.percentile(delays_ms, [15.87, 50, 84.13])
        assert (len(frames), middle, (high - low) / 2) == (1000, pytest.approx(100, abs=5), pytest.approx(15, abs=3))


def test_a_table_fitted_from_a_profile(timed, timing):
    _, delays_ms = frames_and_delays(timed["table"])
    assert 29.9 < delays_ms.min() < 35
    if timing.holds:
        assert np.percentile(delays_ms, [10, 50, 85]) == pytest.approx([30, 30, 130], abs=5)
        assert np.mean(delays_ms > 100) == pytest.approx(0.25, abs=0.06)


def test_random_and_burst_loss(found):
    assert len(found["random loss"]["arrivals"]) == pytest.approx(2700, abs=75)
    frames, _ = frames_and_delays(found["burst loss"])
    bursts = np.diff(np.sort(frames)) - 1
    assert (20000 - len(frames), bursts[bursts > 0].mean()) == (pytest.approx(1000, abs=350), pytest.approx(4, abs=1))
    assert found["burst loss"]["read back"]["burst_frames"] == 4


def test_duplication_reordering_and_rate(timed, timing):
    assert len(timed["duplicates"]["arrivals"]) == pytest.approx(1100, abs=42)
    if timing.holds:
        assert np.mean(frames_and_delays(timed["reordering"])[1] < 60) == pytest.approx(0.25, abs=0.06)
        # 158 bytes with their headers take 20 ms at this rate.
        assert frames_and_delays(timed["rate"])[1].max() == pytest.approx(1000, abs=100)


def test_a_second_of_delay_at_1500_packets_a_second_drops_none(timed, timing):
    frames, delays_ms = frames_and_delays(timed["deep queue"])
    assert len(frames) == 3000 and delays_ms.min() > 999.9
    if timing.holds:
        assert np.median(delays_ms) == pytest.approx(1000, abs=5)


def test_steps_over_time_lose_no_packet(timed, timing):
    frames, delays_ms = frames_and_delays(timed["steps"])
    assert len(frames) == 200
    assert [(step["time_s"], step["delay_ms"]) for step in timed["steps"]["output"]["steps"]] == [(0, 20), (2, 120)]
    assert timed["steps"]["output"]["statistical"]
    if timing.holds:
        assert (np.median(delays_ms[:40]), np.median(delays_ms[-40:])) == pytest.approx((20, 120), abs=5)


def test_the_interface_is_restored_and_only_what_is_ours_is_touched(found):
    assert found["before"] == found["after"] == found["after SIGTERM"] == ["noqueue"]
    assert found["after SIGKILL"] == [["netem"], ["lo"], ["noqueue"]]
    assert found["steps"]["cleaned while running"] == []
    status, message, cleaned, kinds = found["someone else's"]
    assert (status, "left alone" in message, cleaned, kinds) == (2, True, [], ["netem"])


def test_a_run_can_use_netem_as_its_stage(found):
    values = found["run"]["values"]
    assert (values["packets_sent"], values["packets_lost"]) == (400, pytest.approx(80, abs=50))
    assert values["packets_reordered"] > 40
    assert values["quality_loss"] > 0.5
    assert any("statistical" in note for note in found["run"]["notes"])
