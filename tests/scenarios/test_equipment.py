"""The test equipment's delay is not the device's (TS 26.132 x.10 and Annex C)."""

import asyncio
import tomllib
from pathlib import Path

import numpy as np
import pytest
import rig
import soundfile
from captures import ADDRESSES, ETHERNET, rtp, udp, write
from command_line import refusal, voipbench, voipbench_json
from echo_peer import Relay
from faulty_buffers import Sound
from plans import sim
from pytest import approx
from scapy.layers.inet import ICMP, IP

from voipbench.analysis import quality_score
from voipbench.harness import run
from voipbench.harness.config.equipment import EquipmentSettings, unless_stated
from voipbench.harness.devices import get_device
from voipbench.harness.devices.base import Device
from voipbench.harness.inputs.profile_sources import resolve_profile
from voipbench.harness.lab.audio.port import DeviceOutput
from voipbench.harness.lab.lab import Lab
from voipbench.harness.lab.mqtt.commands import Operation
from voipbench.harness.lab.mqtt.documents import Hello
from voipbench.harness.tools.agent import Agent
from voipbench.rtp import get_codec
from voipbench.scenarios.bench import NETWORK, EquipmentDelays, Interface
from voipbench.scenarios.equipment import report_equipment
from voipbench.scenarios.jitter import JITTER
from voipbench.scenarios.procedure import Context, Scorer, Setup
from voipbench.scenarios.results import Findings
from voipbench.scenarios.round_trip import ROUND_TRIP

PHONE = {"buffer": "fixed", "depth_ms": 70, "send_delay_ms": 45}
TESTER = {"simulator_receive_ms": 127, "simulator_send_ms": 56, "equipment": "missing"}
SHORT = {"codec": "pcmu", "sentences": 2, "calls": 1, "jobs": 1}


def bench_file(**delays_ms):
    Path("bench.toml").write_text("[equipment]\n" + "".join(f"{key} = {ms}\n" for key, ms in delays_ms.items()))
    return "bench.toml"


def test_the_bench_files_delays_are_taken_off_and_stay_with_the_run():
    options = SHORT | {"device": sim(**PHONE | TESTER), "profile": "reference"}
    charged = run("jitter", "round-trip", **options).results
    assert [each.verdict for each in charged] == ["fail", "fail"]
    assert charged[0].values["total_delay_ms"] == approx(70 + 45 + 127 + 56, abs=0.2)

    jitter, trip = run(
        "jitter", "round-trip", bench=bench_file(send_ms=56, receive_ms=127), out="out", **options
    ).results
    assert jitter.values["sentence_delays_ms"] == approx([70, 70], abs=0.2)
    assert np.nanmedian(jitter.curves.delays_ms) == approx(70, abs=0.2)
    assert (jitter.values["send_delay_ms"], trip.values["round_trip_ms"]) == approx((45, 115), abs=0.2)
    assert [jitter.values[f"equipment_{leg}_ms"] for leg in ("send", "receive")] == [56, 127]
    assert trip.values["equipment_loop_ms"] == 183
    assert any("127 ms (T_TER)" in note for note in jitter.notes)
    assert (jitter.verdict, trip.verdict) == ("pass", "pass")

    Path("bench.toml").unlink()
    assert voipbench_json("report", "out")["results"][0]["values"]["delay_ms"] == jitter.values["delay_ms"]


def test_more_than_the_whole_delay_cannot_be_taken_off():
    bench = bench_file(send_ms=0, receive_ms=90)
    device = sim(equipment="missing", **PHONE)
    (result,) = run(device=device, profile="reference", bench=bench, **SHORT).results
    assert (result.verdict, "[equipment]" in result.reason) == ("invalid", True)
    search = "search", "--device", device, "--bench", bench, "--codec", "pcmu", "--sentences", 2, "-o", "worst.dat"
    assert "[equipment]" in voipbench(*search, status=3).stderr


