"""File formats and encapsulations."""

import contextlib
import csv
import gzip
import subprocess
from pathlib import Path

import pytest
import rig
from captures import ADDRESSES, ETHERNET, every_20_ms, measured, rtp, sdp, udp, write
from hypothesis import given
from hypothesis import strategies as st
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import GRE, IP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, IPv6ExtHdrHopByHop, fragment6
from scapy.layers.l2 import CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Loopback
from scapy.layers.ppp import PPP, PPPoE
from scapy.layers.vxlan import VXLAN

from voipbench.rtp.capture import files
from voipbench.rtp.capture.files import CaptureError
from voipbench.rtp.capture.reader import read_capture

V6, TUNNEL = IPv6(src="2001:db8::1", dst="2001:db8::2"), IP(src="198.51.100.1", dst="198.51.100.2")
GTP = UDP(sport=2152, dport=2152)
PACKETS = [rtp(number, 160 * number) for number in range(12) if number != 5]
WRAPPINGS = {
    "ethernet": (1, lambda inner: [ETHERNET / ADDRESSES / inner]),
    "two VLAN tags": (1, lambda inner: [ETHERNET / Dot1AD(vlan=3) / Dot1Q(vlan=4) / ADDRESSES / inner]),
    "cooked": (113, lambda inner: [CookedLinux() / ADDRESSES / inner]),
    "cooked 2": (276, lambda inner: [CookedLinuxV2() / V6 / inner]),
    "raw IPv6 with options": (101, lambda inner: [V6 / IPv6ExtHdrHopByHop() / inner]),
    "loopback": (108, lambda inner: [Loopback() / ADDRESSES / inner]),
    "fragments": (1, lambda inner: [ETHERNET / part for part in fragment(ADDRESSES / inner, 64)[::-1]]),
    "IPv6 fragments": (101, lambda inner: fragment6(V6 / IPv6ExtHdrFragment() / inner, 120)),
    "GTP-U": (1, lambda inner: [ETHERNET / TUNNEL / GTP / (b"\x30\xff" + bytes(6)) / ADDRESSES / inner]),
    "5G GTP-U": (101, lambda inner: [TUNNEL / GTP / (b"\x34\xff" + bytes(9) + b"\x85\x01\x00\x09\x00") / V6 / inner]),
    "fragmented GTP-U": (101, lambda inner: fragment(TUNNEL / GTP / (b"\x30\xff" + bytes(6)) / ADDRESSES / inner, 96)),
    "GRE": (1, lambda inner: [ETHERNET / TUNNEL / GRE() / ADDRESSES / inner]),
    "VXLAN": (1, lambda inner: [ETHERNET / TUNNEL / UDP() / VXLAN(flags=8) / ETHERNET / ADDRESSES / inner]),
    "PPPoE": (1, lambda inner: [ETHERNET / PPPoE() / PPP() / ADDRESSES / inner]),
    "MPLS": (1, lambda inner: [ETHERNET / MPLS() / ADDRESSES / inner]),
}


def summary(path):
    return [
        (stream.ssrc, stream.dst_port, stream.packets, stream.lost, stream.mean_jitter_ms) for stream in measured(path)
    ]


@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_rtp_is_found_under_every_wrapping(wrapping):
    link_type, wrap = WRAPPINGS[wrapping]
    frames = [(0.02 * packet[3], frame) for packet in PACKETS for frame in wrap(udp(packet))]
    path = write(frames, link_type=link_type)
    assert summary(path) == [(0xABCD, 6000, 11, 1, 0)]
    assert measured(path)[0].dst_address in ("192.0.2.2", "2001:db8::2")
    assert [data[-160:] for data in read_capture(path, [0xABCD]).packets] == [b"\xff" * 160] * 11


