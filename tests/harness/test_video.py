"""Video through the network and from files."""

import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import rig
from command_line import refusal, voipbench_json
from pytest import approx

from voipbench.analysis.video.clip import Clip
from voipbench.analysis.video.contents import content
from voipbench.harness.inputs.video_files import write_video

QUALITY = "ts103189:QoS_Video_filebased_01"


@pytest.fixture
def pan():
    whole = content("pan")
    Path("videos").mkdir()
    write_video(Path("videos/pan.mkv"), clip := Clip(whole.frames[:75], whole.times_s[:75]))
    return clip


@pytest.mark.parametrize("codec", ["h264", rig.long("vp8")])
def test_an_outage_freezes_the_frames_that_it_takes_and_tshark_reads_the_stream(pan, codec):
    """Frames 20 to 24 are lost, up to a key frame. The second stream starts 603 entries on."""
    Path("net.dat").write_text("\n".join(map(str, [40] * 42 + [-1] * 10 + [40] * 2000)))
    options = "--video", "videos", "--video-codec", codec, "--profile", "net.dat", "--out", "out"
    clean, impaired = (result["values"] for result in voipbench_json("run", QUALITY, *options)["results"])
    assert (clean["frozen_frames"], clean["skipped_frames"], clean["video_delay_ms"]) == (0, 0, 200)
    assert (impaired["frozen_frames"], impaired["freezes"], impaired["skipped_frames"]) == (5, 1, 5)
    assert impaired["video_delay_ms"] == approx(240) and clean["psnr_db"] > 35 and clean["dmos"] is None
    (capture,) = Path("out/calls").glob("01-*/001-*/call.pcap")
    kind, field = {"h264": (102, "h264.pic_width_in_mbs_minus1"), "vp8": (100, "vp8.keyframe.width")}[codec]
    decode = (
        "-d",
        "udp.port==40002,rtp",
        "-d",
        f"rtp.pt=={kind},{codec}",
        "-T",
        "fields",
        "-e",
        "rtp.marker",
        "-e",
        field,
    )
    rows = subprocess.run([rig.program("tshark"), "-r", capture, *decode], capture_output=True, text=True).stdout.split(
        "\n"
    )
    assert sum(row.startswith(("1", "True")) for row in rows) == 75
    assert [row.split("\t")[1] for row in rows if row[-2:].strip().isdecimal() and row[-1] != "\t"] == [
        {"h264": "21", "vp8": "352"}[codec]
    ] * 3


def test_a_stream_that_never_arrives_has_no_figures(pan):
    Path("dead.dat").write_text("-1")
    found = voipbench_json("run", "ts103189:QoS_Video", "--video", "videos", "--profile", "dead.dat", "--calls", 1)[
        "results"
    ]
    names = "psnr_db", "access_time_ms", "network_loss_percent"
    assert [result["values"][name] for result, name in zip(found[1::2], names, strict=True)] == [None] * 3


def test_access_takes_a_round_trip_and_a_lost_request_is_repeated(pan):
    Path("net.dat").write_text("\n".join(["-1", *["30"] * 999]))
    found = voipbench_json(
        "run", "ts103189:QoS_Video_func_01", "--video", "videos", "--profile", "net.dat", "--calls", 2
    )
    assert found["results"][1]["values"]["access_times_ms"] == [560, 60]


def test_two_files_give_delay_and_freezes_and_the_users_scorer_gets_both(pan):
    order = [*range(30), *[29] * 4, *range(30, 71)]
    write_video(Path("seen.mkv"), Clip(pan.frames[order], pan.times_s + 0.52))
    script = "import av, sys; print(sum(1 for path in sys.argv[1:] for _ in av.open(path).decode()) / 100)"
    scorer = shlex.join([sys.executable, "-c", script, "{reference}", "{degraded}"])
    found = voipbench_json("analyze", "video", "videos/pan.mkv", "seen.mkv", "--video-scorer", scorer)
    assert (found["frozen_frames"], found["skipped_frames"], found["dmos"], found["ssim"]) == (4, 4, 1.5, 1)
    assert (found["frame_delays_ms"][0], found["frame_delays_ms"][-1], found["video_delay_range_ms"]) == (520, 680, 160)


@pytest.mark.parametrize("text", ["", "not a video", "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nmissing.ts\n"])
def test_a_file_that_is_no_video_is_named(pan, text):
    Path("videos/notes.m3u8").write_text(text)
    assert "notes.m3u8" in refusal("run", QUALITY, "--video", "videos")
