"""Real sockets, and for the gateway real network namespaces. Nothing is changed outside those."""

import contextlib
import json
import os
import select
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import rig
from command_line import refusal, voipbench_json
from timing import untimed_run
from traffic import VOIPBENCH, exchange, packet, running, udp_socket

from voipbench.harness.lab.pacing import free_rtp_port

# A pause with two silence descriptors, and the profile wraps within the call.
FRAMES = [*range(40), 48, 56, *range(70, 130)]
DELAYS_MS = [-1 if frame % 11 == 4 else 20 + 30 * (frame % 3) for frame in range(100)]
DUPLICATED = (7, 72)


@pytest.fixture(autouse=True)
def profiles():
    Path("out.dat").write_text(
        "".join(f"{ms} {ms + 5}\n" if n in DUPLICATED else f"{ms}\n" for n, ms in enumerate(DELAYS_MS))
    )
    Path("back.dat").write_text("-1\n" + "45\n" * 99)


def play_exactly(sender, address, receiver, timing, **stream):
    """Sends `FRAMES` into out.dat, and gives the arrivals, which must be the profile's."""
    expected = [(frame, DELAYS_MS[frame % 100]) for frame in FRAMES if DELAYS_MS[frame % 100] >= 0]
    expected = sorted(expected + [(frame, ms + 5) for frame, ms in expected if frame % 100 in DUPLICATED])
    arrivals = exchange(sender, address, receiver, FRAMES, expected=len(expected), timing=timing, **stream)
    arrived = sorted(arrival[:2] for arrival in arrivals)
    assert [frame for frame, _ in arrived] == [frame for frame, _ in expected]
    errors_ms = np.array(arrived)[:, 1] - np.array(expected)[:, 1]
    assert -0.1 < errors_ms.min() < 2
    if timing.holds:
        assert np.median(errors_ms) < 2  # the benchmark holds the real target
    return arrivals


@pytest.mark.parametrize(
    ("stream", "number"), [rig.long({}, signal.SIGINT), ({"kind": 97, "ticks": 320}, signal.SIGTERM)]
)
def test_the_relay_plays_a_profile_in_each_direction_and_passes_rtcp(stream, number, timing):
    to = free_rtp_port()
    with udp_socket(port=to) as far, udp_socket(port=to + 1) as far_rtcp, udp_socket() as near, udp_socket() as other:
        listen = free_rtp_port()
        profiles = ("--profile", "out.dat", "--return-profile", "back.dat")
        with running("relay", "--listen", f"127.0.0.1:{listen}", "--to", f"127.0.0.1:{to}", *profiles) as relay:
            arrivals = play_exactly(near, ("127.0.0.1", listen), far, timing, **stream)
            (second_call,) = exchange(other, ("127.0.0.1", listen), far, [4], expected=1, **stream)  # its own frame 0
            assert second_call[2] != arrivals[0][2]
            answers = exchange(far, arrivals[0][2], near, range(9), expected=8, timing=timing)
            assert [(frame, source[1]) for frame, _, source in answers] == [(frame, listen) for frame in range(1, 9)]
            if timing.holds:
                assert np.median([delay_ms for _, delay_ms, _ in answers]) == pytest.approx(45, abs=2)
            report = b"\x80\xc9\x00\x01" + bytes(4)
            for port, receiver in ((listen, far), (listen + 1, far_rtcp)):
                near.sendto(report, ("127.0.0.1", port))
                receiver.settimeout(5)
                assert receiver.recv(100) == report
            counts = relay.stop(number)
    assert counts["forward"] == {"streams": 2, "packets": 103, "lost": 11, "duplicated": 3, "passed": 2}


LIKE_WINDOWS = """
import select, selectors, signal, socket, sys
del signal.SIGHUP, select.epoll, select.poll, selectors.EpollSelector, selectors.PollSelector
selectors.DefaultSelector = selectors.SelectSelector
sys.modules.update(dict.fromkeys(["fcntl", "resource", "termios"]))

def absent(self):
    raise AttributeError("recvmsg")

socket.socket.recvmsg = property(absent)
open("like-windows", "w").close()
"""


