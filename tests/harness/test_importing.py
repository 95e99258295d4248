import re
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
import rig
from captures import ADDRESSES, ETHERNET, rtp, udp, write
from command_line import refusal, voipbench, voipbench_json
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, IP

from voipbench.harness import run
from voipbench.harness.errors import is_bad_input
from voipbench.harness.inputs.profile_sources import resolve_profile
from voipbench.profiles import read_profile

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def imported(text, options="", name="log.txt"):
    Path(name).write_text(text, encoding="utf-8")
    return resolve_profile(f"{name}:{options}").delays_ms.tolist()


@pytest.mark.parametrize("spec", ["pcmu", "amr-wb"])
@pytest.mark.parametrize(
    "profile",
    [
        "dly_profile_40msDRX_22pct_BLER_e2e",
        "dly_artificial_volte_profile",
        "pareto:loss_percent=4,burst_frames=2,duplicate_percent=2",
    ],
)
def test_a_profile_that_is_played_captured_and_imported_comes_back(profile, spec):
    rig.codec(spec)
    run(profile=profile, codec=spec, sentences=6 if "volte" not in profile else 2, calls=1, out="out")
    (folder,) = Path("out").glob("calls/*/002-*")
    played = read_profile(folder / "profile.dat")
    voipbench("profile", "import", folder / "call.pcap", "-o", "back.dat", "--base-ms", played.compensation_ms)
    back, log = read_profile("back.dat"), np.genfromtxt(folder / "packets.csv", delimiter=",", names=True)
    frames = np.unique(log["frame"][(log["frame"] >= 150) & (log["frame"] < min(len(back), len(played) + 150))]).astype(
        int
    )
    assert len(frames) > 250
    if spec == "amr-wb":  # in a pause, a lost packet's frame cannot be known
        assert np.mean(np.abs(back.delays_ms[frames] - played.delays_ms[frames - 150]) < 0.011) > 0.985
        frames = frames[played.delays_ms[frames - 150] >= 0]
    assert back.delays_ms[frames] == pytest.approx(played.delays_ms[frames - 150], abs=0.011)
    assert back.duplicate_delays_ms[frames] == pytest.approx(played.duplicate_delays_ms[frames - 150], abs=0.011)


def test_one_capture_loses_its_skew_and_keeps_its_step_pause_and_outage():
    frames = np.array([*range(1000), *range(1049, 2000), *range(2400, 3000)])
    sequences = np.where(frames < 1000, frames, frames - 49)
    times_s = 0.02 * frames * 1.0001 + 0.05 * (frames > 1000)
    write(
        [(t, rtp(int(n), 160 * int(f), marker=f == 1049)) for t, n, f in zip(times_s, sequences, frames, strict=True)]
    )
    profile = resolve_profile("call.pcap")
    assert "100.0 ppm" in profile.description
    assert profile.delays_ms == pytest.approx(
        [0] * 1000 + list(range(1, 50)) + [50] * 951 + [-1] * 400 + [50] * 600, abs=0.02
    )


def test_a_pause_moves_the_profile_on():
    write([(0, rtp(10, 1600)), (1, rtp(11, 9600, marker=True))])
    assert resolve_profile("call.pcap").delays_ms.tolist() == [0] * 51


def test_packets_of_other_lengths_cover_their_frames():
    write([(0.06 * n + 0.01 * (n == 1), rtp(n, 480 * n, bytes(480))) for n in (0, 1, 3)])
    assert resolve_profile("call.pcap").delays_ms.tolist() == [0, 0, 0, 10, 10, 10, -1, -1, -1, 0, 0, 0]


