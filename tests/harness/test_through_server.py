"""Calls through a real Kamailio, with rtpengine or a relay of known delays in the media's path."""

import asyncio
import re
import signal
import socket
import subprocess
import threading
import time
from pathlib import Path

import kamailio
import pbx
import pytest
import sipp
from command_line import refusal, voipbench, voipbench_json
from pbx import Route
from traffic import VOIPBENCH

from voipbench.harness.call import through_server
from voipbench.harness.call.drivers import run_realtime
from voipbench.harness.lab.pacing import free_rtp_port

_SHORT = ("--codec", "pcmu", "--sentences", 1)


def _bench(text):
    Path("bench.toml").write_text(text)
    return "--bench", "bench.toml"


def _untimed(*arguments, status=0):
    """The results of a run of the server test, for what lateness cannot change."""
    return voipbench_json("run", "server", *arguments, "--tolerance-ms", 200, status=status)["results"]


def _wait_until(is_so, within_s=40):
    deadline_s = time.monotonic() + within_s
    while not is_so():
        assert time.monotonic() < deadline_s
        time.sleep(0.05)


@pytest.mark.long
def test_each_direction_reads_its_own_delay_and_loss_and_the_set_up_time_is_the_servers(timing, monkeypatch):
    async def staggered(network, parties, stage, on_fraction, when_ready):
        """The answering leg starts late, as it may on a busy host."""

        async def wait():
            await when_ready()
            await asyncio.sleep(0.015 if parties[0].end.name == "B" else 0)

        return await run_realtime(network, parties, stage, on_fraction, wait)

    monkeypatch.setattr(through_server, "run_realtime", staggered)
    slow = {"config": 'loadmodule "cfgutils.so"', "on_request": 'if (is_method("INVITE")) usleep("200000");'}
    with (
        pbx.relay(Route(delay_s=0.03), Route(delay_s=0.11, loses_every=10)) as relay,
        pbx.running(engine=relay, on_reply='if ($rm == "INVITE" && $rs == 200) usleep("100000");', **slow) as server,
    ):
        options = "--codec", "pcmu", "--sentences", 2, "--profile", "constant:delay_ms=50"
        results = timing.run("server", "--device", server.device(), *options)
    assert len(results) == 2
    for values in (result["values"] for result in results):
        assert (values["audio_directions"], values["media_bypassed"], values["forward_loss_percent"]) == (2, 0, 0)
        assert values["backward_own_loss_percent"] == pytest.approx(10, abs=1)
        assert values["forward_mos"] > values["backward_mos"] + 0.5
        if timing.holds:
            assert values["forward_delay_ms"] == pytest.approx(30, abs=1)
            assert values["backward_delay_ms"] == pytest.approx(110, abs=1)
            assert 200 <= values["invite_ms"] < 230
            assert 300 <= values["answer_ms"] < 340


@pytest.mark.long
def test_a_traces_outage_meets_the_speech_of_both_ends():
    Path("drive.csv").write_text(
        "time_s,delay_ms\n" + "".join(f"{n / 50},{-1 if 190 <= n < 210 else 30}\n" for n in range(400))
    )
    with pbx.relay(Route(), Route()) as relay, pbx.running(engine=relay) as server:
        options = "--codec", "pcmu", "--sentences", 4, "--profile", "drive.csv"
        clean, impaired = _untimed("--device", server.device(), *options, status=(0, 1))
    assert (impaired["values"]["trace_events"], impaired["values"]["trace_events_on_speech"]) == (1, 1)
    for way in ("forward", "backward"):
        assert impaired["values"][f"{way}_mos"] < clean["values"][f"{way}_mos"] - 0.2


