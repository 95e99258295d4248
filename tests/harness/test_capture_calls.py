"""How `pcap` groups streams into calls, what it says of each, and its page."""

import base64
import io
import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
import rig
import soundfile
from browser import opened
from captured_calls import ALICE, BOB, RELAY, arriving, datagram, dialog, loud, message, spoken, stream
from captures import every_20_ms, rtp, sdp, write
from command_line import refusal, voipbench, voipbench_json
from senders import Sender, captured

A, B = (ALICE, 4000), (BOB, 6000)


def calls(frames, *options):
    return voipbench_json("pcap", write(frames), *options)["calls"]


def members(found):
    return sorted(sorted(direction["ssrcs"] for direction in call["directions"]) for call in found)


def both_ways(one=A, other=B, start_s=0.5, ssrc=1, **more):
    return stream(one, other, start_s, ssrc=ssrc, **more) + stream(
        other, one, start_s, more.get("count", 100), ssrc + 1
    )


def rated(path, *options):
    return voipbench_json("pcap", path, "--report", "out.html", *options)["streams"][0]["e_model"]


def test_a_clean_call_is_said_to_be_clean():
    (call,) = calls(dialog("one", A, B) + both_ways(delay_s=lambda n: 0.01 * (n % 3 == 1)))
    assert (call["call_id"], call["caller"], call["callee"], call["state"]) == ("one", "alice", "bob", "clean")
    assert call["sentences"][0].startswith("The call is clean") and not call["findings"]
    assert call["sentences"][0] in voipbench("pcap", "call.pcap").stdout


def test_the_worst_fault_comes_first_with_its_time_direction_and_cause():
    def delay_s(number):
        return None if 300 <= number < 400 or number == 50 else max(0.02 * (115 - number), 0) * (number >= 100)

    sender = Sender(ssrc=2).talk(200).jump(frames=40).talk(300)
    jumping = [(0.5 + time_s, datagram(A, B, packet)) for time_s, packet, _ in sender.sent]
    (call,) = calls(dialog("one", A, B) + stream(B, A, 0.5, 500, delay_s=delay_s) + jumping)
    told = [(each["kind"], each["cause"], each["direction"][:3], each["time_s"]) for each in call["findings"]]
    assert told == [
        ("outage", "network", "bob", 6.5),
        ("timestamp jump", "sender", "ali", 4.5),
        ("stall", "network", "bob", 2.5),
        ("loss", "network", "bob", pytest.approx(1.5, abs=0.03)),
    ]
    assert call["sentences"][0].startswith("bob (192.0.2.2) to alice (192.0.2.1), 6.5 s into the capture: 100 packets")
    assert "network" in call["sentences"][0] and "sender's" in call["sentences"][1]


@pytest.mark.parametrize(
    ("delay_s", "state", "told"),
    [
        (lambda n: 0.3 * np.sin(np.pi * n / 1000) ** 40, "faulty", {("jitter", "network")}),  # a queue fills and drains
        (lambda n: 0.1 * (n >= 500), "faulty", {("delay step", "network")}),
        (lambda n: 0.9 * (n >= 500), "faulty", {("undecided", "unknown")}),
        (lambda n: None if n % 20 == 7 else 0, "faulty", {("loss", "network")}),
        (lambda n: None if n == 7 else 0, "minor faults", {("loss", "network")}),
        (lambda n: 0.03 * (n == 7), "minor faults", {("reordering", "network")}),
        (lambda n: 0.02 * n * 100e-6, "clean", set()),
    ],
)
def test_nothing_more_is_claimed_than_the_capture_shows(delay_s, state, told):
    (call,) = calls(both_ways(count=1000, delay_s=delay_s))
    assert (call["state"], {(each["kind"], each["cause"]) for each in call["findings"]}) == (state, told)
    assert state == "clean" or "192.0.2.2:6000 to 192.0.2.1:4000 is clean" in call["sentences"][-1]