@pytest.mark.parametrize("pings_at", [[0], [0, 25]])
def test_two_captures_give_one_way_delays_on_corrected_clocks(pings_at):
    def far(time_s):
        return 7.5 + time_s * (1 + 60e-6)

    back = IP(src="192.0.2.2", dst="192.0.2.1")
    here, there, delays_ms = [], [], [-1 if n in (0, 77) else 30 + 20 * (n % 3) for n in range(1000)]
    for number, at_s in enumerate(pings_at):
        request, reply = ETHERNET / ADDRESSES / ICMP(seq=number), ETHERNET / back / ICMP(type=0, seq=number)
        here += [(at_s, request), (at_s + 0.0021, reply)]
        there += [(far(at_s + 0.001), request), (far(at_s + 0.0011), reply)]
    for number, delay_ms in enumerate(delays_ms):
        packet, sent_s = rtp(number, 160 * number), 1 + 0.02 * number
        here.append((sent_s, packet))
        if delay_ms >= 0:
            there.append((far(sent_s + delay_ms / 1000), packet))
        if number < 50:  # looped back, as in the Annex
            there.append((far(sent_s + 0.1), ETHERNET / back / udp(packet)))
            here.append((sent_s + 0.112, ETHERNET / back / udp(packet)))
    write(here, "sender.pcap"), write(there, "receiver.pcap")
    found = voipbench_json(
        "profile", "import", "receiver.pcap", "--sent", "sender.pcap", "--tethering-rtt-ms", 4, "-o", "out.dat"
    )
    assert found["clock_skew_ppm"] == pytest.approx(60, abs=0.1)
    # The offset is that at one of the pings.
    assert found["clock_offset_ms"] in [pytest.approx(7500 + 0.06 * at_s, abs=0.01) for at_s in pings_at]
    ways = {way["direction"]: (way["min_ms"], way["median_ms"], way["max_ms"]) for way in found["one_way_delays"]}
    assert ways == {"send": pytest.approx((28, 48, 68), abs=0.02), "receive": pytest.approx((10, 10, 10), abs=0.02)}
    assert read_profile("out.dat").delays_ms == pytest.approx([-1 if ms < 0 else ms - 2 for ms in delays_ms], abs=0.02)


def test_two_captures_with_unrelated_clocks_give_no_one_way_delay():
    packets = [rtp(number, 160 * number) for number in range(100)]
    write([(0.02 * n, packet) for n, packet in enumerate(packets)], "sender.pcap")
    write([(3 + 0.02 * n + 0.01 * (n % 2), packet) for n, packet in enumerate(packets) if n >= 20], "receiver.pcap")
    arguments = ("profile", "import", "receiver.pcap", "--sent", "sender.pcap", "-o", "out.dat")
    found = voipbench_json(*arguments)
    assert [found[key] for key in ("one_way_delays", "frames", "loss_percent", "min_ms", "max_ms")] == [
        [],
        80,
        0,
        0,
        10,
    ]
    assert voipbench_json(*arguments, "--clock-offset-ms", 2975)["one_way_delays"][0]["min_ms"] == 25


def test_with_unrelated_clocks_the_way_back_is_not_taken_for_the_way_there():
    back = ETHERNET / IP(src="192.0.2.2", dst="192.0.2.1")
    out, answers = [rtp(n, 160 * n) for n in range(50)], [back / udp(rtp(n, 160 * n, ssrc=9)) for n in range(80)]

    def timed(packets, offset_s, jitter_s=0.0):
        return [(offset_s + 0.02 * n + jitter_s * (n % 5 == 1), packet) for n, packet in enumerate(packets)]

    write(timed(out, 0) + timed(answers, 0.03, 0.015), "a.pcap")
    write(timed(out, 5.03, 0.01) + timed(answers, 5), "b.pcap")
    assert resolve_profile("b.pcap:sent=a.pcap").delays_ms.tolist() == [0, 10, 0, 0, 0] * 10
    assert resolve_profile("a.pcap:sent=b.pcap").delays_ms.tolist() == [0, 15, 0, 0, 0] * 16


def test_a_mahimahi_trace_queues_packets_until_there_is_room():
    trace = "5\n25\n110\n111\n140\n"
    assert imported(trace, name="a.down") == [5, 5, 70, 50, 30, 10, 20]
    assert imported(trace, "packet_bytes=1000", name="a.down") == [5, 5, 70, 51, 31, 40, 25]
    assert imported(trace, "packet_bytes=1000,queue_bytes=2000", name="a.down") == [5, 5, 70, 51, -1, -1, 20]