@pytest.mark.long
def test_rtpengine_transcodes_between_two_accounts_whose_passwords_stay_out_of_the_folder(timing, monkeypatch):
    monkeypatch.setenv("CALLERS", "open-sesame")
    with pbx.running(pbx.TO_G722, password="open-sesame") as server:
        bench = _bench('[sip]\nuser = "ann"\npassword_env = "CALLERS"\n[answering]\npassword = "open-sesame"')
        options = "--codec", "pcmu", "--sentences", 2, "--calls", 1, "--profile", "reference", "--out", "run"
        both, jitter, trip = timing.run("server", "jitter", "round-trip", "--device", server.device(), *bench, *options)
        assert not server.engine.calls()
    values = both["values"]
    assert "The caller used pcmu, and the answering end g722." in both["notes"]
    assert min(values["forward_mos"], values["backward_mos"], jitter["values"]["mos"]) > 3.5
    assert values["forward_loss_percent"] == values["backward_loss_percent"] == 0
    if timing.holds:
        assert jitter["values"]["delay_ms"] == pytest.approx(values["forward_delay_ms"], abs=3)
        assert trip["values"]["round_trip_ms"] == pytest.approx(values["forward_delay_ms"], abs=3)
    files = [path for path in Path("run").rglob("*") if path.is_file()]
    assert {"call.pcap", "far.pcap"} <= {path.name for path in files}
    assert not any(b"open-sesame" in path.read_bytes() for path in files)
    assert voipbench_json("report", "run", status=(0, 3))["results"][0]["values"] == values


@pytest.mark.long
def test_a_server_that_loses_every_second_packet_one_way_reads_half_lost_there():
    with pbx.relay(backward=Route(loses_every=2)) as relay, pbx.running(engine=relay) as server:
        (result,) = _untimed("--device", server.device(), *_SHORT, "--limit", "backward_loss_percent<=1", status=1)
    assert result["values"]["forward_loss_percent"] == 0
    assert result["values"]["backward_loss_percent"] == pytest.approx(50, abs=5)


@pytest.mark.long
def test_events_are_read_with_the_answering_legs_own_payload_type():
    with pbx.running(pbx.TO_G722.replace("G722", "opus")) as server:
        options = "--device", server.device(), *_SHORT, "--profile", "reference", "--tolerance-ms", 1000
        (result,) = voipbench_json("run", "dtmf", *options)["results"]
    assert (result["values"]["wrong_digits"], result["values"]["returned_events"]) == (0, 10)


@pytest.mark.long
def test_media_that_rtpengine_blocks_is_named_as_one_way_audio():
    with pbx.running(on_request='if (is_method("INVITE")) xlog("L_NOTICE", "caller: $ft\\n");') as server:

        def block():
            _wait_until(lambda: "ACK over udp" in server.sip.requests())
            (call,) = server.engine.calls()
            server.engine.block_media(call, re.search(r"caller: (\w+)", server.sip.log.read_text())[1])

        blocking = threading.Thread(target=block)
        blocking.start()
        (result,) = _untimed("--device", server.device(), *_SHORT, status=1)
        blocking.join()
    assert result["reason"].startswith("one-way audio; from the caller to the answering end, ")
    assert result["values"]["forward_delay_ms"] is None
    assert result["values"]["backward_loss_percent"] == 0


@pytest.mark.long
def test_an_end_that_hears_only_itself_has_no_audio():
    with pbx.relay(Route(content="silence"), Route(content="echo")) as relay, pbx.running(engine=relay) as server:
        (result,) = _untimed("--device", server.device(), *_SHORT, status=1)
    assert result["reason"].startswith("no audio in either direction; from the caller to the answering end, packets")
    assert "to the caller, the listener got its own speech back" in result["reason"]


@pytest.mark.long
def test_a_trunk_through_a_plain_proxy_over_tcp_is_said_to_be_bypassed():
    port = free_rtp_port()
    with kamailio.running(on_request=f'$ru = "sip:in@127.0.0.1:{port}";') as server:
        device = server.uri("+4930123", "tcp").replace("sip:", "through:")
        (result,) = _untimed("--device", device, *_bench(f"[answering]\nregisters = false\nport = {port}"), *_SHORT)
        assert not any("REGISTER" in request for request in server.requests())
    assert (result["values"]["media_bypassed"], result["values"]["audio_directions"]) == (1, 2)
    assert any("bypassed the server" in note for note in result["notes"])