@pytest.mark.parametrize("device", [sim(buffer="fixed", depth_ms=60), rig.long(Sound)])
def test_nothing_is_taken_off_a_device_that_no_equipment_stands_in_front_of(device):
    options = SHORT | {"device": device, "profile": "reference"}
    (plain,) = run(**options).results
    (result,) = run(bench=bench_file(send_ms=15, receive_ms=30), **options).results
    assert result.values == plain.values
    assert any("[equipment] is not taken off" in note for note in result.notes)


def test_a_loop_that_is_longer_than_its_two_ways_earns_no_pass():
    bench = bench_file(send_ms=56, receive_ms=127, loop_ms=220)
    (trip,) = run("round-trip", device=sim(**PHONE | TESTER), profile="reference", bench=bench, **SHORT).results
    (check,) = (check for check in trip.checks if check.name == "round_trip_ms")
    assert (trip.verdict, "183 ms" in check.reason) == ("measured", True)


@pytest.mark.long
def test_late_loss_and_the_delay_behind_the_buffer_leave_a_slow_tester_out():
    def values(**bench):
        device = sim(buffer="fixed", depth_ms=70, output_delay_ms=12, **bench)
        options = SHORT | {"sentences": 6}
        return run(device=device, profile="gaussian:mean_ms=70,sigma_ms=15", **options).results[1].values

    direct, through = values(), values(simulator_receive_ms=391, simulator_send_ms=333)
    assert direct["late_loss_percent"] > 1
    assert through["behind_buffer_ms"] == approx(12, abs=2.5)
    for name in ("total_delay_ms", "late_loss_percent", "excess_delay_ms", "concealed_percent", "quality_loss"):
        assert through[name] == approx(direct[name], abs=0.1)


@pytest.mark.long
@pytest.mark.usefixtures("each_bench")
@pytest.mark.parametrize(
    ("test", "preset"),
    [("p1100:11.2.1.car", "car"), ("p1100:12.1.1", "wireless"), ("es202740:8.5.7.1", "desktop")],
)
def test_the_other_standards_delays_are_the_devices_too(test, preset):
    (result,) = run(test, device=sim(preset=preset, link_delay_ms=0, **PHONE), sentences=2, calls=1, jobs=1).results
    assert result.values["total_delay_ms"] == approx(115 + 1000 * get_codec(result.codec).lag_s, abs=0.2)


