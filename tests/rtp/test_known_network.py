"""Sender faults of every kind, mixed at random and sent through a known network, which must come back."""

import warnings

import numpy as np
import pytest
from captures import measured, sdp
from senders import OPUS_20_MS, Sender, captured

from voipbench.harness.inputs.profile_sources import resolve_profile

FAULTS = {
    "frozen in a mute": lambda sender, draw: sender.pause(draw(10, 500), stamped=False),
    "frozen in a mute, with no marker": lambda sender, draw: sender.pause(draw(70, 500), stamped=False, marked=False),
    "jump ahead": lambda sender, draw: sender.jump(draw(10, 1000)),
    "jump back": lambda sender, draw: sender.jump(-draw(10, 1000)),
    "new timestamps": lambda sender, draw: sender.jump(draw(10_000, 4_000_000)),
    "numbers ahead": lambda sender, draw: sender.jump(numbers=draw(20, 30_000)),
    "numbers back": lambda sender, draw: sender.jump(numbers=-draw(20, 30_000)),
    "both anew": lambda sender, draw: sender.jump(draw(-(10**6), 10**6), draw(200, 65_000)),
    "both back alike": lambda sender, draw: sender.jump(back := -draw(100, 200), back),
    "hold with keep-alives": lambda sender, draw: hold(sender, draw(2, 4)),
    "new port": lambda sender, draw: setattr(sender, "port", sender.port + 2),
}


def hold(sender, count):
    for _ in range(count):
        sender.pause(100, stamped=False, marked=False).send(b"", sender.kind)
    sender.pause(100, stamped=False).jump(100 * (count + 1))


def talk(sender, draw, frames, has_dtx):
    until_s = sender.time_s + 0.02 * frames
    while has_dtx and sender.time_s < until_s - 2:
        sender.talk(draw(40, 100)).pause(draw(8, 60))
    sender.talk(max(round((until_s - sender.time_s) / 0.02), 40))


def network_ms(random, frames, faults_at):
    """Jitter, loss, stalls, a queue that fills and drains, and outages. NaN is a lost frame."""
    delays_ms = random.exponential(random.choice([0, 2, 10, 25]), frames)
    is_lost = random.random(frames) < random.choice([0, 0.01, 0.05])
    for at in random.integers(100, frames - 700, 4).tolist():
        kind, size = random.integers(3), int(random.integers(10, 150))
        shape_ms = [
            20.0 * np.arange(size, 0, -1),
            np.interp(np.arange(4 * size), [0, 3 * size, 4 * size], [0, 10 * size, 0]),
            np.zeros(size),
        ][kind]
        # What a network does in the very seconds of a sender's fault cannot always be told from it.
        if not any(at - 50 < fault < at + len(shape_ms) + 50 for fault in faults_at):
            span = slice(at, at + len(shape_ms))
            delays_ms[span] = np.maximum(delays_ms[span], shape_ms)
            is_lost[span] |= kind == 2
    for fault in [0, *faults_at]:  # nor can a packet be missed that is lost right at a restart
        is_lost[max(fault - 2, 0) : fault + 2] = False
    return np.where(is_lost, np.nan, delays_ms)


def mixed_call(seed):
    """The capture, the frames that held speech, their true delays, the count of lost packets, and the faults."""
    random = np.random.default_rng(seed)

    def draw(least, most):
        return int(random.integers(least, most))

    sender, beside = Sender(draw(0, 2**16), draw(0, 2**32)), []
    if seed % 3 == 0:
        sender.payload, sender.kind, sender.ticks = OPUS_20_MS, 96, 320 if seed % 2 else 960
        beside = [(-1, sdp("rtpmap:96 opus/48000/2"))]
    has_dtx, names, faults_at = random.random() < 0.5, random.choice(list(FAULTS), draw(0, 5)).tolist(), []
    talk(sender, draw, draw(300, 600), has_dtx)
    for name in names:
        faults_at.append(round(sender.time_s / 0.02))
        FAULTS[name](sender, draw)
        faults_at.append(round(sender.time_s / 0.02))
        talk(sender, draw, draw(250, 600), has_dtx)
    talk(sender, draw, 700, has_dtx)
    frames = round(sender.time_s / 0.02)
    delays_ms = network_ms(random, frames, faults_at)
    delays_ms[-1] = np.nan_to_num(delays_ms[-1])
    skew = random.choice([0, 60e-6, -90e-6])

    def delay_s(time_s):
        delay_ms = delays_ms[round(time_s / 0.02)]
        return None if np.isnan(delay_ms) else delay_ms / 1000 + skew * time_s

    spoken = np.array([round(time_s / 0.02) for time_s, packet, _ in sender.sent if len(packet) > 12])
    lost = sum(delay_s(time_s) is None for time_s, _, _ in sender.sent)
    return captured(sender.sent, delay_s, beside=beside), spoken, delays_ms[spoken], lost, names


def check(seed):
    path, spoken, true_ms, lost, names = mixed_call(seed)
    (stream,) = measured(path)
    assert (stream.lost, stream.duplicates) == (lost, 0), names
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        profile = resolve_profile(str(path))
    is_faulty = seed % 6 == 3 or bool(set(names) - {"hold with keep-alives", "new port"})
    assert ["leaves out" in str(warning.message) for warning in warned] == [True] * is_faulty, names
    assert len(profile) == pytest.approx(spoken[-1] + 1, abs=1), names
    found_ms = profile.delays_ms[np.minimum(spoken, len(profile) - 1)]
    # A pause whose length only the arrivals give is right to within the jitter, which may move all after it by a frame.
    neighbours_ms = np.stack([profile.delays_ms.take(spoken + shift, mode="clip") for shift in (-1, 0, 1)])
    errors_ms = np.abs(np.where(neighbours_ms < 0, np.nan, neighbours_ms) - true_ms)
    assert np.nanmax(np.fmin.reduce(errors_ms)) < 10, names
    # A lost packet beside a pause has no known place.
    assert np.mean((found_ms < 0) != np.isnan(true_ms)) < (0.11 if any("frozen" in name for name in names) else 0.05), (
        names
    )


@pytest.mark.parametrize("seed", range(24))
def test_the_network_comes_back_whatever_the_sender_did(seed):
    check(seed)


@pytest.mark.long
def test_the_network_comes_back_in_many_more_calls():
    for seed in range(24, 500):
        check(seed)
