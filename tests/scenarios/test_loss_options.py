"""Packet times, RED and FEC through whole calls, against arithmetic and the buffers' own accounts."""

import subprocess
from pathlib import Path

import numpy as np
import programs
import pytest
import rig
import soundfile
from command_line import refusal, voipbench, voipbench_json

from voipbench.harness import run
from voipbench.harness.call.sent_options import caveats_on_sending
from voipbench.profiles import Profile
from voipbench.rtp import RtpPacket, get_codec
from voipbench.rtp.client import Terms
from voipbench.rtp.redundancy import plain_packets
from voipbench.scenarios.bench import Call

FIVE_PERCENT = "constant:loss_percent=5"
JITTERY = "gaussian:mean_ms=60,sigma_ms=20,loss_percent=3"
FIXED = "sim:buffer=fixed,depth_ms=70"
IN_ORDER = """
class Buffer:
    def __init__(self, codec):
        self.ticks, self.held, self.next = codec.packet_ms * codec.clock_rate // 1000, {}, None

    def push(self, packet, now_s):
        self.next = packet.timestamp - 3 * self.ticks if self.next is None else self.next
        self.held[packet.timestamp] = packet.payload

    def pull(self, now_s):
        self.next += self.ticks
        return self.held.pop((self.next - self.ticks) % 2**32, None)
"""


def values_of(device, codec, profile=FIVE_PERCENT, sentences=6):
    if device == "python":
        Path("in_order.py").write_text(IN_ORDER)
        device = "python:in_order.py:Buffer"
    device = programs.neteq() if device == "neteq" else device
    result = run(device=device, codec=codec, profile=profile, sentences=sentences, calls=1, jobs=1).results[-1]
    assert not result.invalid_reason
    return result.values


@pytest.mark.parametrize(
    ("name", "packet_ms"),
    [("pcmu", 30), *(rig.long("pcmu", ms) for ms in (10, 40, 50, 60)), *(rig.long("opus", ms) for ms in (10, 60))],
)
def test_a_packet_time_adds_to_the_sending_delay_and_not_to_a_fixed_buffers(name, packet_ms):
    values = values_of(FIXED, f"{name},ptime={packet_ms}", "reference", sentences=1)
    assert values["delay_ms"] == pytest.approx(70, abs=0.1)
    assert values["send_delay_ms"] == pytest.approx(20 + packet_ms + values["codec_lag_ms"], abs=0.1)
    assert values["packets_sent"] == pytest.approx(4000 / packet_ms, abs=1) or name == "opus"
    assert values["concealed_percent"] == 0


@pytest.mark.parametrize(
    ("depth", "depth_ms", "recovered"), [(1, 70, 1), rig.long(2, 70, 2), rig.long(3, 70, 3), rig.long(3, 30, 1)]
)
def test_red_recovers_as_many_of_a_burst_as_its_depth_and_the_buffers_allow(depth, depth_ms, recovered):
    profile = Profile("bursts", [0] * 22 + [-1] * 3)
    result, log = rig.jitter_on_sim(profile, f"pcmu,red={depth}", sentences=2, buffer="fixed", depth_ms=depth_ms)
    missing = [frame for frame in range(400) if log[frame][1] == "missing"]
    assert missing == [frame for frame in range(400) if 22 <= frame % 25 < 25 - recovered]
    assert result.values["packets_lost"] == 48 and result.values["late_loss_percent"] == 0
    assert result.values["recovered_percent"] == pytest.approx(4 * recovered, abs=1)
    assert result.values["concealed_percent"] == pytest.approx(4 * (3 - recovered), abs=1)


@pytest.mark.long
@pytest.mark.parametrize("device", ["sim", "neteq", "speexdsp:margin_ms=40", "python"])
def test_opus_with_fec_loses_less_quality_than_without(device):
    plain, with_fec = (values_of(device, codec, sentences=8) for codec in ("opus", "opus,fec=1"))
    assert with_fec["quality_loss"] < plain["quality_loss"] - 0.1
    assert with_fec["concealed_percent"] < plain["concealed_percent"] / 2
    assert with_fec["recovered_percent"] > plain["concealed_percent"] / 2


@pytest.mark.long
def test_a_copy_that_comes_too_late_is_not_taken_for_recovery():
    plain, with_fec = (values_of("sim:buffer=fixed,depth_ms=10", codec) for codec in ("opus", "opus,fec=1"))
    assert with_fec["recovered_percent"] == 0 and with_fec["late_loss_percent"] == 0
    assert with_fec["concealed_percent"] == pytest.approx(plain["concealed_percent"], abs=0.5)


@pytest.mark.long
@pytest.mark.parametrize(
    "codec", ["pcmu,ptime=10", "pcmu,ptime=30", "g722,ptime=60", "pcmu,red=1", "opus,ptime=40,red=2"]
)
@pytest.mark.parametrize("device", ["neteq", "speexdsp"])
def test_the_concealed_share_is_the_one_that_the_buffer_reports(device, codec):
    values = values_of(device, codec, JITTERY)
    assert values["concealed_percent"] == pytest.approx(values["reported_concealed_percent"], rel=0.15, abs=0.6)
    assert values["reported_delay_error_ms"] < 0.2 and values["missing_speech_s"] == 0
    assert values.get("recovered_percent", 1) > 0.5