@pytest.mark.parametrize("sentences", [2, rig.long(40)])
def test_an_export_takes_the_delay_from_its_bench_file_and_runs_none_of_its_actions(sentences):
    Path("bench.toml").write_text('[equipment]\nreceive_ms = 25\n[actions.before-call]\ncommand = "touch acted"\n')
    options = "--codec", "pcmu", "--calls", 1, "--sentences", sentences, "--bench", "bench.toml"
    (call,) = voipbench_json("export", "ts26132:7.10.2b", *options, "--out", "out")["calls"]
    signal, rate = soundfile.read(f"out/{call['name']}.signal.wav")
    noise = np.random.default_rng(0).normal(0, 1e-3, len(signal) + rate // 10)
    soundfile.write(f"out/{call['name']}.wav", np.pad(signal, (rate // 10, 0)) + noise, rate)
    (result,) = voipbench_json("report", "out", "--start-ms", 0)["results"]
    assert result["values"]["receive_delay_ms"] == approx(100 - 25, abs=0.2)
    assert not Path("acted").exists()


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ({}, (None, None, None)),
        ({"send_ms": 0, "receive_ms": 0}, (0, 0, 0)),
        ({"send_ms": 5}, (5, None, None)),
        ({"loop_ms": 9}, (None, None, 9)),
        ({"send_ms": 5, "receive_ms": 7, "loop_ms": 9}, (5, 7, 9)),
    ],
)
def test_a_real_terminals_result_says_which_delays_nobody_stated(table, expected):
    interface = EquipmentSettings(**table).applied_to(unless_stated(Interface()))
    assert interface.equipment == EquipmentDelays(*expected)
    found = Findings()
    report_equipment(found, interface, "send", "receive", "loop")
    assert sum("is charged to the device" in note for note in found.notes) == expected.count(None)


@pytest.mark.parametrize(("key", "ms"), [("send_ms", -1), ("send_ms", "true"), ("loop_ms", "nan"), ("recieve_ms", 1)])
def test_what_is_no_delay_is_refused(key, ms):
    assert f"equipment {key}" in refusal("run", "--bench", bench_file(**{key: ms}))


def annex_c_captures(has_ping=True, is_looped=True):
    """The uplink takes 21 ms and the downlink 9, tethering 2 more each way, and the tester's clock is 7.5 s ahead."""
    back = IP(src="192.0.2.2", dst="192.0.2.1")
    request, reply = ETHERNET / ADDRESSES / ICMP(), ETHERNET / back / ICMP(type=0)
    gateway, tester = ([(0, request), (0.002, reply)], [(7.501, request), (7.501, reply)]) if has_ping else ([], [])
    for number in range(50):
        packet, sent_s = rtp(number, 160 * number), 1 + 0.02 * number
        gateway.append((sent_s, packet))
        tester.append((sent_s + 7.523, packet))
        if is_looped:
            tester.append((sent_s + 7.524, ETHERNET / back / udp(packet)))
            gateway.append((sent_s + 0.035, ETHERNET / back / udp(packet)))
    write(gateway, "gateway.pcap"), write(tester, "tester.pcap")
    return "equipment", "gateway.pcap", "tester.pcap"


def test_annex_c_gives_a_table_for_the_bench_file():
    command = *annex_c_captures(), "--tethering-rtt-ms", 4
    assert tomllib.loads(voipbench(*command).stdout) == {"equipment": {"send_ms": 21, "receive_ms": 9}}
    assert voipbench_json(*command)["equipment"] == {"send_ms": 21, "receive_ms": 9}


def test_annex_c_warns_of_swapped_captures_and_of_a_tethering_delay_that_is_left_in():
    command, gateway, tester = annex_c_captures()
    assert not voipbench(command, gateway, tester, "--tethering-rtt-ms", 0).stderr
    assert "Give --tethering-rtt-ms" in voipbench(command, gateway, tester).stderr
    assert "give it second" in voipbench(command, tester, gateway, "--tethering-rtt-ms", 4).stderr


def test_captures_that_cannot_give_the_delays_are_refused():
    assert "no ping in common" in refusal(*annex_c_captures(has_ping=False))
    assert "receive direction" in refusal(*annex_c_captures(is_looped=False))
    assert "--tethering-rtt-ms" in refusal(*annex_c_captures(), "--tethering-rtt-ms", 30)


@pytest.mark.parametrize(("procedure", "name"), [rig.long(JITTER, "delay_ms"), (ROUND_TRIP, "round_trip_ms")])
def test_rtp_that_comes_back_has_been_through_the_equipment_both_ways(procedure, name):
    class Peer(Device):
        is_virtual = True
        points = NETWORK

        def virtual_node(self, setup):
            node = Relay(hold_s=0.1)
            node.finish = lambda now_s: DeviceOutput()
            return node

    codec = get_codec("pcmu")
    setup = Setup(rig.windows(8000), 2, 1, [resolve_profile("gaussian:sigma_ms=10")], 0.0)
    recordings = asyncio.run(procedure.measure(rig.bench(Peer("", None), codec), setup))
    interface = Interface(equipment=EquipmentDelays(11, 23, 34))
    context = Context(codec, NETWORK, Scorer("builtin", "1", quality_score), 1.0, interface)
    assert [result.values[name] for result in procedure.evaluate(recordings, context)] == approx([66, 66], abs=0.3)


def test_an_agent_passes_on_the_delays_of_its_own_bench_file():
    lab = Lab(Path(bench_file(send_ms=5)))
    document, _ = asyncio.run(
        Agent(lab, get_device("sim:equipment=missing", lab), None).handle(Operation.HELLO, {}, b"")
    )
    offered = Hello.model_validate(document).device.interface
    assert EquipmentSettings(receive_ms=7).applied_to(unless_stated(offered)).equipment == EquipmentDelays(5, 7, 12)