def test_one_way_audio_is_named_unless_the_signalling_asks_for_it():
    for signalling in ([], dialog("one", A, B)):
        (call,) = calls(signalling + stream(B, A, 0.5))
        assert call["state"] == "one-way" and "unless the capture sees only one direction" in call["sentences"][0]
    assert "no audio from alice (192.0.2.1) to bob" in call["sentences"][0]
    for signalling in (dialog("one", A, B, lines=["a=recvonly"]), dialog("one", A, B, status="183 Progress")):
        assert calls(signalling + stream(B, A, 0.5))[0]["state"] == "clean"
    assert calls(dialog("one", A, B))[0]["state"] == "no audio"
    assert calls(dialog("one", A, None, status="486 Busy")) == []
    (finding,) = calls(stream(A, B, count=500) + stream(B, A, ssrc=2))[0]["findings"]
    assert (finding["kind"], finding["cause"], finding["time_s"]) == ("early end", "unknown", 1.98)


def test_a_relay_that_sends_nothing_to_one_party_is_one_way():
    near, far = (RELAY, 7000), (RELAY, 7002)
    signalling = dialog("one", A, near, hosts=(ALICE, RELAY)) + dialog("one", far, B, hosts=(RELAY, BOB))
    (call,) = calls(signalling + stream(A, near, 0.5) + both_ways(far, B, ssrc=2))
    assert call["state"] == "one-way" and call["findings"][0]["direction"] == "bob (192.0.2.9) to alice (192.0.2.1)"
    assert calls(signalling + both_ways(A, near) + both_ways(far, B, ssrc=3))[0]["state"] == "clean"


def test_sip_tells_calls_apart_that_use_the_same_ports():
    first = dialog("one", A, B, end_s=3) + both_ways()
    found = calls(first + dialog("two", A, B, 3.5) + both_ways(start_s=4, ssrc=3))
    assert {call["call_id"]: members([call]) for call in found} == {"one": [[[1], [2]]], "two": [[[3], [4]]]}
    passed_on = dialog("other leg", A, B, 0.05, hosts=(RELAY, BOB))
    assert members(calls(first + passed_on)) == [[[1], [2]]]


def test_sip_is_matched_through_a_nat_and_in_any_spelling_of_ipv6():
    (call,) = calls(dialog("one", ("10.0.0.5", 4000), B) + both_ways((ALICE, 31000)))
    assert (call["call_id"], call["state"]) == ("one", "clean")
    signalling = dialog("two", ("2001:DB8:0:0:0:0:0:1", 4000), ("2001:db8:0::2", 6000))
    assert calls(signalling + both_ways(("2001:db8::1", 4000), ("2001:db8::2", 6000)))[0]["call_id"] == "two"


def test_without_sip_addresses_ports_and_time_make_the_calls():
    successive = both_ways() + stream(A, B, 2.5, ssrc=3) + stream((BOB, 6002), A, 2.5, ssrc=4)
    beside = both_ways((ALICE, 4010), (BOB, 6010), ssrc=5)
    asymmetric = stream((ALICE, 1), (RELAY, 2), ssrc=7) + stream((RELAY, 3), (ALICE, 4), 0.3, ssrc=8)
    found = calls(successive + beside + asymmetric + both_ways(start_s=60, ssrc=9))
    assert members(found) == [[[1, 3], [2, 4]], [[5], [6]], [[7], [8]], [[9], [10]]]
    assert {call["state"] for call in found} == {"clean"}
    assert [call["state"] for call in voipbench_json("pcap", "call.pcap", "--ssrc", "5")["calls"]] == ["clean"]


def test_silence_in_one_direction_is_the_senders():
    (call,) = calls(both_ways(count=200, payload=b"\xff" * 160), "--report", "out.html")
    assert [(each["kind"], each["cause"], each["ssrc"]) for each in call["findings"]] == [("silence", "sender", 1)]


def test_an_outage_does_not_average_away():
    path = write(stream(A, B, count=6000, delay_s=lambda n: None if 2600 <= n < 2850 else 0))
    score = rated(path)
    assert (score["whole"]["loss_percent"], score["whole"]["band"]) == (4.17, "narrowband") and score["whole"][
        "mos"
    ] > 3.5
    assert (score["worst"]["time_s"], score["worst"]["mos"]) == (50, 1)
    assert [span["mos"] for span in score["intervals"]] == [4.41] * 10 + [1, 1] + [4.41] * 12


