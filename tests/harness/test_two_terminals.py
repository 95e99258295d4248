"""Two real softphones, captures at both ends, and the reports of TS 103 189 clause 7."""

import json
import math
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import rig
from browser import opened
from children import finish_with_a_stall, start
from command_line import refusal, voipbench, voipbench_json
from pytest import approx
from scapy.layers.inet import IP, TCP, UDP
from scapy.utils import wrpcap
from timing import Timing

from voipbench.harness import open_run
from voipbench.rtp import RtpPacket

VOICE = "ts103189:QoS_Voice_"
LOSSY = "\n".join(["80"] * 47 + ["-1", "-1", "80"])


def test_two_captures_give_the_figures_of_the_call():
    Path("net.dat").write_text(LOSSY)
    call = voipbench_json("run", f"{VOICE}np_01", "--sentences", 2, "--profile", "net.dat", "--out", "out")["results"][
        2
    ]
    (folder,) = Path("out/calls").glob("03-*/001-*")
    captures = folder / "far.pcap", folder / "call.pcap"
    linked = voipbench_json("analyze", "network", *captures, "--clock-offset-ms", 0)["streams"]
    assert [stream["path"] for stream in linked] == ["A to B", "B to A"]
    for stream in linked:
        assert stream["network_delay_ms"] == approx(call["values"]["network_delay_ms"], abs=0.01) == 80
        assert stream["loss_period_lengths"][:17] == call["values"]["loss_period_lengths"] == [2] * 17
        assert set(stream["inter_loss_period_lengths"]) == {0, 49}
    for stream in voipbench_json("analyze", "network", *captures)["streams"]:
        assert stream["network_delay_ms"] is None and stream["noticeable_loss_percent"] == 50


def test_access_time_counts_from_the_first_syn_of_the_last_connection():
    def at(time_s, packet):
        packet.time = time_s
        return packet

    out, back = IP(src="10.0.0.1", dst="10.0.0.2"), IP(src="10.0.0.2", dst="10.0.0.1")
    tcp = [(1, out, 4000, "S"), (5, out, 4001, "S"), (6, out, 4001, "S"), (6.1, back, 554, "SA"), (6.2, out, 4002, "A")]
    packets = [at(time_s, ip / TCP(sport=port, dport=554, flags=flags)) for time_s, ip, port, flags in tcp]
    rtp = [back / UDP(sport=6000, dport=6002) / RtpPacket(26, n, 3600 * n, 7, bytes(99)).to_bytes() for n in range(20)]
    wrpcap("stream.pcap", packets + [at(6.75 + n / 25, packet) for n, packet in enumerate(rtp)])
    assert voipbench_json("analyze", "access", "stream.pcap")["streams"] == [
        {"ssrc": 7, "server": "10.0.0.2", "access_time_ms": 1750}
    ]
    assert "no TCP SYN" in refusal("analyze", "access", "stream.pcap", "--portal", "10.0.0.3")


@pytest.fixture
def finished():
    Path("bench.toml").write_text('[setup]\nphone = "=Acme X1"')
    options = "--far-device", "sim:output_delay_ms=188.625", "--bench", "bench.toml", "--sentences", 2, "--calls", 2
    voipbench("run", f"{VOICE}el_03", f"{VOICE}el_04", "--device", "sim:send_gain_db=3", *options, "--out", "out")


def test_the_pie_has_equal_segments_with_the_limit_on_its_circle(finished):
    with opened("out/report.html") as page:
        paths = page.locator(".pie path.met, .pie path.missed").evaluate_all(
            "all => all.map(p => [p.getAttribute('class'), p.getAttribute('d')])"
        )
        circle = float(page.locator(".pie .limit").get_attribute("r"))
        lines = page.evaluate("document.querySelector('.chart > div').data.map(trace => [trace.name, trace.y])")
    numbers = [list(map(float, re.findall(r"-?[\d.]+", path))) for _, path in paths]
    assert [round(math.degrees(math.atan2(n[2], -n[3]))) % 360 for n in numbers] == [0, 90, 180, 270]
    # A JLR of -3 dB is on its bound, one of 0 fills the segment, and 250 ms is a whole span outside.
    assert [n[4] for n in numbers[:3]] == approx([circle, 1, 2 * circle - 1], abs=0.005) and circle == 0.7071
    assert [kind for kind, _ in paths[1:]] == ["met", "missed", "met"]
    assert lines == [["A to B", approx([250] * 2, abs=0.1)], ["B to A", approx([61.4] * 2, abs=0.1)]]


def test_a_name_that_begins_with_an_equals_sign_stays_text_and_anonymous_reports_lack_it(finished):
    manifest = Path("out/run.json")
    manifest.write_text(manifest.read_text().replace("sim:send_gain_db=3", "=HYPERLINK(1)"))
    named = voipbench_json("report", "out", "--anonymous")
    book = openpyxl.load_workbook("out/results.xlsx")
    device, value = book["Values"]["D2"], book["Values"]["H2"]
    assert (device.data_type, device.value[:13], value.value) == ("s", "=HYPERLINK(1)", approx(-3, abs=0.1))
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)
    assert ("bench: setup", "phone = =Acme X1") in book["Set-up"].values
    texts = [zipfile.ZipFile("out/anonymous/results.xlsx").read("xl/sharedStrings.xml").decode()]
    texts += [Path("out/anonymous", name).read_text() for name in ("report.html", "result.json")]
    assert all(
        "device 1 + device 2" in text and not re.search("HYPERLINK|Acme|188.625|bench.toml", text) for text in texts
    )
    assert [each["values"] for each in json.loads(texts[-1])["results"]] == [
        each["values"] for each in named["results"]
    ]


