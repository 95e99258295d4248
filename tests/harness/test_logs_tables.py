"""Tables and workbooks give the delays and losses that they were built from, and say what was guessed."""

import gzip
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np
import pytest
import rig
from command_line import refusal, voipbench, voipbench_json
from logs import frames_ms, read, table, with_sheet, workbook

DELAYS_MS = [None if n in (10, 11, 12, 30, 31) else 40 + 7 * n % 41 for n in range(50)]
ROWS = [(round(0.02 * n, 2), n, ms) for n, ms in enumerate(DELAYS_MS)]
ARRIVED = [row for row in ROWS if row[2]]
FRAMES_MS = frames_ms(DELAYS_MS)


@pytest.mark.parametrize(
    ("header", "rows", "said"),
    [
        ("time_s,seq,delay_ms", ARRIVED, "gaps in seq are taken as 5 lost probes"),
        ("time_s,seq,delay_ms", [(t, (n + 65530) % 65536, ms) for t, n, ms in ARRIVED], "5 lost probes"),
        ("time_s,seq,delay_ms", sorted(ARRIVED, key=lambda row: row[0] + row[2] / 1000), "5 lost probes"),
        ("time_s,seq,delay_ms", [*ARRIVED[:5], (0.06, 3, 99), *ARRIVED[5:]], "5 lost probes"),
        ("time_s,seq,delay_ms", [(t, n % 20, ms) for t, n, ms in ARRIVED], "start anew in 2 places"),
        ("time_s,seq,delay_ms", [(t, n + 2000 * (n > 20), ms) for t, n, ms in ARRIVED], "start anew in 1 place"),
        ("time_s,seq,delay_ms", [(t, 10 * n, ms) for t, n, ms in ARRIVED], "step by 10"),
        ("SeqNo,delay_ms", [row[1:] for row in ARRIVED], "interval is guessed to be 20 ms"),
        ("time_s,delay_ms", [row[::2] for row in ARRIVED], "skip 5 probes, guessed to be lost"),
        (",time_s,delay_ms", [(n, *row[::2]) for n, row in enumerate(ARRIVED)], "skip 5 probes"),
        ("time_s,delay_ms", [(t, ms or 0) for t, _, ms in ROWS], "0 in 5 rows is guessed to be a time-out"),
        (
            "time_s,Status,Latency",
            [(t, "Success" if ms else "TimedOut", ms or 0) for t, _, ms in ROWS],
            "guessed to be ms",
        ),
        ("time_s,result,delay_ms", [(t, "ok" if ms else "no reply", ms or 1000 + n) for t, n, ms in ROWS], "marks 5"),
        ("time_s,lost,delay_ms", [(t, int(not ms), ms or 0) for t, _, ms in ROWS], "lost marks 5 rows"),
        ("time_s,success,delay_ms", [(t, bool(ms), ms or 9999) for t, _, ms in ROWS], "success marks 5 rows"),
        ("time_s,delay_variation_ms,delay_ms", [(t, n % 3, ms) for t, n, ms in ROWS], "rather than delay_variation_ms"),
        ("time_s,MinLatency,latency jitter,LatencyMs", [(t, 1, 2, ms) for t, _, ms in ROWS], "LatencyMs is guessed"),
        ("time_s,avg_delay_ms,net_delay_ms", [(t, 1, ms) for t, _, ms in ROWS], "rather than avg_delay_ms"),
        ("time,delay_ms", [row[::2] for row in ROWS], "time is guessed to be the time in seconds"),
        ("date,time,delay_ms", [("2024-08-09", f"12:00:{t:05.2f}", ms) for t, _, ms in ROWS], "rather than date"),
        ("", [(n, ms or -1) for _, n, ms in ROWS], "column 1 is taken as an index"),
        ("", [(n + 1, ms) for _, n, ms in ARRIVED], "gaps in column 1"),
        ("Drive 4", [(n, ms or -1, None) for _, n, ms in ROWS], "column 1 is taken as an index"),
        ("", [row[1:] for row in ROWS], "column 1 is taken as an index"),
        ("Ping,delay_ms", [(n + 1, ms) for _, n, ms in ROWS], "Ping is taken as an index"),
        ("time,delay_ms", [(45513.5 + t / 86400, ms) for t, _, ms in ROWS], "guessed to count days"),
        ("time_s,sent,delay_ms", ROWS, "time_s is guessed to be the time, rather than sent"),
        ("packet,delay_ms", [row[1:] for row in ROWS], "packet is taken as an index"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_guessed_is_right_and_is_said(header, rows, said):
    profile = read(table(header, rows))
    assert profile.delays_ms.tolist() == FRAMES_MS
    assert said in profile.description


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("time_s,seq,delay_ms", ROWS),
        ("time_s,packets_sent,Latency result (mS)", ROWS),
        ("recv_time_s,send_time_s,delay_ms", [(t + (ms or 0) / 1000, t, ms) for t, _, ms in ROWS]),
        ("time (seconds),delay (microseconds)", [(t, ms and 1000 * ms) for t, _, ms in ROWS]),
        ("time_s,delay", [(t, f"{ms} ms" if ms else "Request timed out.") for t, _, ms in ROWS]),
        ("Recorded,2024-08-09\ntime_s,delay_ms", [row[::2] for row in ROWS]),
        ("time_s,lost,delay_ms", [(t, sum(n >= at for at in (10, 11, 12)), ms) for t, n, ms in ROWS]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_table_that_leaves_no_doubt_gets_no_warning(header, rows):
    profile = read(table(header, rows))
    assert profile.delays_ms.tolist() == FRAMES_MS
    assert profile.description.endswith("taken as one way")


@pytest.mark.parametrize(
    ("times_s", "delays_ms"),
    [
        (np.cumsum(np.random.default_rng(0).exponential(0.05, 50)), [40] * 50),
        ([1_700_000_000 + int(1.05 * n) for n in range(50)], [40] * 50),
        ([0.02 * n + 60 * (n > 20) for n in range(50)], [40] * 50),
        ([0.02 * (n + 5 * (n > 20)) for n in range(50)], [40] * 49 + [-1]),
    ],
    ids=["no beat", "whole seconds", "the logger was off", "losses have rows"],
)
def test_gaps_that_need_not_be_losses_are_named_and_left_to_an_option(times_s, delays_ms):
    text = table("time_s,delay_ms", zip(times_s, delays_ms, strict=True))
    profile = read(text)
    assert np.sum(profile.delays_ms < 0) == delays_ms.count(-1)
    assert "give gaps_are_lost=true" in profile.description
    assert np.sum(read(text, "gaps_are_lost=true").delays_ms < 0) > 4


@pytest.mark.parametrize("delays_ms", [[0, 1, 2, 1, 0, 3], [0, 20, 40, 0, 60, 20], [0, 0, 0, 0, 80, 0]])
def test_a_0_among_fast_or_relative_delays_is_a_delay(delays_ms):
    text = table("time_ms,delay_ms", zip(range(0, 120, 20), delays_ms, strict=True))
    assert read(text).delays_ms.tolist() == delays_ms
    assert read(text, "zero_is_lost=true").delays_ms.tolist() == [ms or -1 for ms in delays_ms]


@pytest.mark.parametrize(
    "times",
    [
        ("01/02/2024 23:59:59", "02/02/2024 00:00:00"),
        ("2/1/2024 11:59:59 PM", "2/2/2024 12:00:00 AM"),
        ("19.08.24 9:59:59", "19.08.24 10:00:00"),
        ("2024/08/19 23:59:59", "2024/08/20 00:00:00"),
        ("12:59:59 PM", "1:00:00 PM"),
    ],
)
def test_local_dates_are_read_in_the_order_that_keeps_them_together(times):
    assert read(table("time,delay_ms", zip(times, (40, 50), strict=True))).delays_ms.tolist() == frames_ms([40, 50], 50)


def test_colours_and_fences_from_a_paste_are_dropped():
    assert read("```csv\ntime_s,delay_ms\n0,\x1b[32m40\x1b[0m\n0.02,50\n```\n").delays_ms.tolist() == [40, 50]


def test_options_overrule_the_guesses():
    assert read(table("time_s,seq,delay_ms", ARRIVED), "gaps_are_lost=false").delays_ms.min() == 40
    assert (
        read(table("time_s,delay_ms", [(t, ms or 0) for t, _, ms in ROWS]), "zero_is_lost=false").delays_ms.min() == 0
    )
    indexed = table("", [(n, ms or -1) for _, n, ms in ROWS], "\t")
    assert len(read(indexed, name="log.dat")) == 50
    assert len(read(indexed, "time_unit=s")) == 2500
    assert read(indexed, "interval_ms=40").delays_ms[::2].tolist() == FRAMES_MS


def test_a_time_limit_written_as_a_delay_is_pointed_out():
    assert "The 4000 ms in 5 rows" in read(table("time_s,delay_ms", [(t, ms or 4000) for t, _, ms in ROWS])).description


def test_probes_that_share_a_coarse_time_are_all_kept():
    rows = [(1_700_000_000 + n // 50, ms) for n, ms in enumerate(2 * DELAYS_MS)]
    assert read(table("time,delay_ms", rows)).delays_ms.tolist() == 2 * FRAMES_MS


@pytest.mark.parametrize(
    ("header", "rows", "words", "answer"),
    [
        ("time_s,up_delay_ms,down_delay_ms", ROWS, "delay_column: up_delay_ms, down_delay_ms", "delay_column=3"),
        ("time_s,jitter_ms,max_delay_ms", ROWS, "name the column of delays", "delay_column=max_delay_ms"),
        ("time_s,delay", [(t, ms and ms / 1000) for t, _, ms in ROWS], "Give delay_unit", "delay_unit=s"),
        ("time_s,delay", [(t, ms and ms * 1000) for t, _, ms in ROWS], "Give delay_unit", "delay_unit=us"),
        ("time_a_s,time_b_s,delay_ms", ROWS, "time_column: time_a_s, time_b_s", "time_column=1"),
        (
            "time_s,host,delay_ms",
            [row for t, _, ms in ROWS for row in ((t, "a", 5), (t, "b", ms))],
            "Choose one with host: a, b",
            "host=b",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_where_two_fit_it_asks(header, rows, words, answer):
    with pytest.raises(ValueError, match=words):
        read(table(header, rows))
    assert read(table(header, rows), answer).delays_ms.tolist() == FRAMES_MS


def test_each_command_warns_of_a_guess():
    Path("log.csv").write_text(table("time_s,delay", [row[::2] for row in ROWS]))
    for command in (
        ("profile", "import", "log.csv", "-o", "out.dat"),
        ("profile", "show", "log.csv"),
        ("run", "--profile", "log.csv", "--codec", "pcmu", "--sentences", 2, "--calls", 1, "--out", "out"),
    ):
        assert voipbench(*command).stderr.count("Warning: log.csv: The unit of delay is guessed to be ms.") == 1


SHEET = [("time_s", "delay_ms"), *(row[::2] for row in ROWS)]


@pytest.mark.parametrize(
    "rows",
    [
        SHEET,
        [["Drive 4"], ["Date", datetime(2024, 8, 9)], [], *([None, None, *row] for row in SHEET)],
        [
            ("Sent", "delay_ms"),
            *((datetime(2024, 8, 9, 23, 59, 59, 500_000) + timedelta(0, t), ms) for t, ms in SHEET[1:]),
        ],
        [("Time", "delay_ms"), *((time(12, 0, 0, round(t * 1e6)), ms or "#N/A") for t, ms in SHEET[1:])],
        [("Elapsed", "delay_ms"), *((timedelta(0, t), ms and str(ms)) for t, ms in SHEET[1:])],
        [[ms] for ms in FRAMES_MS],
    ],
    ids=["plain", "titles and a margin", "dates", "times of day", "durations and text", "one column"],
)
def test_a_workbook(rows):
    assert read(workbook(Log=rows), name="log.xlsx").delays_ms.tolist() == FRAMES_MS


def test_the_sheet_with_delays_is_found_and_of_two_one_must_be_chosen():
    profile = read(workbook(Notes=[["Cell", 7]], Empty=[], Log=SHEET))
    assert profile.delays_ms.tolist() == FRAMES_MS and 'sheet "Log" is guessed' in profile.description
    two = workbook(Up=SHEET[:5], Down=SHEET)
    with pytest.raises(ValueError, match="Choose one with sheet: Up, Down"):
        read(two)
    assert (len(read(two, "sheet=down")), len(read(two, "sheet=1"))) == (50, 4)


def changed(change):
    return with_sheet(workbook(Log=SHEET), change)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda: changed(lambda xml: xml + b" " * 5_000_000), "unpacks to 5 MB"),
        (lambda: changed(lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml), "damaged"),
        (lambda: workbook(Log=SHEET)[:-100], "damaged"),
        (lambda: b"\xd0\xcf\x11\xe0" + bytes(600), r"Save the log as \.xlsx or CSV"),
        (lambda: workbook(Log=[*SHEET[:3], (0.04, "4o")]), 'line 4: "4o" is not a delay'),
        (lambda: table("seq,delay_ms", [(0, 40), (1, 40), (10**9, 40)]), "5 million probes"),
        rig.long(lambda: changed(lambda xml: xml.replace(b'<row r="51"', b'<row r="2000000000"')), "million cells"),
        rig.long(lambda: gzip.compress(b"0\n" * 101_000_000, 1), "200 MB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_damaged_or_beyond_a_limit_is_refused(content, words):
    with pytest.raises(ValueError, match=words):
        read(content())


@pytest.mark.parametrize(
    ("text", "what"),
    [
        ("[ ID] Interval   Transfer   Bitrate\n[  5]   0.00-1.00   sec   128 KBytes  1.05 Mbits/sec\n", "iperf"),
        ('{\n\t"start":\t{\n\t\t"version":\t"iperf 3.12"}}', "iperf"),
        ("HOST: a    Loss%   Snt   Last\n  1.|-- 192.0.2.1  0.0%  10  0.1\n  2.|-- 192.0.2.2  0.0%  10  4.1\n", "mtr"),
        ("Mtr_Version,Start_Time,Hop,Avg\nMTR.0.95,1700000000,1,0.1\nMTR.0.95,1700000000,2,4.1\n", "mtr"),
        ('{"report": {"mtr": {"src": "a"}, "hubs": []}}', "mtr"),
        ('{"getUserMedia": [], "PeerConnections": {"1": "' + "0," * 100_000 + '"}}', "webrtc-internals"),
        ("traceroute to h (192.0.2.1), 30 hops max\n 1  192.0.2.1  0.332 ms  0.227 ms  0.213 ms\n", "traceroute"),
        ("Routenverfolgung zu h\n  1    <1 ms    <1 ms    <1 ms  192.0.2.1\n  2   9 ms  *  9 ms  h\n", "traceroute"),
        ("Ping: 20.1 ms\nDownload: 93.5 Mbit/s\nUpload: 20.2 Mbit/s\n", "speed test"),
        ('{"download": 9.3e7, "upload": 2e7, "ping": 20.1}', "speed test"),
        ("PING h (192.0.2.1)\n--- h ping statistics ---\n5 packets transmitted, 5 received, 0% packet loss\n", "-q"),
        ("h : xmt/rcv/%loss = 20/15/25%, min/avg/max = 0.017/0.041/0.079\n", "fping"),
        ("   duration: 2.98s (wait 0s)\n   packets sent/received: 148/148 (0.00% loss)\n", "irtt's summary"),
        ('[{"delay": 40}]', "JSON"),
        ("[40, 41.5, null]", "JSON"),
    ],
    ids=lambda value: value if len(value) < 17 else "",
)
def test_a_file_with_no_single_packets_is_named(text, what):
    Path("log").write_text(text)
    named, _, advice = refusal("profile", "show", "log").partition("Record each packet instead")
    assert what in named and "irtt client" in advice


@pytest.mark.parametrize(
    ("name", "probes", "loss_percent", "frames"),
    [
        ("ping_german.txt", 50, 20, 2500),
        ("ping_italian.txt", 50, 20, 2500),
        ("irtt.txt", 148, 0, 150),
        ("irtt.json", 148, 0, 150),
        ("lost_rows_absent.csv", 50, 10, 50),
        ("timeouts_as_zero.csv", 50, 10, 50),
        ("variation_before_delay.csv", 50, 10, 50),
        ("index_and_delay.dat", 50, 10, 50),
        ("fping.txt", 50, 10, 2500),
        ("log.xlsx", 50, 10, 50),
    ],
)
def test_the_collected_logs(name, probes, loss_percent, frames):
    found = voipbench_json("profile", "import", rig.test_data(f"cases/{name}"), "-o", "out.dat")
    assert [found[key] for key in ("probes", "loss_percent", "frames")] == [probes, loss_percent, frames]