@pytest.mark.long
def test_load_carries_rtp_both_ways_and_a_step_that_did_not_stand_is_invalid():
    # The server hides the Call-ID and the caller, and refuses the last five calls of the second step's load.
    config = pbx.HIDING + 'loadmodule "uac.so"\nmodparam("pv", "shvset", "calls=i:0")'
    script = """if (is_method("INVITE")) {
        $shv(calls) = $shv(calls) + 1;
        if ($shv(calls) > 10 && $shv(calls) <= 15) { sl_send_reply("503", "Full"); exit; }
        uac_replace_from("sip:hidden@127.0.0.1");
    }"""
    with pbx.running(config=config, on_request=script) as server:
        arguments = "--device", server.device(), *_SHORT, "--load", "3,10", "--out", "run"
        alone, stood, fell = _untimed(*arguments, *_bench("[load]\ncalls_per_s = 50"), status=3)
        assert not server.engine.calls()
        totals = server.engine.command("statistics")["statistics"]["totalstatistics"]
    assert totals["managedsessions"] == 1 + 4 + 6
    assert totals["relayedpackets"] > (1 + 4 + 6) * 2 * 50 * 5
    assert [result["values"]["audio_directions"] for result in (alone, stood, fell)] == [2, 2, 2]
    assert (stood["condition"], stood["verdict"], stood["values"]["standing_load_calls"]) == ("load-3", "measured", 3)
    assert stood["values"]["load_loss_percent"] == 0
    change_ms = stood["values"]["forward_delay_ms"] - alone["values"]["forward_delay_ms"]
    assert stood["values"]["forward_delay_change_ms"] == pytest.approx(change_ms, abs=0.001)
    assert fell["reason"].startswith("only 5 of the 10 load calls stood: 5 refused") and "503" in fell["reason"]
    assert fell["values"]["forward_delay_change_ms"] is None
    assert "Other calls" in Path("run/report.html").read_text()
    assert "Give its whole command again" in refusal("run", "--resume", "--out", "run")


@pytest.mark.long
def test_silent_load_a_redirect_and_a_measured_call_that_is_refused_are_all_counted():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as elsewhere:
        elsewhere.bind(("127.0.0.1", 0))
        # The first call is the reference, the next the first step's load, and the fourth is of the second step's.
        script = f"""if (is_method("INVITE")) {{
            $shv(calls) = $shv(calls) + 1;
            if ($shv(calls) == 3) {{ sl_send_reply("503", "Full"); exit; }}
            if ($shv(calls) == 4) {{
                $ru = "sip:x@127.0.0.1:{elsewhere.getsockname()[1]}"; sl_send_reply("302", "Moved"); exit;
            }}
        }}"""
        options = {"config": 'modparam("pv", "shvset", "calls=i:0")', "on_request": script}
        with pbx.relay(backward=Route(content="silence")) as relay, pbx.running(engine=relay, **options) as server:
            alone, refused, silent = _untimed("--device", server.device(), *_SHORT, "--load", "1,3", status=3)
        with pytest.raises(BlockingIOError):
            elsewhere.recv(2000, socket.MSG_DONTWAIT)
    assert alone["verdict"] == "fail"
    assert refused["values"]["call_failed"] == 1 and any("503" in note for note in refused["notes"])
    assert silent["reason"].startswith("only 0 of the 3 load calls stood: 1 refused, 2 silent")
    assert "302" in silent["reason"]


