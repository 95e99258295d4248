"""TS 26.114's test, against a worked example and against buffers whose behaviour follows from arithmetic."""

from pathlib import Path

import numpy as np
import programs
import pytest
import rig
from command_line import refusal, voipbench_json
from faulty_buffers import Sound

from voipbench.analysis.reference_buffer import reference_buffer
from voipbench.harness import run
from voipbench.profiles import Profile, write_profile
from voipbench.profiles.channels import CHANNELS

ONE, TWO, THREE, FOUR, FIVE, SIX = CHANNELS
GOOD = "sim:max_depth_ms=120"


def broken(result):
    return {check.name for check in result.checks if check.verdict == "fail"}


def on_channel(name, device, sentences=6, codec="pcmu", **options):
    return run("ts26114", device=device, codec=codec, profile=name, sentences=sentences, jobs=1, **options).result(name)


def test_the_reference_buffer_gives_a_worked_example():
    lines = np.arange(2000)
    delays_ms = 100.0 + 7 * lines % 45
    delays_ms[[500, 1500]] = 250
    delays_ms[lines % 100 == 99] = -1
    found = reference_buffer(delays_ms)
    assert (found.ceiling_ms, found.late_packets) == (60, 6)
    assert found.buffering_ms.mean() == pytest.approx(37.828, abs=0.0005)
    assert np.percentile(found.buffering_ms, [50, 90]).tolist() == [38, 56]


def test_the_reference_buffer_has_no_ceiling_if_too_many_packets_are_late_anyway():
    delays_ms = np.tile(np.pad([200.0] * 3, (297, 0)), 10)
    delays_ms[0] = -1
    found = reference_buffer(delays_ms, packet_ms=40)
    assert (found.ceiling_ms, found.late_packets) == (None, 30) and found.buffering_ms.max() == 200


def test_the_stand_ins_have_the_character_of_table_8_1():
    profiles = [channel.stand_in() for channel in CHANNELS.values()]
    assert {(len(profile), profile.compensation_ms) for profile in profiles} == {(7500, 100)}
    losses = [profile.statistics().loss_percent for profile in profiles]
    assert losses == pytest.approx([0, 0.24, 0.51, 2.4, 5.9, 0.1], abs=0.01)
    # Read off Figure 8.2, to about 3 ms.
    buffering_ms = reference_buffer(profiles[3].delays_ms).buffering_ms
    assert np.percentile(buffering_ms, [50, 90, 100]) == pytest.approx([59, 102, 120], abs=4)


@pytest.mark.parametrize(
    ("device", "faults"),
    [
        ("sim", set()),
        ("sim:buffer=fixed,depth_ms=80", {"jitter_loss_percent"}),
        ("sim:buffer=fixed,depth_ms=220", {"buffering_excess_ms"}),
    ],
)
def test_a_buffer_fails_for_its_own_reason(device, faults):
    result = on_channel(TWO, device)
    assert broken(result) == faults and result.verdict == ("fail" if faults else "pass") and result.indicative
    assert [name for name, _, _ in result.plots[0].others] == ["reference buffer", "limit: the reference and 60 ms"]


@pytest.mark.long
def test_the_whole_test_passes_a_good_buffer_and_fails_a_shallow_and_a_deep_one():
    rig.codec("amr"), rig.codec("amr-wb")
    good = run("ts26114", device=GOOD)
    assert good.verdict == "pass" and {result.codec.partition(":")[0] for result in good.results} == {"amr", "amr-wb"}
    assert [result.condition for result in good.results if result.verdict == "pass"] == [*CHANNELS] * 2
    for device, fault, failing in (
        ("sim:max_depth_ms=50", "jitter_loss_percent", {TWO, THREE, FOUR}),
        ("sim:depth_ms=200", "buffering_excess_ms", {*CHANNELS}),
    ):
        results = run("ts26114", device=device, codec="amr-wb").results
        assert set().union(*map(broken, results)) == {fault}
        assert {result.condition for result in results if result.verdict == "fail"} >= failing