def test_packets_late_for_the_stated_buffer_count_as_lost_and_the_users_delay_counts():
    path = write(stream(A, B, count=500, delay_s=lambda n: {10: 0.07, 30: 0.05}.get(n % 50, 0)))
    whole = (score := rated(path))["whole"]
    assert (whole["loss_percent"], whole["delay_ms"], whole["r"]) == (2, 80, round(93.2 - 95 * 2 / 27.1, 1))
    assert "60 ms" in score["assumptions"][0] and "second-hand" in score["assumptions"][-1]
    assert rated(path, "--base-ms", 320)["whole"]["r"] == pytest.approx(whole["r"] - 24.07, abs=0.1)
    assert "--report or --device" in refusal("pcap", path, "--base-ms", 50)
    assert "from 0 to" in refusal("pcap", path, "--base-ms", "nan", "--report", "out.html")


@pytest.mark.parametrize(
    ("spec", "band", "r"),
    [
        ("amr-wb:12.65", "wideband", 109),
        ("amr-wb:23.85,octet-align=1", "wideband", 119),
        rig.long("g722", "wideband", 124),
        rig.long("g729", "narrowband", 82.2),
        rig.long("amr-wb:6.6", None, "AMR-WB 6.6"),
        rig.long("amr", None, "AMR"),
        ("opus", None, "OPUS"),
    ],
)
def test_only_a_codec_and_mode_with_values_is_rated(spec, band, r):
    codec = rig.codec(spec)
    path = write(arriving(spoken(spec, 1), kind=codec.payload_type, clock_rate=codec.clock_rate))
    score = rated(path, "--codec", spec)
    if band:
        assert (score["whole"]["band"], score["whole"]["r"]) == (band, r)
    else:
        assert score["whole"] is None and score["reasons"]["whole"] == f"no values are known for {r}"


