"""What is sent to `sch_netem`, read by the layout in the kernel's pkt_sched.h. `--all` also tries a real one."""

import struct

import numpy as np
from pytest import approx

from voipbench.netem.kernel.qdisc import _pack, _unpack
from voipbench.netem.kernel.settings import NetemSettings

DELAY_DIST, REORDER, LOSS, RATE, LATENCY64, JITTER64 = 2, 3, 5, 6, 10, 11
LOSS_GE = 2


def attributes(data):
    found = {}
    while data:
        length, kind = struct.unpack_from("=HH", data)
        found[kind], data = data[4:length], data[(length + 3) // 4 * 4 :]
    return found


def chances(data):
    return np.frombuffer(data, np.uint32) / 2**32


def sent(**given):
    """`tc_netem_qopt` and the attributes after it, which must also read back as they were given."""
    options = _pack(NetemSettings(**given))
    assert {name: _unpack(options)[name] for name in given} == approx(given)
    return options[:24], attributes(options[24:])


def test_each_setting_is_in_the_kernels_unit():
    basics, more = sent(
        delay_ms=80, jitter_ms=15, loss_percent=10, duplicate_percent=2, reorder_percent=25, rate_kbps=64
    )
    _, limit, _, gap, _, _ = struct.unpack("=6I", basics)
    assert (limit, gap) == (1_000_000, 1)
    assert [*chances(basics)[[2, 4]], chances(more[REORDER])[0]] == approx([0.1, 0.02, 0.25])
    assert struct.unpack("=qq", more[LATENCY64] + more[JITTER64]) == (80_000_000, 15_000_000)  # nanoseconds
    assert struct.unpack_from("=I", more[RATE]) == (8000,)  # bytes a second
    assert np.frombuffer(more[DELAY_DIST], np.int16).std() == approx(8192, rel=0.01)


def test_the_two_states_of_burst_loss_give_its_rate_and_length():
    basics, more = sent(loss_percent=20, burst_frames=4)
    enter, leave, kept_in_a_burst, lost_outside = chances(attributes(more[LOSS])[LOSS_GE])
    assert (enter / (enter + leave), 1 / leave) == approx((0.2, 4))
    assert chances(basics)[2] == kept_in_a_burst == lost_outside == 0