@pytest.mark.long
@pytest.mark.parametrize("packet_ms", [10, 30, 50, 60])
def test_late_loss_counts_every_frame_of_a_late_packet(packet_ms):
    """Seven entries in a row are slow, so that each packet time meets them in every phase."""
    profile = Profile("slow", [0] * 64 + [100] * 7)
    result, _ = rig.jitter_on_sim(profile, f"pcmu,ptime={packet_ms}", sentences=16, buffer="fixed", depth_ms=60)
    assert result.values["late_loss_percent"] == pytest.approx(100 * 7 / 71, abs=1.5)
    assert result.values["concealed_percent"] == pytest.approx(result.values["late_loss_percent"], abs=0.7)


@pytest.mark.long
@pytest.mark.parametrize(
    ("far_codec", "delay_ms"), [("pcmu,ptime=30,red=1", {60, 70}), ("pcma,ptime=50,red=1", {130, 140})]
)
def test_between_two_terminals_each_sends_in_its_own_way(far_codec, delay_ms):
    """The gateway adds 40 ms, and waits for the third frame of a packet of 50 ms."""
    options = "--codec", "pcmu", "--far-codec", far_codec, "--profile", "reference"
    results = voipbench_json("run", "ts103189:QoS_Voice_el_04", *options)["results"]
    assert {round(result["values"]["end_to_end_delay_ms"]) for result in results} == delay_ms


@pytest.mark.long
def test_an_export_with_red_is_taken_back_with_its_recovered_speech():
    options = "--codec", "pcmu,ptime=30,red=1", "--sentences", 4, "--calls", 1, "--profile", "constant:loss_percent=10"
    voipbench("export", *options, "--out", "out")
    assert "a=rtpmap:121 red/8000\na=fmtp:121 0/0\n" in next(Path("out").glob("*.sdp")).read_text()
    decoder = get_codec("pcmu").decoder()
    for pcap in Path("out").glob("*.pcap"):
        argv = [rig.program("tshark"), "-r", pcap, "-T", "fields", "-e", "frame.time_relative", "-e", "udp.payload"]
        lines = subprocess.run(argv, capture_output=True, text=True, check=True).stdout.splitlines()
        packets = [(float(time_s), RtpPacket.parse(bytes.fromhex(data))) for time_s, data in map(str.split, lines)]
        audio = np.zeros(round((packets[-1][0] + 1) * 8000))
        for _, packet in plain_packets(packets, [121]):
            samples = decoder.decode(packet.payload) / 32768
            audio[480 + (packet.timestamp - packets[0][1].timestamp) % 2**32 :][: len(samples)] = samples
        soundfile.write(pcap.with_suffix(".wav"), audio, 8000)
    values = voipbench_json("report", "out", "--start-ms", 0)["results"][1]["values"]
    assert values["delay_ms"] == pytest.approx(60, abs=0.1)
    assert values["recovered_percent"] > 5 and values["concealed_percent"] < 2.5


@pytest.mark.long
def test_a_device_that_is_not_known_to_read_red_refuses_it():
    assert "the word red" in refusal("run", "--device", programs.step(60), "--codec", "pcmu,red=1")
    assert "{red_payload_type}" in refusal("run", "--device", programs.offline("pcap", 60), "--codec", "pcmu,red=1")
    assert "prescribe the packets" in refusal("run", "ts26114", "--codec", "pcmu,ptime=40")
    assert "at least min_delay_ms and 60" in refusal(
        "run", "--device", programs.neteq("max_delay_ms=40"), "--codec", "pcmu,ptime=60"
    )


@pytest.mark.long
def test_a_result_says_so_if_the_encoder_made_no_fec_after_all():
    result, _ = rig.jitter_on_sim(Profile("none", [0]), "opus,fec=1,loss=2", sentences=2)
    assert any("put FEC into only" in caveat for caveat in result.caveats)


def test_a_result_says_what_was_sent_in_place_of_what_was_asked_for():
    asked, call = get_codec("opus:32,ptime=40"), Call("call", 1)
    assert not caveats_on_sending(asked, [Terms.usual(asked)], [], call)
    (caveat,) = caveats_on_sending(asked, [Terms(get_codec("opus:12,ptime=40"), 96, 96, packet_ms=20)], [], call)
    assert "opus:12000 was sent in place of opus:32000,ptime=40" in caveat


@pytest.mark.long
@pytest.mark.parametrize(("codec", "has_copies"), [("pcmu", False), ("pcmu,red=1", True), ("opus,fec=1", True)])
def test_a_sending_test_says_that_our_receiver_plays_no_copies(codec, has_copies):
    Path("plan.toml").write_text(
        '[[test]]\nid = "x"\nprocedure = "pairs"\nparameters = { directions = ["send"], reference_pairs = 2 }\n'
        'radio = [{ name = "gap", action = "handover", in_pause = true, uplink = "handover:at_s=3,forwarded=false" }]'
    )
    clean, lossy = voipbench_json("run", "plan.toml", "--codec", codec, "--sentences", 2)["results"]
    assert "plays no copy" not in str(clean)
    assert ("plays no copy" in str(lossy)) == has_copies
