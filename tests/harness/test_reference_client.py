"""Our own end of a call: what it sends when it has nothing to say, and how its buffer takes the device's packets."""

import asyncio
import heapq
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rig
import wireshark
from plans import result, results
from pytest import approx
from scipy import signal

from voipbench.harness.call.bench import CallBench, CallStore
from voipbench.harness.call.ends import DeviceEnd
from voipbench.harness.call.far_terminal import FarTerminal
from voipbench.harness.devices.codec_schedule import code_silence, stretches
from voipbench.harness.devices.sim import Sim, SimParameters
from voipbench.harness.errors import DeviceError
from voipbench.profiles.profile import NO_IMPAIRMENT, Profile
from voipbench.rtp import RtpPacket, get_codec
from voipbench.rtp.concealment import decode_all
from voipbench.rtp.packet import is_rtcp
from voipbench.scenarios.bench import Call, Cue, EquipmentDelays, Point, Purpose
from voipbench.scenarios.results import Findings
from voipbench.scenarios.rig import check_rig

L16 = get_codec("l16")
NOISE = np.random.default_rng(1).normal(0, 0.05, 4 * 16000).astype(np.float32)
SPOKEN = {Point.DEVICE_IN: NOISE}
BOTH_WAYS = {Point.DEVICE_IN: NOISE, Point.NETWORK_IN: NOISE[::-1]}


def call(device, signals, codec=L16, duration_s=5, **options):
    return asyncio.run(rig.bench(device, codec).call(Call("test", duration_s, **options), signals))


def sim(**parameters):
    return Sim(SimParameters(buffer="fixed", **parameters))


def lag_ms(made, played, recorded):
    first, second = made.audio[played], made.audio[recorded]
    return (np.argmax(signal.correlate(second, first)) - len(first) + 1) / 16


def delays_ms(made):
    send_ms = lag_ms(made, Point.DEVICE_IN, Point.NETWORK_OUT) - 1000 * (made.rig.buffer_delay_s or 0)
    return np.array([send_ms, lag_ms(made, Point.NETWORK_IN, Point.DEVICE_OUT)])


def checked(made):
    found = Findings()
    return check_rig([made], 1.0, found), " ".join(found.notes)


def test_the_capture_of_a_sending_call_has_a_frame_every_20_ms_in_the_downlink():
    rig.codec("amr-wb")
    results("skew", codec="amr-wb", sentences=3, options={"out": "run"}, rtp_timeout_s=1)
    (path,) = Path("run").glob("calls/*/*skew-send/call.pcap")
    rows = wireshark.fields(
        path, "rtp && udp.dstport==40002", "frame.time_relative", "udp.length", options=("-d", "udp.port==40002,rtp")
    )
    times_s, sizes = np.array(rows, float).T
    assert times_s[-1] - times_s[0] > 14 and np.diff(times_s) == approx(0.02, abs=1e-5)
    assert set(sizes) == {8 + 12 + 33}  # speech at 12.65 kbit/s, and no SID


@pytest.mark.parametrize("spec", [*rig.CODEC_CASES, "opus,ptime=60"])
def test_repeated_silence_stays_silent(spec):
    codec = rig.codec(spec)
    frames = code_silence(9, [codec], stretches(codec, ()))[codec]
    pcm = decode_all(codec, [frame.payload for frame in frames], "codec")
    assert len(pcm) == 9 * codec.sample_rate and all(frame.payload for frame in frames)
    assert np.sqrt(np.mean(pcm[-codec.sample_rate :] ** 2.0)) <= 8  # A-law's least step


def test_silence_needs_no_rehearsal_and_its_timing_spoils_no_result():
    device = sim(preset="handset")
    device.rehearsal = lambda setup: pytest.fail("rehearsed")
    made = call(device, SPOKEN, duration_s=1)
    late = replace(made, packets=replace(made.packets, actual_s=made.packets.actual_s + 0.1))
    assert (len(made.packets.frames), made.call.dtx, checked(late)[0]) == (50, False, None)
    assert "late" in checked(replace(late, rig=replace(late.rig, is_downlink_silent=False)))[0]


def test_a_loopback_carries_only_the_devices_own_packets():
    made = call(sim(), SPOKEN, duration_s=1, loopback_s=0.1)
    assert np.diff(made.packets.sequences).tolist() == [1] * (len(made.packets.sequences) - 1)
    assert made.packets.offered_s.min() == approx(0.14)