@pytest.mark.long
def test_evs_is_rated_by_the_bandwidth_that_tshark_reads():
    def packets(payloads):
        return write(
            every_20_ms([sdp("rtpmap:96 EVS/16000"), *(rtp(n, 320 * n, each, 96) for n, each in enumerate(payloads))])
        )

    firsts = [(size, first) for size, step in ((24, 64), (33, 8), (41, 64), (61, 64)) for first in range(0, 256, step)]
    path = packets([bytes([first]) + bytes(size - 1) for size, first in firsts])
    command = [rig.program("tshark"), "-r", path, "-d", "udp.port==6000,rtp", "-d", "rtp.pt==96,evs", "-O", "evs"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    lines = [line for line in text.splitlines() if "BW" in line]
    for (size, first), line in zip(firsts, lines, strict=True):
        is_channel_aware = size == 33 and 21 <= first >> 3 <= 28
        whole = rated(packets([bytes([first]) + bytes(size - 1)] * 20))["whole"]
        expected = (
            148 - {24: 22.7, 33: 17.1, 41: 10.8, 61: 7.2}[size] if "SWB" in line and not is_channel_aware else None
        )
        assert (whole and whole["r"]) == pytest.approx(expected), line


def test_a_change_of_band_leaves_the_whole_unrated():
    score = rated(write(every_20_ms(rtp(n, 160 * n, b"\xfa" * 160, 9 * (n >= 250)) for n in range(500))))
    assert [span["band"] for span in score["intervals"]] == ["narrowband", "wideband"]
    assert score["whole"] is None and "band" in score["reasons"]["whole"]


def test_the_page_tells_shows_and_plays_and_keeps_the_captures_text_as_text():
    packets = spoken()
    late, lost = loud(packets, 2)
    names = ("sip:</script\"'&amp:hunter2@a.example", "sip:bob@b.example")
    signalling = dialog("<img src=x onerror=alert(1)>", A, B, -1, names=names, lines=["a=x-key:inline:TOPSECRET"])
    path = write(signalling + arriving(packets, {late: 0.1, **dict.fromkeys(range(lost, lost + 10))}), "<b>call.pcap")
    options = ("--report", "out.html", "--device", "sim:buffer=fixed")
    (call,) = (document := voipbench_json("pcap", path, *options))["calls"]
    told = Path("out.html").read_text() + json.dumps(document) + voipbench("pcap", path).stdout
    assert not [secret for secret in ("hunter2", "s3cret", "TOPSECRET") if secret in told]
    with opened("out.html") as page:
        assert page.locator("h1").inner_text() == "<b>call.pcap" and not page.locator("img").count()
        assert page.locator(".sentences li").all_inner_texts() == call["sentences"]
        assert "<img src=x" in page.locator(".told").inner_text()
        traces = page.evaluate(
            "Object.fromEntries(document.querySelector('.chart').data.map(t => [t.name, [t.x, t.y]]))"
        )
        assert len(traces["lost packet"][0]) == 10 and set(traces["device delay"][1]) == {60, None}
        assert traces["by the network"][0] == [pytest.approx(0.02 * (lost - 1000))]
        assert max(filter(None, traces["network delay"][1])) == 100 and traces["E-model, narrowband"][1]
        assert "outage" in page.locator(".breaks").inner_text()
        assert f"lost {lost}-{lost + 9}" in (rows := page.locator(".glitches").inner_text()) and f"late {late}" in rows
        page.get_by_text("▶ Device").first.click()
        page.wait_for_function(f"document.querySelector('audio').currentTime > {0.02 * (lost - 1000) - 1}")
        page.locator(".glitches").get_by_text("Show").first.click()
        assert page.evaluate("document.querySelector('.chart').layout.xaxis.range[0]") == pytest.approx(
            0.02 * (lost - 1000) - 1.5, abs=0.05
        )


def test_a_capture_with_no_stream_says_what_it_holds():
    path = write([(0.1 * n, datagram((ALICE, 53), (BOB, 53), bytes(40))) for n in range(7)])
    document = voipbench_json("pcap", path, "--report", "out.html", "--device", "sim")
    assert document["calls"] == [] and "7 packets" in document["contents"]
    assert document["contents"] in voipbench("pcap", path).stdout
    assert "The capture holds 7 packets" in Path("out.html").read_text()
    assert ".html" in refusal("pcap", path, "--report", "out.pdf")
    assert "would replace the input" in refusal("pcap", path, "--report", path)


@pytest.mark.long
def test_the_page_of_many_streams_has_the_worst_and_says_what_it_leaves_out():
    frames = stream((ALICE, 9000), (BOB, 9000), ssrc=999, delay_s=lambda n: None if 30 < n < 60 else 0)
    for number in range(400):
        frames += stream((ALICE, 10_000 + number), (BOB, 20_000 + number), count=30, ssrc=number)
    assert len(voipbench_json("pcap", write(frames), "--report", "out.html", "--device", "sim")["streams"]) == 401
    with opened("out.html") as page:
        assert page.locator("section").count() == 24 and "0x000003E7" in page.locator("section").first.inner_text()
        assert "Of 401 streams" in page.locator("#left-out").inner_text()
        assert page.locator("#overview").inner_text().startswith("401 calls: 1 faulty")


@pytest.mark.long
def test_the_page_of_a_long_call_has_the_audio_of_its_worst_place():
    packets = spoken(sentences=150)
    voipbench("pcap", write(arriving(packets, dict.fromkeys(range(21_000, 21_100)))), "--report", "out.html")
    text = Path("out.html").read_text()
    (clip,) = (part.partition('"')[0] for part in text.split("audio/flac;base64,")[1:])
    samples, rate = soundfile.read(io.BytesIO(base64.b64decode(clip)))
    assert "395 to 415 s" in text and len(text) < 7e6
    assert len(samples) == 20 * rate and not samples[5 * rate : 7 * rate].any() and samples[: 5 * rate].any()


@pytest.mark.parametrize(
    ("name", "state", "told"),
    [
        ("cases/timestamp_jump_5.pcap", "faulty", ("timestamp jump", "sender")),
        ("cases/opus_wrong_clock.pcap", "faulty", ("wrong clock", "sender")),
        ("cases/nat_rebinding.pcap", "faulty", ("outage", "network")),
        ("captures/ndpi_pcma_cn_fax.pcap", "faulty", ("outage", "unknown")),
        ("captures/volte_open5gs_amrwb_7s.pcapng", "clean", None),
        ("captures/sip_pcma_cn.pcap", "clean", None),
    ],
)
def test_real_captures_are_told(name, state, told):
    call = voipbench_json("pcap", rig.test_data(name))["calls"][0]
    assert (call["state"], next(((each["kind"], each["cause"]) for each in call["findings"]), None)) == (state, told)


def test_the_plain_command_loads_neither_the_analysis_nor_a_device():
    path = captured(Sender().talk(50).sent)
    loaded = voipbench("pcap", path, "--json", env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "capture.summary" in loaded
    assert not [name for name in ("scipy", "jinja2", "pydantic", "harness.devices", "soundfile") if name in loaded]


def kinds(call):
    return [(each["kind"], each["time_s"]) for each in call["findings"]]


def test_a_call_that_lacks_audio_for_a_while_is_not_clean():
    back = stream(B, A, 0.5, 600, ssrc=2)
    (late,) = calls(dialog("one", A, B) + back + stream(A, B, 10.5))
    assert (late["state"], kinds(late), late["findings"][0]["direction"][:5]) == ("faulty", [("gap", 0.1)], "alice")
    (between,) = calls(back + stream(A, B, 0.5) + stream(A, B, 10.5, ssrc=3))
    assert (between["state"], kinds(between)[0]) == ("faulty", ("gap", 1.98))
    (stopped,) = calls(dialog("one", A, B, end_s=30) + both_ways())
    assert (stopped["state"], kinds(stopped)) == ("not judged", [("unseen", 2.48)])
    (held,) = calls(dialog("one", A, B, end_s=30, lines=["a=sendonly"]) + both_ways())
    assert held["state"] == "minor faults"


def test_early_media_is_no_gap_in_the_other_direction():
    answer = [(10.4, frame) for _, frame in dialog("one", A, B)[1:]]
    ringing = dialog("one", A, B, status="183 Progress") + stream(B, A, 0.5, 600, ssrc=2)
    assert calls(ringing + answer + stream(A, B, 10.5))[0]["state"] == "clean"
    assert calls(stream(B, A, 0.5, 600, ssrc=2) + stream(A, B, 10.5))[0]["state"] == "clean"


def test_audio_that_goes_where_nobody_listens_is_named():
    back = stream(B, A, 0.5, ssrc=2)
    (call,) = calls(dialog("one", A, B) + back + stream(A, (BOB, 6998), 0.5))
    assert (call["state"], kinds(call)) == ("faulty", [("wrong port", None)]) and "6998" in call["sentences"][0]
    private = ("10.0.0.5", 6000)
    (call,) = calls(dialog("one", A, private) + back + stream(A, private, 0.5))
    assert call["state"] == "one-way" and "only on its way to 10.0.0.5:6000" in call["sentences"][0]


def test_a_reinvite_does_not_tell_who_called():
    invite = message("INVITE sip:bob@b.example SIP/2.0", "one", A).replace(b"b.example>", b"b.example>;tag=2")
    (call,) = calls([(0, datagram((ALICE, 5060), (BOB, 5060), invite)), *both_ways()])
    assert (call["title"], call["caller"], call["callee"]) == ("alice and bob", None, None)


def test_a_gap_that_may_be_a_hold_gets_no_score():
    score = rated(write(stream(A, B, count=2000, delay_s=lambda n: None if 500 <= n < 1250 else 0)))
    assert score["whole"] is None and "an outage or a pause" in score["reasons"]["whole"]
    assert [span["time_s"] for span in score["intervals"]] == [0, 5, 25, 30, 35]


@pytest.mark.parametrize("first", [0, 100])
def test_noise_is_neither_clean_nor_rated(first):
    noise = np.random.default_rng(0).bytes
    packets = [rtp(n, 160 * n, b"\x90\x10" * 80 if n < first else noise(160)) for n in range(150)]
    there = [(0.5 + 0.02 * n, datagram(A, B, packet)) for n, packet in enumerate(packets)]
    frames = dialog("one", A, B) + there + stream(B, A, 0.5, 150, ssrc=2)
    (call,) = calls(frames, "--report", "out.html")
    assert (call["state"], kinds(call)) == ("not judged", [("unreadable", None)])
    assert "no E-model score" in call["heard"][0] and "4.41" in call["heard"][1]