def test_the_relay_works_without_what_windows_lacks(monkeypatch):
    """The profiles, the way back, the limit on callers and Ctrl-C. Lateness cannot change what is asserted."""
    Path("sitecustomize.py").write_text(LIKE_WINDOWS)
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()))
    with udp_socket() as far, udp_socket() as near, contextlib.ExitStack() as others:
        listen = ("127.0.0.1", free_rtp_port())
        profiles = ("--profile", "out.dat", "--return-profile", "back.dat")
        with running("relay", "--listen", listen[1], "--to", far.getsockname()[1], *profiles) as relay:
            arrivals = exchange(near, listen, far, range(6), expected=5)
            assert sorted(frame for frame, _, _ in arrivals) == [0, 1, 2, 3, 5]
            assert all(delay_ms > DELAYS_MS[frame] - 0.1 for frame, delay_ms, _ in arrivals)
            answers = exchange(far, arrivals[0][2], near, range(3), expected=2)
            assert [(frame, source) for frame, _, source in answers] == [(1, listen), (2, listen)]
            for _ in range(520):
                others.enter_context(udp_socket()).sendto(b"not RTP", listen)
                if select.select([far], [], [], 0.01)[0]:
                    far.recv(100)
            assert len(exchange(far, arrivals[0][2], near, [3], expected=1)) == 1
            counts = relay.stop(signal.SIGINT)
    assert Path("like-windows").exists()
    assert (counts["forward"]["lost"], counts["return"]["lost"]) == (1, 1)
    assert counts["forward"]["passed"] < 512 and counts["failed_sends"] > 0


def test_the_relay_outlives_a_far_end_that_is_not_listening_yet():
    to, listen = free_rtp_port(), free_rtp_port()
    with udp_socket() as near, running("relay", "--listen", listen, "--to", to, "--profile", "reference") as relay:
        assert not exchange(near, ("127.0.0.1", listen), near, range(5))
        with udp_socket(port=to) as far:
            assert len(exchange(near, ("127.0.0.1", listen), far, range(5, 10), expected=5)) == 5
        relay.stop(signal.SIGINT)


def test_the_relay_refuses_bad_addresses():
    with udp_socket() as taken:
        port = taken.getsockname()[1]
        assert "in use" in refusal("relay", "--listen", port, "--to", free_rtp_port(), "--profile", "reference")
        assert "to itself" in refusal("relay", "--listen", port, "--to", port, "--profile", "reference")
    assert "not an address" in refusal("relay", "--listen", "127.0.0.1", "--to", 99999, "--profile", "reference")


def inside(namespace, command):
    return subprocess.check_output(["ip", "netns", "exec", namespace, *command.split()], text=True)


def voipbench_inside(namespace, *arguments):
    return subprocess.run(
        ["ip", "netns", "exec", namespace, *VOIPBENCH, *arguments], capture_output=True, text=True, timeout=60
    )


@pytest.fixture
def hosts():
    """Two hosts and a router between them, which has a table of someone else's."""
    rig.program("ip"), rig.program("nft"), rig.root()
    names = left, router, right = [f"voipbench-test-{os.getpid()}-{side}" for side in ("left", "router", "right")]
    try:
        for name in names:
            subprocess.run(["ip", "netns", "add", name], check=True)
        inside(
            router, "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0"
        )
        inside(router, "nft add table ip theirs")
        for number, host in enumerate((left, right)):
            inside(router, f"ip link add to{number} type veth peer name out netns {host}")
            for name, link, end in ((router, f"to{number}", 1), (host, "out", 2)):
                inside(name, f"ip addr add 198.18.{number}.{end}/24 dev {link}")
                inside(name, f"ip addr add 2001:db8:{number}::{end}/64 dev {link} nodad")
                inside(name, f"ip link set {link} up")
            inside(host, f"ip route add default via 198.18.{number}.1")
            inside(host, f"ip route add default via 2001:db8:{number}::1")
        for address in ("198.18.1.2", "2001:db8:1::2"):
            inside(left, f"{rig.program('ping')} -n -c 1 -w 10 {address}")
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], check=False)