@pytest.mark.long
def test_two_sims_on_the_wall_clock_read_as_they_do_in_virtual_time(timing):
    found = timing.run(
        f"{VOICE}el_04", "--device", "sim:buffer=fixed,depth_ms=80", "--far-codec", "pcmu", "--realtime", "--calls", 1
    )
    assert [(result["path"], result["values"]["send_error_max_ms"] > 0) for result in found] == [
        ("A to B", True),
        ("B to A", True),
    ]
    if timing.holds:
        delays_ms = [result["values"]["end_to_end_delay_ms"] for result in found]
        timing.assert_delay(delays_ms, [40 + 40 + 80 + 1.4] * 2, within_ms=3)


@pytest.mark.parametrize(("stage", "far_codec"), [("relay", "pcmu"), rig.long("gateway", "g722")])
def test_a_stage_between_two_sims_gives_what_the_built_in_network_does(stage, far_codec, timing):
    if stage == "gateway":
        rig.root()
    Path("net.dat").write_text(LOSSY)
    Path("plan.toml").write_text(
        '[[test]]\nid = "one-way"\nprocedure = "path-delay"\nconditions = ["net.dat"]\n'
        'pair = {impaired = true, subject = "A"}'
    )
    options = "plan.toml", "--device", "sim:buffer=fixed,depth_ms=80", "--far-codec", far_codec, "--calls", 1
    virtual = [result["values"]["end_to_end_delay_ms"] for result in voipbench_json("run", *options)["results"]]
    staged = timing.run(*options, "--stage", stage)
    folder = sorted(Path("voipbench-runs").iterdir())[-1]
    (call,) = open_run(folder).calls("net")
    for packets in (call.packets, call.uplink_packets):
        is_lost = np.isnan(packets["planned_s"])
        assert {frame % 50 for frame in packets["frame"][is_lost]} == {47, 48}
        if timing.holds:
            assert np.isnan(packets["actual_s"][is_lost]).all()
            # A host that wakes slowly holds most packets up, but a wrong delay shows in the quickest too.
            delays_ms = 1000 * (packets["actual_s"] - packets["offered_s"])
            assert np.nanmin(delays_ms) == approx(80, abs=0.5)
            timing.assert_delay(np.nanmedian(delays_ms), 80, within_ms=1)
    assert virtual[1] - virtual[0] == approx(80, abs=0.1)
    if timing.holds:
        timing.assert_delay([result["values"]["end_to_end_delay_ms"] for result in staged], virtual, within_ms=3)


@pytest.mark.long
@pytest.mark.realtime
@pytest.mark.parametrize(
    ("options", "stalled"),
    [(["--realtime"], slice(0, 2)), (["--stage", "relay"], slice(2, 4)), (["--stage", "relay"], slice(0, 4))],
    ids=["the sims", "the way into the stage", "all"],
)
def test_a_stall_with_no_packet_in_the_network_blames_the_rig(options, stalled):
    """With no delay the network holds nothing that could leave late. The sims' pacers start before the network's."""
    process, started = start("run", f"{VOICE}el_04", "--profile", "reference", "--calls", 1, *options, "--json")
    pacers = [(pid, line) for pid, line in started.items() if "pacer" in line]
    document = finish_with_a_stall(process, dict(pacers[stalled]), "pacer", 0.5)
    first, *_ = Timing().read(document)
    assert first["reason"].startswith("the rig") and first["values"]["send_error_max_ms"] > 400


@pytest.mark.long
def test_the_electrical_tests_run_between_two_baresips(timing):
    rig.program("baresip")
    short = "--device", "baresip", "--sentences", 2, "--calls", 2
    found = timing.run(
        *(VOICE + name for name in ("el_02", "el_03", "el_04", "func_01")), "--profile", "reference", *short
    )
    for response, loudness, delay, setup in (found[0::2], found[1::2]):
        assert setup["values"]["calls_set_up"] == 2
        if timing.holds:
            gains = zip(response["values"]["frequencies_hz"], response["values"]["gains_db"], strict=True)
            assert max(abs(gain_db) for hz, gain_db in gains if 200 <= hz <= 4000) < 1.5
            assert loudness["values"]["jlr_db"] == approx(0, abs=0.5)
            # A packet to send, a buffer of five or six, and up to two more in the sound card.
            assert 120 < delay["values"]["end_to_end_delay_ms"] < 180
            assert 0 < setup["values"]["setup_time_ms"] < 100


@pytest.mark.long
def test_the_network_between_two_baresips_shows_in_its_figures_and_in_their_audio(timing):
    rig.program("baresip")
    Path("net.dat").write_text(LOSSY.replace("80", "300"))
    found = timing.run(f"{VOICE}np_01", "--device", "baresip", "--sentences", 2, "--profile", "net.dat")
    for clean, impaired in ((found[way]["values"], found[way + 2]["values"]) for way in (0, 1)):
        assert (clean["packets_lost"], set(impaired["loss_period_lengths"])) == (0, {2})
        assert impaired["network_loss_percent"] == approx(4, abs=0.3)
        if timing.holds:
            assert impaired["network_delay_ms"] == approx(300, abs=2)
            # In each call, the buffer may settle a packet or two apart.
            assert impaired["end_to_end_delay_ms"] - clean["end_to_end_delay_ms"] == approx(300, abs=45)
            assert clean["mos"] > impaired["mos"] + 0.3
