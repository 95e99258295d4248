"""Tables whose rows are not simply one probe each at its sending time, and cells that are easily misread."""

import random

import numpy as np
import pytest
from logs import frames_ms, read, table

DELAYS_MS = [None if n % 10 == 5 else random.Random(n).randrange(40, 80) for n in range(100)]
ARRIVED_MS = [ms or 50 for ms in DELAYS_MS]
# Nothing arrives for 2 s.
STALL_MS = [max(ms, 2450 - 20 * n) if n >= 20 and ms else ms for n, ms in enumerate(2 * DELAYS_MS)]


@pytest.mark.parametrize("name", ["recv_time_s", "arrival time (s)", "time_s"])
@pytest.mark.parametrize("has_numbers", [True, False])
def test_a_stall_keeps_its_length_where_the_times_are_arrivals(name, has_numbers):
    rows = sorted((round(0.02 * n + ms / 1000, 3), ms, n) for n, ms in enumerate(STALL_MS) if ms)
    profile = read(table(f"{name},delay_ms,{'seq' if has_numbers else 'note'}", rows))
    assert profile.delays_ms.tolist() == frames_ms(STALL_MS)
    assert "the time of arrival" in profile.description


@pytest.mark.parametrize("no_time", [None, 0, "nan"])
def test_a_lost_probe_needs_no_time_of_arrival(no_time):
    delays_ms = [None, *STALL_MS, None]
    rows = [(round(0.02 * n + ms / 1000, 3) if ms else no_time, ms or -1) for n, ms in enumerate(delays_ms)]
    assert read(table("rx_time_s,delay_ms", rows)).delays_ms.tolist() == frames_ms(delays_ms)


@pytest.mark.parametrize("seed", range(5))
def test_sending_times_that_waver_are_not_taken_for_arrivals(seed):
    chance = random.Random(seed)
    rows = [(round(0.02 * n + chance.uniform(0, 0.002 * seed), 4), ms) for n, ms in enumerate(STALL_MS)]
    assert "arrival" not in read(table("time_s,delay_ms", rows)).description


@pytest.mark.parametrize("time", ["1.7E+12", "2024-03-05"])
def test_times_that_are_all_the_same_need_an_interval(time):
    text = table("time,delay_ms", [(time, ms) for ms in DELAYS_MS])
    with pytest.raises(ValueError, match=r"in every row.*Give interval_ms"):
        read(text)
    assert read(text, "interval_ms=20").delays_ms.tolist() == frames_ms(DELAYS_MS)


@pytest.mark.parametrize(
    ("names", "cells"),
    [("packet_loss_percent", [20]), ("Loss", ["0.5%"]), ("sent,lost", [50, 10]), ("sent,received", [50, 40])],
)
def test_rows_that_sum_up_many_probes_are_refused_or_get_a_warning(names, cells):
    header = f"time_s,delay_ms,{names}"
    text = table(header, [(n, ms, *cells) for n, ms in enumerate(ARRIVED_MS)])
    with pytest.raises(ValueError, match="counts losses that no row shows"):
        read(text)
    assert "counts are not used" in read(text, "delay_column=2").description
    assert "counts are not used" in read(table(header, [(n, ms, *cells) for n, ms in enumerate(DELAYS_MS)])).description


@pytest.mark.parametrize(("name", "cell"), [("loss", 0), ("pathloss", 110), ("PathLoss_dB", 110), ("direction", "N")])
def test_a_column_that_only_looks_like_losses_or_directions_changes_nothing(name, cell):
    text = table(f"time_ms,delay_ms,{name}", [(20 * n, ms, cell) for n, ms in enumerate(ARRIVED_MS)])
    assert read(text).delays_ms.tolist() == ARRIVED_MS


@pytest.mark.parametrize("is_in_blocks", [True, False])
@pytest.mark.parametrize(
    ("name", "first", "second", "answer"),
    [
        ("direction", "up", "down", "direction=receive"),
        ("Dir", "UL", "DL", "direction=receive"),
        ("host", "a", "b", "host=b"),
    ],
)
def test_two_logs_of_the_same_time_are_not_mixed(name, first, second, answer, is_in_blocks):
    rows = [(20 * n, first, 5) for n in range(100)] + [(20 * n + 6, second, ms) for n, ms in enumerate(DELAYS_MS)]
    text = table(f"time_ms,{name},delay_ms", rows if is_in_blocks else sorted(rows))
    with pytest.raises(ValueError, match=f"Choose one with {answer.partition('=')[0]}"):
        read(text)
    assert read(text, answer).delays_ms.tolist() == frames_ms(DELAYS_MS)