@pytest.mark.parametrize(
    ("near_host", "far_host", "number"),
    [("198.18.0.2", "198.18.1.2", signal.SIGINT), rig.long("2001:db8::2", "2001:db8:1::2", signal.SIGTERM)],
)
def test_the_gateway_plays_profiles_on_the_chosen_flows_and_tidies_up(hosts, near_host, far_host, number, timing):
    left, router, right = hosts
    before = inside(router, "nft list ruleset")
    arguments = ("--profile", "out.dat", "--return-profile", "back.dat", "--dst", far_host, "--dst-port", "6000-6001")
    with (
        udp_socket(near_host, 0, left) as near,
        udp_socket(far_host, 6000, right) as far,
        udp_socket(far_host, 6002, right) as spared,
        running("gateway", *arguments, namespace=router) as gateway,
    ):
        arrivals = play_exactly(near, (far_host, 6000), far, timing)
        assert {source[:2] for _, _, source in arrivals} == {near.getsockname()[:2]}
        answers = exchange(far, near.getsockname(), near, range(9), expected=8)
        assert [frame for frame, _, _ in answers] == list(range(1, 9))
        assert len(exchange(near, (far_host, 6002), spared, range(9), expected=9)) == 9
        assert gateway.stop(number)["forward"]["packets"] == len(FRAMES)
    assert inside(router, "nft list ruleset") == before


def test_a_gateway_that_stops_lets_go_of_what_it_holds(hosts):
    left, router, right = hosts
    with udp_socket("198.18.0.2", 0, left) as near, udp_socket("198.18.1.2", 6000, right) as far:
        with running("gateway", "--profile", "constant:delay_ms=60000", namespace=router) as gateway:
            assert not exchange(near, far.getsockname(), far, [0], linger_s=2)
            gateway.stop(signal.SIGTERM)
        far.settimeout(5)
        assert far.recv(200) == packet(0, 0)


def test_traffic_flows_on_after_a_kill_and_cleanup_removes_only_what_is_left(hosts):
    left, router, right = hosts
    with (
        udp_socket("198.18.0.2", 0, left) as near,
        udp_socket("198.18.1.2", 6000, right) as far,
        running("gateway", "--profile", "constant:loss_percent=100", "--dst-port", 6000, namespace=router) as killed,
        running("gateway", "--profile", "reference", "--dst-port", 7000, namespace=router),
    ):
        assert not exchange(near, far.getsockname(), far, range(5))
        killed.stop(signal.SIGKILL)
        assert len(exchange(near, far.getsockname(), far, range(5, 10), expected=5)) == 5
        assert json.loads(voipbench_inside(router, "cleanup", "--json").stdout) == {
            "tables": ["voipbench_gateway_27100"],
            "interfaces": [],
        }
        assert set(inside(router, "nft list tables").split()) == {
            "table",
            "ip",
            "ip6",
            "theirs",
            "voipbench_gateway_27102",
        }


def test_netem_says_so_where_the_kernel_has_none(hosts):
    router = hosts[1]
    probe = subprocess.run(
        ["ip", "netns", "exec", router, *["tc", "qdisc", "add", "dev", "to1", "root", "netem"]], capture_output=True
    )
    done = voipbench_inside(router, "netem", "to0", "--set", "delay_ms=5", "--duration-s", "0.1")
    assert (done.returncode, "no netem" in done.stderr and "voipbench gateway" in done.stderr) == (
        (2, True) if probe.returncode else (0, False)
    )
    assert 'no interface "to9"' in voipbench_inside(router, "netem", "to9", "--set", "delay_ms=5").stderr


def through(stage, run):
    """The values of a call through a stage, whose packets must fare as they do in virtual time."""
    if stage == "gateway":
        rig.root()
    options = "--profile", "out.dat", "--device", "sim:buffer=fixed,depth_ms=150", "--codec", "opus"
    options += "--sentences", 1, "--calls", 1
    expected = voipbench_json("run", *options)["results"][1]["values"]
    values = run(*options, "--stage", stage, "--out", "out")[1]["values"]
    for name in ("packets_sent", "packets_lost", "packets_duplicated"):
        assert values[name] == expected[name] > 0
    return values


@pytest.mark.parametrize("stage", ["relay", rig.long("gateway")])
def test_a_run_through_a_stage_has_the_profiles_losses_and_delays(stage):
    through(stage, untimed_run)
    errors_ms = rig.send_errors_ms("out", "speech-out")
    assert 0 < errors_ms.min() <= np.percentile(errors_ms, 10) < 2


@pytest.mark.long
@pytest.mark.parametrize("stage", ["relay", "gateway"])
def test_a_stage_adds_nothing_to_the_devices_delay(stage, timing):
    values = through(stage, timing.run)
    if timing.holds:
        timing.assert_delay(values["delay_ms"], 150, within_ms=2)