@pytest.mark.parametrize("output_ms", [rig.long(0), 40])
def test_a_fixed_buffers_times_and_losses_are_those_of_its_arithmetic(output_ms):
    """Of each 25 packets, one is 10 ms too late, and the others wait for 0 to 46 ms."""
    waits_ms = np.array([-10, *range(0, 48, 2)])
    Path("net.dat").write_text("".join(f"{50 - wait_ms}\n" for wait_ms in np.roll(waits_ms, 7)))
    device = f"sim:buffer=fixed,depth_ms=46,output_delay_ms={output_ms}"
    values = run("ts26114", device=device, codec="pcmu", profile="net.dat", sentences=6, jobs=1).result("net").values
    assert values["jitter_loss_percent"] == pytest.approx(4, abs=0.4)
    assert values["buffering_median_ms"] == pytest.approx(23 + output_ms, abs=1.5)
    assert values["buffering_p90_ms"] == pytest.approx(42 + output_ms, abs=1.5)


@pytest.mark.long
def test_what_only_seems_to_lie_behind_the_buffer_neither_passes_nor_fails_it():
    result = on_channel(TWO, "sim:buffer=fixed,depth_ms=90,output_delay_ms=400", 16)
    assert result.values["buffering_excess_ms"] is None
    assert float(result.reasons["buffering_excess_ms"].split()[5]) == pytest.approx(400, abs=2)


class Forgetful(Sound):
    """It drops every 40th packet, though that came in time."""

    def push(self, packet, now_s):
        if packet.sequence % 40 or not self.first:
            super().push(packet, now_s)


class Restless(Sound):
    """Every 40 frames, it inserts one or drops one, by turns."""

    def pull(self, now_s):
        self.pulls = getattr(self, "pulls", 0) + 1
        if self.pulls % 40 == 0:
            self.wait_s += 0.02 if self.pulls % 80 else -0.02
        return super().pull(now_s)


@pytest.mark.long
@pytest.mark.parametrize("codec", ["pcmu", "amr-wb"])
@pytest.mark.parametrize("buffer", [Forgetful, Restless])
def test_frames_that_a_buffer_drops_or_inserts_of_its_own_accord_count(buffer, codec):
    rig.codec(codec)
    result = on_channel(ONE, f"python:{__file__}:{buffer.__name__},depth_ms=40", 16, codec)
    assert broken(result) == {"jitter_loss_percent"}
    assert 1.9 < result.values["jitter_loss_percent"] < 4


class Stuttering(Sound):
    """Every 30 frames, it plays the last 30 ms again or leaves the next 30 ms out, by turns."""

    def __init__(self, codec):
        super().__init__(codec, depth_ms=40)
        self.decoder, self.frame, self.past = codec.decoder(), -2, np.zeros(240, np.int16)

    def take(self):
        packet = self.held.pop((self.first[0] + self.frame * self.step) % 2**32, None)
        self.frame += 1
        return self.decoder.decode(packet.payload) if packet else np.zeros(160, np.int16)

    def pull(self, now_s):
        if self.frame % 60 == 50:
            return np.concatenate([self.take(), self.take()])[240:]
        block = self.take()
        self.past = np.concatenate([self.past, block])[-240:]
        return np.concatenate([block, self.past]) if self.frame % 60 == 20 else block


@pytest.mark.long
def test_hard_cuts_that_are_no_whole_frames_do_not_pass_as_time_scaling():
    result = on_channel(ONE, f"python:{__file__}:Stuttering", 12)
    assert [check.verdict for check in result.checks if check.name == "jitter_loss_percent"] in (["fail"], ["invalid"])


class OffByOne(Sound):
    """It gives up the frame on one side of each that is missing."""

    def __init__(self, codec, side):
        super().__init__(codec, depth_ms=160)
        self.side, self.came = side * self.step, set()

    def push(self, packet, now_s):
        super().push(packet, now_s)
        self.came.add(packet.timestamp)

    def pull(self, now_s):
        packet = super().pull(now_s)
        return packet if packet and (packet.timestamp - self.side) % 2**32 in self.came else None


@pytest.mark.long
@pytest.mark.parametrize("codec", ["pcmu", "amr", "amr-wb"])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_frame_that_is_thrown_away_beside_a_loss_counts(side, codec):
    rig.codec(codec)
    result = on_channel(FOUR, f"python:{__file__}:OffByOne,side={side}", 38, codec)
    assert "jitter_loss_percent" in broken(result)
    assert result.values["jitter_loss_percent"] == pytest.approx(2.4, abs=0.8)


class Resynchronising(Sound):
    """After every eighth loss, it gives up the next twelve frames."""

    losses = skipping = 0

    def pull(self, now_s):
        packet = super().pull(now_s)
        self.skipping -= 1
        if not packet and self.held:
            self.losses += 1
            self.skipping = 13 if self.losses % 8 == 0 else self.skipping
        return None if self.skipping > 0 else packet