def test_every_file_format_gives_the_same(monkeypatch):
    frames = [(0.02 * number + 0.003 * (number % 3), rtp(number, 160 * number)) for number in range(300) if number != 5]
    expected = summary(write(frames))
    write(frames, "nano.pcap", nano=True, endianness=">")
    write(frames[:100], "first.pcap"), write(frames[100:], "second.pcap", nano=True)
    for source in ("call", "first", "second"):
        subprocess.run([rig.program("editcap"), f"{source}.pcap", f"{source}.pcapng"], check=True)
    subprocess.run([rig.program("editcap"), "-s", "60", "call.pcap", "snapped.pcapng"], check=True)
    Path("sections.pcapng").write_bytes(Path("first.pcapng").read_bytes() + Path("second.pcapng").read_bytes())
    Path("call.pcapng.gz").write_bytes(gzip.compress(Path("call.pcapng").read_bytes()))
    for chunk_bytes in (1 << 23, 997):
        monkeypatch.setattr(files, "_CHUNK_BYTES", chunk_bytes)
        for name in ("call.pcap", "nano.pcap", "call.pcapng", "snapped.pcapng", "sections.pcapng", "call.pcapng.gz"):
            assert (summary(name), read_capture(Path(name)).warnings) == (expected, []), name


@pytest.mark.parametrize("name", ["call.pcap", "call.pcapng", "call.pcap.gz"])
def test_a_capture_cut_short_gives_what_it_holds(name):
    write(every_20_ms(rtp(number, 160 * number) for number in range(3000)))
    subprocess.run([rig.program("editcap"), "call.pcap", "call.pcapng"], check=True)
    Path("call.pcap.gz").write_bytes(gzip.compress(Path("call.pcap").read_bytes()))
    Path(name).write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size // 2 + 7])
    (stream,) = measured(name)
    assert (stream.packets, stream.lost) == (pytest.approx(1500, abs=100), 0)
    assert read_capture(Path(name)).warnings == [f"The capture is cut short after packet {stream.packets}."]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    path = tmp_path_factory.mktemp("samples") / "all.pcap"
    frames = [
        frame for kind, wrap in WRAPPINGS.values() if kind == 1 for packet in PACKETS[:3] for frame in wrap(udp(packet))
    ]
    write(every_20_ms([sdp("rtpmap:96 AMR/8000"), *frames]), str(path))
    subprocess.run([rig.program("editcap"), path, f"{path}ng"], check=True)
    return path.read_bytes(), Path(f"{path}ng").read_bytes()


@given(
    st.integers(0, 1), st.lists(st.tuples(st.integers(0, 9000) | st.integers(0, 400), st.integers(0, 255)), max_size=30)
)
def test_a_damaged_capture_never_crashes_the_reader(samples, which, changes):
    data = bytearray(samples[which])
    for at, value in changes:
        data[at % len(data)] = value
    Path("damaged").write_bytes(data)
    with contextlib.suppress(CaptureError):
        assert all(stream.lost >= 0 for stream in measured("damaged"))


def test_real_captures_agree_with_tshark_where_it_is_right():
    rows = list(csv.DictReader(rig.test_data("expected/tshark_streams.csv").read_text().splitlines()))
    for name in sorted({row["capture"] for row in rows}):
        ours = {(stream.ssrc, stream.dst_port): stream for stream in measured(rig.test_data(f"captures/{name}"))}
        theirs = {(int(row["ssrc"], 16), int(row["dst_port"])): row for row in rows if row["capture"] == name}
        assert set(ours) == set(theirs), name
        for key, row in theirs.items():
            stream = ours[key]
            # On the fax call tshark takes the last 27 RTP packets for T.38. Everywhere it counts copies as packets.
            unseen = 27 if key[0] == 0x0EAF0EAF else 0
            assert stream.packets + stream.duplicates + stream.capture_copies == int(row["packets"]) + unseen
            assert stream.lost == max(int(row["lost"]), 0)
            if name.startswith("volte"):
                assert (stream.codec, stream.duplicates, stream.capture_copies >= stream.packets) == ("AMR-WB", 0, True)
            elif row["mean_jitter_ms"]:
                # tshark leaves packets with the marker, and comfort noise, out of its mean.
                is_plain = row["payload"] in ("g711A", "g711U", "g722", "AMR-WB")
                assert stream.mean_jitter_ms == pytest.approx(
                    float(row["mean_jitter_ms"]), abs=0.002 if is_plain else 0.16
                )
                assert stream.max_jitter_ms == pytest.approx(
                    float(row["max_jitter_ms"]), abs=0.002 if is_plain else 0.06
                )
