import contextlib
import random
import re
import subprocess
from pathlib import Path

import evs_stand_in
import numpy as np
import pytest
import rig
from command_line import refusal, voipbench_json
from hypothesis import given
from hypothesis import strategies as st
from traffic import udp_socket

from voipbench.rtp import PacketError, RtpPacket, get_codec
from voipbench.rtp.capture.formats import codec_of, users_format
from voipbench.rtp.clock import Clock
from voipbench.rtp.codecs import Frame, to_pcm
from voipbench.rtp.codecs.evs_files import from_g192, read_frames, to_g192, to_mime
from voipbench.rtp.codecs.evs_payload import NO_DATA, EvsFrame, bits_of, pack, request_byte, unpack
from voipbench.rtp.pcap_writer import write_pcap
from voipbench.rtp.sender import Sender

FILES = ["io_12650_dtx.192", "io_12650_dtx.evs", "swb_13200_ca_dtx.192", "swb_24400_dtx.192", "swb_24400_dtx.evs"]
SPEECH_KINDS = [*range(12), *range(0x30, 0x39)]


def frame(kind, seed=0):
    width = bits_of(kind)
    return EvsFrame(kind, (random.Random(seed).getrandbits(width - 1) << -width % 8).to_bytes((width + 7) // 8))


def dissected(spec, payloads, dissector, fields, *options):
    codec = get_codec(spec)
    packets = Sender.seeded(codec, "", Clock()).packets([Frame(payload) for payload in payloads])
    ends = ("127.0.0.1", 4000), ("127.0.0.1", 4002)
    write_pcap(Path("call.pcap"), [(1e9 + time_s, *ends, packet.to_bytes()) for time_s, packet in packets])
    argv = [rig.program("tshark"), "-r", "call.pcap", "-d", "udp.port==4002,rtp", "-T", "fields", *options]
    argv += ["-d", f"rtp.pt=={codec.payload_type},{dissector}", *(f"-e{name}" for name in [*fields, "_ws.expert"])]
    rows = [line.split("\t") for line in subprocess.run(argv, capture_output=True, text=True).stdout.splitlines()]
    assert len(rows) == len(payloads) and not any(row[-1] for row in rows)
    return [row[:-1] for row in rows]


def test_tshark_reads_compact_payloads_as_the_modes_that_we_meant():
    infos = dissected("evs", [pack([frame(kind)]) for kind in SPEECH_KINDS], "evs", ["_ws.col.Info"])
    for kind, (info,) in zip(SPEECH_KINDS, infos, strict=True):
        assert ("AMR-WB IO" in info, "Primary" in info) == (kind > 15, kind < 15)
        assert float(re.findall("[0-9.]+", info)[-1]) == frame(kind).bitrate / 1000


def test_tshark_reads_header_full_payloads_and_their_requests():
    payloads = [
        pack([frame(6), frame(4)], request_byte(9600, "swb", 0)),
        pack([frame(0x32), frame(0x38)], request_byte(8850, "wb", 0)),
        pack([frame(4)], request_byte(13200, "swb", 3)),
    ]
    fields = ["evs.bit_rate_mode_0", "evs.bit_rate_mode_1", "evs.cmr_t", "evs.cmr_t3_d", "evs.cmr_t1_d", "evs.cmr_t6_d"]
    assert dissected("evs", payloads, "evs", fields) == [
        ["6,4", "", "3", "3", "", ""],
        ["", "2,8", "1", "", "1", ""],
        ["4", "", "6", "", "", "5"],
    ]


@pytest.mark.parametrize("is_aligned", [False, True])
@pytest.mark.parametrize(("name", "band", "prefix"), [("amr", "Narrowband", "nb"), ("amr-wb", "Wideband", "wb")])
def test_tshark_reads_every_amr_mode_and_its_request(name, band, prefix, is_aligned):
    rates, payloads = rig.codec(name).bitrates, []
    for bitrate, request in zip(rates, rates[::-1], strict=True):
        codec = get_codec(f"{name}:{bitrate},octet-align={is_aligned:d}").requesting(request)
        payloads.append(codec.encode(to_pcm(rig.speech(codec.sample_rate, 1)), dtx=False)[100].payload)
    packing = "RFC 3267 octet aligned" if is_aligned else "RFC 3267 BW-efficient"
    options = "-o", f"amr.encoding.version:{packing}", "-o", f"amr.mode:{band} AMR"
    rows = dissected(name, payloads, "amr", [f"amr.{prefix}.toc.ft", f"amr.{prefix}.cmr"], *options)
    assert rows == [[str(mode), str(len(rates) - 1 - mode)] for mode in range(len(rates))]


@pytest.mark.parametrize("options", ["", "hf-only=1,"])
@pytest.mark.parametrize("packet_frames", [1, 3])
@pytest.mark.parametrize("name", FILES)
def test_real_frames_go_through_rtp_and_back_unchanged(name, packet_frames, options):
    path = rig.test_data(f"evs/{name}")
    codec, sent = get_codec(f"evs:{options}file={path}"), read_frames(path)
    frames = codec.encode(np.zeros(len(sent) * codec.frame_samples, np.int16))
    received = [EvsFrame(sent[0].kind & 0x30 | NO_DATA)] * len(sent)
    for _, packet in Sender(codec, 1, 0, 0, Clock(), packet_frames=packet_frames).packets(frames):
        packet = RtpPacket.parse(packet.to_bytes())
        carried = unpack(packet.payload, codec.header_full)[0]
        received[packet.timestamp // 320 : packet.timestamp // 320 + len(carried)] = carried
    assert (to_g192 if name.endswith("192") else to_mime)(received) == path.read_bytes()


@pytest.mark.parametrize("stem", ["io_12650_dtx", "swb_24400_dtx"])
def test_the_encoders_two_file_forms_hold_the_same_frames(stem):
    assert read_frames(rig.test_data(f"evs/{stem}.192")) == read_frames(rig.test_data(f"evs/{stem}.evs"))


@given(st.lists(st.sampled_from([*SPEECH_KINDS, 12, 0x39, 15]), min_size=1, max_size=3), st.booleans(), st.integers())
def test_any_frames_survive_packing(kinds, header_full, seed):
    frames = [EvsFrame(15) if kind == 15 else frame(kind, seed) for kind in kinds]
    request = random.Random(seed).choice([0xFF, request_byte(12650, "wb", 0), request_byte(24400, "swb", 0)])
    assert unpack(pack(frames, request, header_full), header_full) == (frames, request)


@given(st.binary(max_size=70))
def test_any_bytes_are_read_or_refused(data):
    for read in (unpack, from_g192, lambda data: from_g192(b"\x21\x6b" + data)):
        with contextlib.suppress(PacketError):
            read(data)


def test_a_capture_is_decoded_in_the_payload_format_that_the_user_names():
    assert [codec_of(users_format(spec)).header_full for spec in ("evs", "evs:hf-only=1")] == [False, True]


def test_an_offer_for_both_modes_names_the_rates_of_each():
    primary, io = get_codec("evs:13.2,bw=wb"), get_codec("evs:12.65")
    assert primary.sdp_parameters([primary, io]) == "br=13.2;bw=wb;ch-aw-recv=0;mode-set=2"
    assert io.sdp_parameters([io, primary]) == "evs-mode-switch=1;br=13.2;bw=wb;ch-aw-recv=0;mode-set=2"


def test_without_the_tools_a_file_is_sent_and_other_tests_are_skipped(monkeypatch):
    monkeypatch.setenv("VOIPBENCH_EVS", str(Path("nothing").resolve()))
    (result,) = voipbench_json("run", "--codec", "evs", status=3)["results"]
    assert result["verdict"] == "skipped" and "EVS_cod is missing" in result["reason"]
    Path("speech.evs").write_bytes(to_mime([frame(6, seed) for seed in range(25)]))
    with udp_socket() as device:
        spec = f"rtp:127.0.0.1:{device.getsockname()[1]}"
        (result,) = voipbench_json(
            "run", "send-file", "--device", spec, "--codec", "evs:file=speech.evs", "--tolerance-ms", 1000
        )["results"]
        assert [device.recv(100)[12:] for _ in range(25)] == [frame(6, seed).data for seed in range(25)]
    assert result["values"]["packets_sent"] == 25
    Path("cut.evs").write_bytes(Path("speech.evs").read_bytes()[:-3])
    assert "ends within frame 25" in refusal("run", "send-file", "--codec", "evs:file=cut.evs")


@pytest.mark.parametrize(
    ("spec", "command"),
    [("evs:13.2,ch-aw=3", "-max_band SWB -dtx -rf HI 3 13200 32"), ("evs:12.65", "-max_band WB -dtx 12650 16")],
)
def test_a_run_codes_through_the_users_tools(spec, command, monkeypatch):
    monkeypatch.setenv("VOIPBENCH_EVS", str(tools := evs_stand_in.install(Path("tools").resolve())))
    arguments = "--device", "sim:buffer=fixed,depth_ms=60", "--profile", "gaussian:sigma_ms=5,loss_percent=5"
    clean, lossy = voipbench_json("run", "--codec", spec, *arguments, "--sentences", 4, "--calls", 1)["results"]
    assert [clean["values"][name] for name in ("delay_ms", "send_delay_ms")] == pytest.approx([60, 52], abs=0.1)
    assert lossy["values"]["quality_loss"] > 0.2
    assert f"EVS_cod -q -mime -no_delay_cmp {command}" in (tools / "commands").read_text()