def test_directions_in_unknown_words_are_not_mixed():
    text = table("time_ms,direction,delay_ms", [(10 * n, ("A>B", "B>A")[n % 2], 40) for n in range(50)])
    with pytest.raises(ValueError, match="take turns between the directions A>B, B>A"):
        read(text)
    with pytest.raises(ValueError, match='has rows for "send"'):
        read("time_ms,delay_ms\n0,40\n20,50\n", "direction=send")


def test_a_host_that_follows_another_is_the_same_log():
    rows = [(20 * n, "ab"[n // 50], ms) for n, ms in enumerate(DELAYS_MS)]
    assert read(table("time_ms,host,delay_ms", rows)).delays_ms.tolist() == frames_ms(DELAYS_MS)


def test_a_repeated_header_is_passed_over_unless_the_times_overlap():
    rows = [(20 * n, ms) for n, ms in enumerate(DELAYS_MS)]
    first, second = table("time_ms,delay_ms", rows[:50]), table("time_ms,delay_ms", rows[50:])
    assert read(first + second).delays_ms.tolist() == frames_ms(DELAYS_MS)
    with pytest.raises(ValueError, match="line 52: the header is repeated"):
        read(first + first)
    assert read(first + first, "interval_ms=20").delays_ms.tolist() == frames_ms(2 * DELAYS_MS[:50])


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("time_s;delay_us", [(n, f"{1000 * ms + n:,}") for n, ms in enumerate(ARRIVED_MS)]),
        ("time_s;delay_ms", [(n, ms or "1.234") for n, ms in enumerate(DELAYS_MS)]),
        ("time_ms;delay_ms", [(f"{100 * n:,}", ms) for n, ms in enumerate(DELAYS_MS)]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mark_that_may_stand_after_the_thousands_is_refused(header, rows):
    with pytest.raises(ValueError, match="is ambiguous"):
        read(table(header, rows, ";"))


def test_three_decimals_of_a_millisecond_are_decimals():
    assert read("time_s;delay_ms\n0;49,500\n0,02;51,250\n").delays_ms.tolist() == [49.5, 51.25]


@pytest.mark.parametrize("waver", [0, 1])
def test_the_rows_between_a_drive_tests_probes_are_no_losses(waver):
    probes = {5 * n + waver * (n % 3 == 1): ms or "timeout" for n, ms in enumerate(DELAYS_MS)}
    text = table("time_ms,rsrp,delay_ms", [(4 * n, -90, probes.get(n)) for n in range(500)])
    profile = read(text)
    assert profile.delays_ms.tolist() == frames_ms(DELAYS_MS)
    assert "400 rows with no delay_ms come regularly" in profile.description
    assert np.sum(read(text, "gaps_are_lost=true,interval_ms=20").delays_ms < 0) == 410


@pytest.mark.parametrize("share", [0.6, 0.8, 0.95])
def test_heavy_loss_stays_loss(share):
    chance = random.Random(1)
    delays_ms = [None if chance.random() < share else 40 for _ in range(400)]
    profile = read(table("time_ms,delay_ms", [(20 * n, ms) for n, ms in enumerate(delays_ms)]))
    assert profile.delays_ms.tolist() == frames_ms(delays_ms)
    assert "are taken as lost" in profile.description


def test_empty_rows_with_sequence_numbers_are_lost_however_regular():
    delays_ms = [40, None] * 20
    assert read(table("seq,delay_ms", enumerate(delays_ms))).delays_ms.tolist() == frames_ms(delays_ms)


def test_a_first_column_with_decimals_is_no_index():
    text = table("", [(float(n), ms) for n, ms in enumerate(ARRIVED_MS)])
    assert read(text).delays_ms[::50].tolist() == ARRIVED_MS


@pytest.mark.parametrize("first_s", [600, 3570])
def test_minutes_and_seconds_run_on_through_the_hour(first_s):
    rows = [("{:02}:{:02}.0".format(*divmod((first_s + n) % 3600, 60)), ms) for n, ms in enumerate(DELAYS_MS)]
    assert read(table("Time,delay_ms", rows)).delays_ms[::50].tolist() == frames_ms(DELAYS_MS)


def test_a_delay_below_a_value_is_half_of_it():
    assert read("time_ms,delay_ms\n0,<1\n20,2\n40,< 1\n").delays_ms.tolist() == [0.5, 2, 0.5]


def test_a_long_gap_is_written_without_an_exponent():
    text = table("time_s,delay_ms", [(n + 3599 * (n > 20), 40) for n in range(40)])
    assert "of up to 3600 s" in read(text).description