def test_cross_traffic_adds_the_wait_that_queueing_theory_predicts():
    # M/D/1 at a load of 0.8, served every 2 ms: a mean wait of 4 ms, plus one service.
    delays_ms = imported(
        "".join(f"{time_ms}\n" for time_ms in range(2, 400_001, 2)), "cross_kbps=4800,packet_bytes=1", "trace"
    )
    assert np.mean(delays_ms) == pytest.approx(4.5, abs=1)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time_s,delay_ms\n0,30.5\n0.04,\n0.08,50\n", ""),
        ("Drive 4\n\nZeit (s);Latency (ms);Zelle\n0,00;30,5;A\n0,04;-1;A\n0,08;50;B\n", "time_column=zeit"),
        ("pub_time(ms) sub_time(ms) delay(ms)\n1723189086537 1 30.5\n1723189086577 1 nan\n1723189086617 1 50\n", ""),
        (
            '"timestamp","RTT [s]"\n"2024-08-09T23:59:59.96Z",0.061\n'
            '"2024-08-10T00:00:00Z",timeout\n"2024-08-10T00:00:00.04Z",0.1\n',
            "",
        ),
        ("time\towd\n23:59:59.96\t30.5\n00:00:00\tlost\n00:00:00.04\t50\n", ""),
        (
            "7 61000 0\n8 -1 40\n9 100000 80\n",
            "time_column=3,time_unit=ms,delay_column=2,delay_unit=us,round_trip=true",
        ),
        ("30.5\n-1\n50\n", "interval_ms=40"),
    ],
)
def test_a_delay_log_is_read_in_its_usual_forms(text, options):
    assert imported(text, options) == [30.5, 30.5, -1, -1, 50, 50]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("time_s,delay_ms\n0,30\n1,3o\n", "", 'line 3: "3o" is not a delay'),
        ("time_s,delay_ms\n0,30\nl,30\n", "", 'line 3: "l" is not a time'),
        ("time_s,delay_ms\n0,30\n1,30,5\n", "", "line 3: 3 columns"),
        ("t delay cell\n0 30 A\n1 B\n2 30 B\n", "", "line 3: 2 columns"),
        ("time,delay\n0,30\n20,30\n", "", "Give time_unit"),
        ("a,b,c\n0,30,1\n1,30,1\n", "", "delay_column. The columns are a, b, c"),
        ("5\n3\n", "kind=mahimahi", "line 2"),
        ("30\n", "cross_kbps=5", "takes no cross_kbps"),
        ("30\n", "start_s=5", "ends at"),
    ],
)
def test_a_faulty_log_is_an_error_that_says_where(text, options, cause):
    with pytest.raises(ValueError, match=cause):
        imported(text, options)


@pytest.mark.parametrize(
    "text",
    [
        "PING h (192.0.2.1) 56(84) bytes of data.\n64 bytes from 192.0.2.1: icmp_seq=1 ttl=57 time=41.0 ms\n"
        "64 bytes from 192.0.2.1: icmp_seq=1 ttl=57 time=99 ms (DUP!)\n"
        "64 bytes from 192.0.2.1: icmp_seq=3 ttl=57 time=100 ms\n\n"
        "--- h ping statistics ---\n4 packets transmitted, 2 received, 50% packet loss, time 3000ms\n",
        "64 bytes from 192.0.2.1: icmp_seq=0 ttl=57 time=41.000 ms\nRequest timeout for icmp_seq 1\n"
        "Request timeout for icmp_seq 2\n"
        "64 bytes from 192.0.2.1: icmp_seq=2 ttl=57 time=100.000 ms\nRequest timeout for icmp_seq 3\n",
        "Pinging 192.0.2.1 with 32 bytes of data:\r\nReply from 192.0.2.1: bytes=32 time=41ms TTL=57\r\n"
        "Request timed out.\r\n"
        "Reply from 192.0.2.1: bytes=32 time=100ms TTL=57\r\nReply from 192.0.2.9: Destination host unreachable.\r\n",
    ],
    ids=["Linux", "macOS", "Windows"],
)
def test_ping_output_is_read(text):
    assert imported(text) == [20.5] * 50 + [-1] * 50 + [50] * 50 + [-1] * 50