@pytest.mark.long
def test_load_goes_to_no_media_host_that_the_user_has_not_named():
    with pbx.relay(media_host="127.0.0.2") as relay, pbx.running(engine=relay) as server:
        arguments = "--device", server.device(), *_SHORT, "--load", 2
        done = voipbench("run", "server", *arguments, status=(2, 3))
        assert 'media_hosts = ["127.0.0.2"]' in done.stdout + done.stderr
        assert server.sip.requests().count("BYE over udp") >= server.sip.requests().count("INVITE over udp")
        _, loaded = _untimed(*arguments, *_bench('[load]\nmedia_hosts = ["127.0.0.2"]'))
    assert loaded["values"]["standing_load_calls"] == 2


@pytest.mark.long
def test_ctrl_c_hangs_every_call_up():
    with pbx.running() as server:
        argv = [*VOIPBENCH, "run", "server", "--device", server.device(), *map(str, _SHORT), "--load", "20"]
        with subprocess.Popen(argv, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as run:
            _wait_until(lambda: server.sip.requests().count("ACK over udp") >= 22)
            run.send_signal(signal.SIGINT)
            assert "Traceback" not in run.communicate(timeout=20)[1]
        assert run.returncode == 130
        assert not server.engine.calls()


@pytest.mark.long
def test_a_number_that_someone_else_answers_stops_the_run_before_any_load():
    port = free_rtp_port()
    with (
        sipp.running([*sipp.answer(), *sipp.hung_up()], port),
        kamailio.running(False, on_request=f'if (is_method("INVITE")) $ru = "sip:echo@127.0.0.1:{port}";') as server,
    ):
        device = server.uri("bob").replace("sip:", "through:")
        bench = _bench("[sip]\ntimeout_s = 2")
        done = voipbench("run", "server", "--device", device, *bench, *_SHORT, "--load", 5, status=(2, 3))
        assert server.requests().count("INVITE over udp") == 1
    assert "answered, but not by our answering end" in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--device", "through:127.0.0.1"], "through:USER@HOST"),
        (["--device", "through:bob:secret@127.0.0.1"], "A password belongs in the bench file"),
        (["--device", "sim", "--load", "501"], "500"),
        (["--device", "sim", "--load", "0"], "load"),
        (["--device", "sim", "--load", "ten"], "load"),
        (["--device", "sim", "--load", "10"], "--load needs the test server"),
        (["--load", "10"], "only to a server that you name with --device"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    line = refusal("run", "server", *arguments)
    assert words in line and "secret" not in line


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[answering]\nregisters = false", "needs the port"),
        ('[answering]\ncaller = "device"', "always answers"),
        ('[answering]\ncodec = "speex"', "answering.codec"),
        ("[load]\ncalls_per_s = 1000", "calls_per_s"),
        ('[load]\nmedia_hosts = ["0.0.0.0/0"]', "more closely"),
        ('[load]\nmedia_hosts = ["pbx"]', "media_hosts"),
    ],
)
def test_bad_bench_files_are_refused_before_anything_is_sent(text, words):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        device = f"through:bob@127.0.0.1:{server.getsockname()[1]}"
        assert words in refusal("run", "server", "--device", device, *_bench(text))
        with pytest.raises(BlockingIOError):
            server.recv(2000, socket.MSG_DONTWAIT)


def test_a_plan_cannot_start_load_and_a_run_cannot_load_for_hours():
    Path("plan.toml").write_text('[[test]]\nid = "a"\nprocedure = "server"\nparameters = { load = [100] }')
    assert "load" in refusal("run", "plan.toml", "--device", "sim")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        bench = _bench(f"[answering]\nregisters = false\nport = {free_rtp_port()}")
        arguments = "run", "server", "--device", f"through:bob@127.0.0.1:{server.getsockname()[1]}", *bench
        assert "150 sentences at most" in refusal(*arguments, "--load", 5, "--sentences", 151)
        assert "the most is 60" in refusal(*arguments, "--load", "5,10", "--sweep", "seed=1:60")
