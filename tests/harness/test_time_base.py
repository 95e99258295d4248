import numpy as np
import pytest

from voipbench.harness.audio.time_base import place

RATE, BLOCK = 8000, 80


def record(true_times_s, noise=True):
    """Each block holds its own number, from 1. Reads come late: always a little, and sometimes a lot."""
    random = np.random.default_rng(0)
    count = len(true_times_s)
    late_s = random.exponential(0.0003, count) + (random.random(count) < 0.05) * random.uniform(0, 0.076, count)
    stamps_s = np.maximum.accumulate(true_times_s + noise * late_s)
    pcm = np.repeat(np.arange(1, count + 1, dtype=np.float32), BLOCK)
    return place(pcm, RATE, np.arange(count) * BLOCK, stamps_s, true_times_s[-1] + 1)


def played_at_s(output, block):
    return int(np.argmax(output.played.samples == block + 1)) / output.played.sample_rate


@pytest.mark.parametrize("skew_ppm", [0, -300, 100])
def test_late_reads_move_neither_the_start_nor_the_clock(skew_ppm):
    times_s = -0.3 + 0.01 * np.arange(6000) * (1 + skew_ppm * 1e-6)
    output = record(times_s)
    assert (RATE / output.played.sample_rate - 1) * 1e6 == pytest.approx(skew_ppm, abs=0.5)
    assert [played_at_s(output, block) for block in (40, 5900)] == pytest.approx(times_s[[40, 5900]], abs=0.0002)
    assert output.gaps == 0
    assert output.time_base_error_ms < 0.1


@pytest.mark.parametrize("noise", [False, True])
def test_a_break_in_the_output_becomes_silence(noise):
    times_s = 0.01 * np.arange(2000)
    times_s[0] = -1  # a first block only to say that it is ready
    times_s[700:] += 0.25
    output = record(times_s, noise)
    assert [played_at_s(output, block) for block in (10, 690, 720, 1990)] == pytest.approx(
        times_s[[10, 690, 720, 1990]], abs=0.0003
    )
    assert not output.played.samples[round(7.1 * RATE) : round(7.24 * RATE)].any()
    assert output.gaps >= 1