@pytest.mark.long
@pytest.mark.parametrize("codec", ["pcmu", "g722"])
def test_a_long_drop_after_a_few_of_the_losses_counts(codec):
    result = on_channel(FOUR, f"python:{__file__}:Resynchronising,depth_ms=140", 38, rig.codec(codec).spec)
    assert result.values["jitter_loss_percent"] == pytest.approx(2.4 / 8 * 12, rel=0.4)


@pytest.mark.long
@pytest.mark.parametrize("codec", ["pcmu", "amr-wb"])
def test_the_networks_losses_do_not_count_and_channel_5_has_two_frames_in_a_packet(codec):
    rig.codec(codec)
    done = run("ts26114", device="sim:buffer=fixed,depth_ms=240", codec=codec, profile=FIVE, sentences=8)
    values = done.result(FIVE).values
    assert values["jitter_loss_percent"] < 0.2 and values["packets_lost"] > 40
    (call,) = done.calls(name=f"speech-{FIVE}")
    assert np.median(np.diff(np.sort(call.packets["frame"]))) == 2
    assert call.packets["frame"].max() > 2 * 8 * 200
    lines = np.roll(CHANNELS[FIVE].stand_in().delays_ms, 1 - values["first_line"])
    assert call.profile.delays_ms[::2].tolist() == lines.tolist()


@pytest.mark.long
def test_a_stated_delay_behind_the_buffer_is_taken_off_if_it_can_be_true():
    def excess(stated_ms):
        sweep = {} if stated_ms is None else {"sweep": f"parameters.behind_buffer_ms={stated_ms}"}
        result = on_channel(ONE, "sim:buffer=fixed,depth_ms=40,output_delay_ms=70", **sweep)
        return result.verdict, result.values["buffering_excess_ms"]

    assert excess(None) == ("fail", pytest.approx(90, abs=4))
    assert excess(70) == ("pass", pytest.approx(20, abs=4))
    assert excess(150) == ("invalid", None)


@pytest.mark.long
@pytest.mark.parametrize("device", ["sim:receive_gain_db=-200", "sim:wiring=open,preset=electrical"])
def test_a_silent_device_does_not_pass(device):
    assert on_channel(ONE, device).verdict in ("fail", "invalid")


def test_a_folder_gives_the_channels_and_what_is_not_3gpps_file_is_said():
    Path("channels").mkdir()
    assert "no .dat file" in refusal("run", "ts26114", "--profile", "channels")
    write_profile(Profile(ONE, 100 + np.arange(7500) % 9), Path("channels", f"{ONE}.dat"))
    write_profile(Profile(TWO, np.full(100, 100)), Path("channels", f"{TWO}.dat"))
    write_profile(CHANNELS[THREE].stand_in(), Path("channels", f"{THREE}.dat"))
    options = "--profile", "channels", "--codec", "pcmu", "--sentences", 1, "--jobs", 1
    results = voipbench_json("run", "ts26114", *options, status=(0, 1, 3))["results"]
    caveats = {result["condition"]: "; ".join(result["caveats"]) for result in results}
    assert list(caveats) == ["reference", ONE, TWO, THREE]
    assert "3GPP" not in caveats[ONE] and "not all six channels" in caveats[ONE]
    assert "has 100 lines" in caveats[TWO] and "stand-in for 3GPP's file" in caveats[THREE]


@pytest.mark.long
def test_each_seed_starts_at_another_line_and_a_buffer_with_no_amr_gets_another_codec():
    results = run("ts26114", device=programs.neteq(), profile=ONE, sentences=4, seed=[1, 2]).results
    measured = [result for result in results if result.condition == ONE]
    assert [result.codec for result in measured] == ["pcmu"] * 2
    assert len({result.values["first_line"] for result in measured}) == 2


@pytest.mark.long
def test_the_jitter_test_too_counts_what_is_thrown_away_beside_a_loss():
    lossy = "constant:loss_percent=3"
    honest, wasteful = (
        run(device=device, codec="pcmu", profile=lossy, sentences=12, calls=1).result(lossy).values["concealed_percent"]
        for device in ("sim:buffer=fixed", f"python:{__file__}:OffByOne,side=1")
    )
    assert wasteful == pytest.approx(2 * honest, rel=0.15)
