"""Logs as the programs write them, built from known delays. None is a lost probe."""

import io
import json
import warnings
import zipfile
from pathlib import Path

import openpyxl

from voipbench.harness.inputs.profile_sources import resolve_profile


def read(content, options="", name="log.txt"):
    """The profile of a file with that content. Each warning must stand in its description too."""
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with warnings.catch_warnings(record=True, action="always") as warned:
        profile = resolve_profile(f"{name}:{options}")
    assert all(str(warning.message).removeprefix(f"{name}: ") in profile.description for warning in warned)
    assert bool(warned) == profile.description.endswith(".")
    return profile


def frames_ms(delays_ms, each=1, share=1):
    """The frames of a profile in which each probe stands for `each`."""
    return [-1 if delay_ms is None else delay_ms * share for delay_ms in delays_ms for _ in range(each)]


def table(header, rows, separator=","):
    lines = (separator.join("" if cell is None else str(cell) for cell in row) for row in rows)
    return "\n".join([header, *lines]).lstrip("\n") + "\n"


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def with_sheet(book, change):
    """The workbook with the XML of its first sheet changed."""
    with (
        zipfile.ZipFile(io.BytesIO(book)) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if "sheet1" in name else old.read(name))
    return file.getvalue()


def irtt_text(ways_ms, ahead_ms=0):
    """A packet every 20 ms. Each has its delays up and down, or "up" or "down" for where it was lost."""
    lines = ["[Connecting] connecting to 192.0.2.1", "[192.0.2.1:2112] [Connected] connection established"]
    for number, ways in enumerate(ways_ms):
        if isinstance(ways, str):
            continue
        up_ms, down_ms = ways
        lines.append(
            f"seq={number} rtt={up_ms + down_ms:g}ms rd={1000 * (down_ms - ahead_ms):.0f}µs "
            f"sd={(up_ms + ahead_ms) / 1000:g}s ipdv=n/a"
        )
    sent, served, received = _irtt_counts(ways_ms).values()
    lines += [
        f"                duration: {0.02 * (sent - 1) + 0.3:g}s (wait 300ms)",
        f"   packets sent/received: {sent}/{received} (0.00% loss)",
        f" server packets received: {served}/{sent} (0.00%/0.00% loss up/down)",
    ]
    return "\n".join(lines) + "\n"


def irtt_json(ways_ms, ahead_ms=0, drift_ppm=0, interval_ms=20):
    def packet(number, ways):
        sent_ns = number * interval_ms * 10**6
        stamps = {"client": {"send": {"wall": 17 * 10**17 + sent_ns, "monotonic": sent_ns}}}
        if isinstance(ways, str):
            return {"seqno": number, "lost": f"true_{ways}", "timestamps": stamps, "delay": {}}
        up_ns, down_ns, ahead_ns = (round(ms * 1e6) for ms in (*ways, ahead_ms + drift_ppm * sent_ns / 1e12))
        delay = {"rtt": up_ns + down_ns, "send": up_ns + ahead_ns, "receive": down_ns - ahead_ns}
        return {"seqno": number, "lost": "false", "timestamps": stamps, "delay": delay}

    packets = [packet(number, ways) for number, ways in enumerate(ways_ms)]
    return json.dumps({"version": {"irtt": "0.9.0"}, "stats": _irtt_counts(ways_ms), "round_trips": packets})


def _irtt_counts(ways_ms):
    served = len(ways_ms) - ways_ms.count("up")
    return {
        "packets_sent": len(ways_ms),
        "server_packets_received": served,
        "packets_received": served - ways_ms.count("down"),
    }