@pytest.mark.parametrize(("first", "last", "moment_s"), [(50, 210, 4.0), (0, 160, 3.0), (90, 250, 4.8)])
def test_a_device_that_gets_no_rtp_breaks_the_call_off(first, last, moment_s):
    delays_ms = np.zeros(250)
    delays_ms[first:last] = -1
    with pytest.raises(DeviceError, match=f"broke off {moment_s} s into the call: it hung up, since no RTP came for 3"):
        call(sim(bench="unkind"), BOTH_WAYS, profile=Profile("outage", delays_ms))


@pytest.mark.long
@pytest.mark.realtime
def test_on_the_wall_clock_silence_keeps_a_call_up_and_an_outage_breaks_it_off():
    bench = replace(rig.bench(sim(rtp_timeout_s=1), L16), realtime=True)
    assert asyncio.run(bench.call(Call("kept", 2), SPOKEN)).rig.realtime
    outage = Profile("outage", np.r_[np.zeros(10), np.full(90, -1.0)])
    with pytest.raises(DeviceError, match="it hung up, since no RTP came for 1 s"):
        asyncio.run(bench.call(Call("lost", 2, outage), SPOKEN))


def test_silence_follows_a_calls_own_packet_time_and_its_changes_of_codec():
    made = call(sim(), SPOKEN, duration_s=1, cues=(Cue(0.5, "pcmu"),))
    assert [(mode.time_s, mode.codec) for mode in made.rig.sent_modes] == [(0, "l16"), (0.5, "pcmu")]
    assert len(made.packets.frames) == 50
    made = asyncio.run(rig.bench(sim(), L16).call(Call("test", 1, codec="l16,ptime=10"), SPOKEN))
    assert (len(made.packets.frames), made.rig.received_modes[0].packet_ms) == (100, 10)


def test_the_system_simulator_adds_what_the_bench_states():
    unkind = sim(bench="unkind")
    added_ms = delays_ms(call(unkind, BOTH_WAYS)) - delays_ms(call(sim(), BOTH_WAYS))
    assert added_ms == approx([16, 27], abs=0.1)
    assert unkind.interface.equipment == sim(bench="unkind", curves="missing").interface.equipment
    assert unkind.interface.equipment == EquipmentDelays(16, 27, 43)
    assert sim(bench="unkind", equipment="missing").interface.equipment == EquipmentDelays(None, None, None)


def test_between_two_terminals_there_is_one_system_simulator():
    def between(device):
        far = FarTerminal(DeviceEnd(device, L16, name="B"), NO_IMPAIRMENT)
        bench = CallBench(DeviceEnd(device, L16), far, L16, device.points, 0, CallStore())
        kept = Point.DEVICE_IN, Point.DEVICE_OUT, Point.NETWORK_IN, Point.NETWORK_OUT
        return delays_ms(asyncio.run(bench.call(Call("test", 5, kept=kept), BOTH_WAYS)))

    assert between(sim(bench="unkind")) - between(sim()) == approx([16, 27], abs=0.1)


class Uplink:
    """A node's RTP on its way through a radio tester. Both functions take the time at which a packet was sent."""

    def __init__(self, node, late_s, jump_s):
        self.node, self.late_s, self.jump_s, self.held = node, late_s, jump_s, []
        self.receive, self.sent, self.finish = node.receive, node.sent, node.finish

    def next_deadline_s(self):
        return min(self.node.next_deadline_s(), self.held[0][0] if self.held else math.inf)

    def pop_due(self, now_s):
        for packet in (RtpPacket.parse(data) for data in self.node.pop_due(now_s) if not is_rtcp(data)):
            timestamp = (packet.timestamp + round(16000 * self.jump_s(now_s))) % 2**32
            data = replace(packet, timestamp=timestamp).to_bytes()
            heapq.heappush(self.held, (now_s + self.late_s(now_s), now_s, data))
        return [heapq.heappop(self.held)[-1] for due_s, *_ in sorted(self.held) if due_s <= now_s]


def disturb(monkeypatch, late_s=lambda time_s: 0, jump_s=lambda time_s: 0):
    plain = Sim.virtual_node
    monkeypatch.setattr(Sim, "virtual_node", lambda self, setup: Uplink(plain(self, setup), late_s, jump_s))


def stall(start_s, length_s):
    return lambda time_s: start_s + length_s - time_s if start_s <= time_s < start_s + length_s else 0