def test_a_real_ping_is_read_with_its_interval():
    output = subprocess.check_output([rig.program("ping"), "-n", "-D", "-c", "6", "-i", "0.2", "127.0.0.1"], text=True)
    delays_ms = imported(output)
    # A busy host stretches the interval, so ping's own time stamps say what it was.
    stamps_s, trips_ms = np.array(re.findall(r"\[([\d.]+)\].* time=([\d.]+)", output), float).T
    assert 0.02 * len(delays_ms) == pytest.approx(6 * np.ptp(stamps_s - trips_ms / 1000) / 5, abs=0.021)
    assert (min(delays_ms), max(delays_ms)) == pytest.approx((trips_ms.min() / 2, trips_ms.max() / 2), abs=0.001)


@given(
    st.lists(
        st.sampled_from(
            [*'0123456789,;.\t \n\n\n-e"', "time", "delay_ms", "icmp_seq=", " time=", " ms", "1e9", "TTL=1"]
        )
    )
)
def test_any_text_is_a_profile_or_a_clear_error(parts):
    try:
        with warnings.catch_warnings(action="ignore"):
            assert imported("".join(parts))
    except ValueError as error:
        assert is_bad_input(error)


def test_profiles_are_cut_looped_joined_and_searched():
    Path("a.dat").write_text("10\n20 21\n-1\n40\n")
    voipbench("profile", "cut", "a.dat", "--start-s", 0.02, "--length-s", 0.04, "-o", "cut.dat")
    voipbench("profile", "loop", "cut.dat", "--length-s", 0.06, "-o", "loop.dat")
    voipbench("profile", "join", "loop.dat", "constant:delay_ms=5,frames=1", "-o", "join.dat")
    assert Path("join.dat").read_text() == "20 21\n-1\n20 21\n5\n"
    voipbench("profile", "cut", "a.dat", "--start-s", 0.04, "--length-s", 9, "-o", "end.dat")
    assert Path("end.dat").read_text() == "-1\n40\n"
    Path("long.dat").write_text("30\n" * 500 + "90\n" * 100 + "30\n" * 1400 + "-1\n" * 100 + "30\n" * 900)
    found = voipbench_json("profile", "worst", "long.dat", "--length-s", 10)
    assert (found["start_s"], found["frames"], found["loss_percent"]) == (36, 500, 20)
    assert voipbench_json("profile", "show", "long.dat:worst_s=10")["loss_percent"] == 20
    assert "takes no ssrc" in refusal("profile", "import", "a.dat", "--ssrc", "1", "-o", "out.dat")


@pytest.mark.long
def test_every_real_trace_imports_and_runs_and_its_outage_survives():
    traces = sorted(rig.test_data("traces").iterdir())
    for trace in traces:
        profile = resolve_profile(str(trace))
        (result,) = run(profile=f"{trace}:worst_s=32", codec="pcmu", sentences=8, calls=1).results[1:]
        assert (result.condition, result.verdict) == (trace.stem, "measured")
        if trace.suffix == ".txt":
            assert profile.delays_ms.max() == np.loadtxt(trace, skiprows=1, usecols=2).max()
        else:
            assert profile.delays_ms.max() >= np.diff(np.loadtxt(trace)).max() - 20
        if profile.delays_ms.max() > 4000:
            assert sum(event.duration_ms for event in result.events if event.kind == "dropout") > 1500
            assert result.values["max_quality_loss"] > 1
    assert len(traces) >= 6


def test_one_command_goes_from_a_capture_to_a_report():
    capture = rig.test_data("captures/opus_late_and_loss.pcapng")
    result = voipbench_json("run", "--profile", capture, "--sentences", 10, "--calls", 1, "--out", "out")["results"][1]
    assert (result["condition"], result["values"]["delay_ms"] > 60) == ("opus_late_and_loss", True)
    assert Path("out/report.html").exists()


def test_a_draining_queue_in_a_log_gains_no_reordering():
    delays_ms = imported("time_ms,delay_ms\n0,20\n60,200\n120,140\n180,80\n240,20\n")
    assert delays_ms == [20, 20, 20, *range(200, 0, -20), 20, 20]