@pytest.mark.parametrize(
    ("late_s", "depth_ms"),
    [(stall(2.01, 0.3), 290), (stall(0, 0.5), 460), (lambda time_s: 0.15 * (round(50 * time_s) % 7 == 3), 150)],
    ids=["a stall", "a late start", "reordering"],
)
def test_our_buffer_is_as_deep_as_the_jitter_needs_and_charges_none_of_it(late_s, depth_ms, monkeypatch):
    even = call(sim(), BOTH_WAYS)
    disturb(monkeypatch, late_s)
    made = call(sim(), BOTH_WAYS)
    assert np.array_equal(made.audio[Point.NETWORK_OUT], even.audio[Point.NETWORK_OUT])
    assert delays_ms(made)[0] == approx(40, abs=0.1)
    fault, notes = checked(made)
    assert fault is None and f"was made {depth_ms} ms deep" in notes


def test_a_clock_that_drifts_by_more_than_the_first_depth_loses_nothing(monkeypatch):
    disturb(monkeypatch, lambda time_s: 0.04 * time_s)
    made = call(sim(), SPOKEN)
    start = round(16 * lag_ms(made, Point.DEVICE_IN, Point.NETWORK_OUT))
    assert made.audio[Point.NETWORK_OUT][start:][: len(NOISE)] == approx(NOISE, abs=1e-4)
    assert checked(made)[0] is None


def test_an_underrun_that_remains_makes_a_result_invalid_if_that_rests_on_it(monkeypatch):
    disturb(monkeypatch, stall(1, 1.5))
    assert "in call test, the reference client's buffer ran empty 1 times" in checked(call(sim(), SPOKEN))[0]
    assert checked(call(sim(), BOTH_WAYS, kept=(Point.DEVICE_OUT,)))[0] is None
    assert checked(call(sim(), SPOKEN, purpose=Purpose.CLOCK))[0] is None


@pytest.mark.parametrize("jump_s", [-0.3, -5000, 5000])
def test_timestamps_that_begin_anew_are_followed(jump_s, monkeypatch):
    even = call(sim(), SPOKEN)
    disturb(monkeypatch, jump_s=lambda time_s: jump_s * (time_s > 2))
    made = call(sim(), SPOKEN)
    assert np.array_equal(made.audio[Point.NETWORK_OUT], even.audio[Point.NETWORK_OUT])
    fault, notes = checked(made)
    assert fault is None and "timestamps began anew 1 times" in notes


def sending_delay(limit_ms=1000):
    options = {"calls": 1, "profile": "reference", "limit": f"send_delay_ms<={limit_ms}"}
    return result("jitter", codec="l16", sentences=1, options=options)


@pytest.mark.parametrize(
    ("step_s", "at_s", "delay_ms"),
    [(0.05, 4.2, 90), rig.long(0.3, 4.2, 340), rig.long(-0.05, 4.2, 40), rig.long(0.05, 6.9, 40)],
)
def test_a_sending_delay_is_that_of_its_own_moment_whatever_steps_the_packets_take(step_s, at_s, delay_ms, monkeypatch):
    disturb(monkeypatch, lambda time_s: step_s * (time_s > at_s) - min(step_s, 0))
    assert sending_delay().values["send_delay_ms"] == approx(delay_ms, abs=0.2)


def bursts(period_s):
    return lambda time_s: (period_s - 0.02 - time_s + 1e-6) % period_s


@pytest.mark.parametrize(("limit_ms", "verdict"), [(150, "invalid"), rig.long(100, "fail"), rig.long(230, "pass")])
def test_a_device_that_sends_in_bursts_passes_only_if_its_slow_packets_do(limit_ms, verdict, monkeypatch):
    disturb(monkeypatch, bursts(0.2))  # its packets take 40 to 220 ms
    made = sending_delay(limit_ms=limit_ms)
    (check,) = (check for check in made.checks if check.name == "send_delay_ms")
    assert (made.values["send_delay_ms"], check.verdict) == (None, verdict)
    assert made.bounds["send_delay_ms"] == approx((130, 220), abs=10.1)


@pytest.mark.long
@pytest.mark.parametrize(("late_s", "delay_ms"), [(bursts(0.06), 60), (stall(1, 0.3), 40)])
def test_short_bursts_and_a_lone_stall_leave_a_sending_delay_its_value(late_s, delay_ms, monkeypatch):
    disturb(monkeypatch, late_s)
    assert sending_delay().values["send_delay_ms"] == approx(delay_ms, abs=0.2)


@pytest.mark.long
def test_a_radio_testers_jitter_costs_the_phone_no_quality(monkeypatch):
    def sending():
        return result("tr26954:6.6", codec="g722")

    even = sending()
    disturb(monkeypatch, lambda time_s: stall(1.5, 0.25)(time_s % 2))
    uneven = sending()
    assert uneven.values["send_mos"] == approx(even.values["send_mos"], abs=0.01)
    assert uneven.values["send_mean_delay_ms"] == approx(even.values["send_mean_delay_ms"], abs=0.1)
