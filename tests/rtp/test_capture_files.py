"""File formats and encapsulations."""

import contextlib
import csv
import gzip
import subprocess
from pathlib import Path

import pytest
import rig
from captures import ADDRESSES, ETHERNET, every_20_ms, measured, rtp, sdp, udp, write
from carriers import channel_data, gtp, indication, modified_pcap, nflog, pktap, rtpdump, tshark, tzsp, vn_tagged
from hypothesis import given
from hypothesis import strategies as st
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import GRE, IP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, IPv6ExtHdrHopByHop, fragment6
from scapy.layers.l2 import CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Loopback
from scapy.layers.ppp import PPP, PPPoE
from scapy.layers.vxlan import VXLAN
from scapy.packet import Raw

from voipbench.harness.inputs.importing.any_file import import_file
from voipbench.harness.inputs.importing.options import ImportOptions
from voipbench.rtp.capture import files
from voipbench.rtp.capture.files import CaptureError
from voipbench.rtp.capture.reader import read_capture

V6, TUNNEL = IPv6(src="2001:db8::1", dst="2001:db8::2"), IP(src="198.51.100.1", dst="198.51.100.2")
GTP = UDP(sport=2152, dport=2152)
PACKETS = [rtp(number, 160 * number) for number in range(12) if number != 5]
PORTS = UDP(sport=50000, dport=37008)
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
    "VN-tag": (1, lambda inner: [Raw(vn_tagged(ETHERNET / ADDRESSES / inner))]),
    "VN-tag and VLAN": (1, lambda inner: [Raw(vn_tagged(ETHERNET / Dot1Q(vlan=4) / V6 / inner))]),
    "VN-tag and PPPoE": (1, lambda inner: [Raw(vn_tagged(ETHERNET / PPPoE() / PPP() / ADDRESSES / inner))]),
    "VN-tag in GRE": (101, lambda inner: [TUNNEL / GRE(proto=0x6558) / vn_tagged(ETHERNET / ADDRESSES / inner)]),
    "GRE in GTP-U": (101, lambda inner: [TUNNEL / GTP / gtp(TUNNEL / GRE() / ADDRESSES / inner)]),
    "TZSP": (1, lambda inner: [ETHERNET / TUNNEL / PORTS / tzsp(ETHERNET / ADDRESSES / inner)]),
    "TZSP with tags": (101, lambda inner: [V6 / PORTS / tzsp(ETHERNET / Dot1Q() / V6 / inner, b"\0\x29\2\1\1\0")]),
    "fragmented TZSP": (101, lambda inner: fragment(TUNNEL / PORTS / tzsp(ETHERNET / ADDRESSES / inner), 96)),
    "PKTAP": (258, lambda inner: [Raw(pktap(ETHERNET / ADDRESSES / inner))]),
    "PKTAP of a tunnel's interface": (149, lambda inner: [Raw(pktap(b"\x1e\0\0\0" + bytes(V6 / inner), 0))]),
    "NFLOG": (239, lambda inner: [Raw(nflog(ADDRESSES / inner))]),
    "NFLOG with IPv6": (239, lambda inner: [Raw(nflog(V6 / inner))]),
    "TURN": (1, lambda inner: [ETHERNET / ADDRESSES / udp(channel_data(inner.load))]),
    "TURN in GTP-U": (101, lambda inner: [TUNNEL / GTP / gtp(V6 / udp(channel_data(inner.load)))]),
    "TURN's Send": (101, lambda inner: [ADDRESSES / udp(indication(inner.load, ("2001:db8::2", 6000)), 3478)]),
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


@pytest.mark.parametrize("wrapping", ["VN-tag and VLAN", "TZSP with tags", "PKTAP", "NFLOG"])
def test_tshark_reads_our_wrappings_as_we_do(wrapping):
    link_type, wrap = WRAPPINGS[wrapping]
    path = write(every_20_ms(wrap(udp(packet))[0] for packet in PACKETS), link_type=link_type)
    (rows,) = read_capture(path).streams.values()
    assert tshark(path, "rtp.seq", "-d", "udp.port==6000,rtp") == [str(number) for number in rows["sequence"]]


@pytest.mark.parametrize(
    ("link_type", "wrap"),
    [
        (258, lambda packet, point: pktap(ETHERNET / packet, name=f"en{point}")),
        (239, lambda packet, point: nflog(packet, interface=point)),
        (239, lambda packet, point: nflog(packet, interface=point, order=">")),
        (1, lambda packet, point: vn_tagged(ETHERNET / packet, point)),
    ],
)
def test_a_packet_seen_on_two_interfaces_is_no_duplicate(link_type, wrap):
    frames = [
        (0.02 * packet[3] + 0.003 * point, Raw(wrap(ADDRESSES / udp(packet), point)))
        for packet in PACKETS
        for point in (1, 2)
    ]
    (stream,) = measured(write(frames, link_type=link_type))
    assert (stream.packets, stream.duplicates, stream.capture_copies) == (11, 0, 11)


@pytest.mark.parametrize("has_stamps", [True, False])
def test_the_batches_of_nflog_are_not_taken_for_jitter_in_silence(has_stamps):
    frames = [
        (0.5 + 1e-6 * n, Raw(nflog(ADDRESSES / udp(rtp(n, 160 * n)), stamp_us=20_000 * n if has_stamps else None)))
        for n in range(20)
    ]
    path = write(frames, link_type=239)
    warnings = read_capture(path).warnings
    if has_stamps:
        assert (measured(path)[0].max_jitter_ms, measured(path)[0].start_s, warnings) == (0, 0, [])
    else:
        assert "times of their batches" in warnings[0]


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
    subprocess.run([rig.program("editcap"), "-F", "modpcap", "call.pcap", "modified.pcap"], check=True)
    Path("big-endian.gz").write_bytes(gzip.compress(modified_pcap(Path("call.pcap").read_bytes(), ">")))
    Path("call.rtpdump").write_bytes(rtpdump(frames))
    Path("headers.rtpdump.gz").write_bytes(gzip.compress(rtpdump(frames, kept=12)))
    names = ["call.pcap", "nano.pcap", "call.pcapng", "snapped.pcapng", "sections.pcapng", "call.pcapng.gz"]
    for chunk_bytes in (1 << 23, 997):
        monkeypatch.setattr(files, "_CHUNK_BYTES", chunk_bytes)
        for name in (*names, "modified.pcap", "big-endian.gz", "call.rtpdump", "headers.rtpdump.gz"):
            assert (summary(name), read_capture(Path(name)).warnings) == (expected, []), name


@pytest.mark.parametrize(
    ("line", "destination"),
    [
        ("#!rtpplay1.0 192.0.2.2/6000", ("192.0.2.2", 6000)),
        ("#!rtpplay1.0 2001:db8::2/6000", ("2001:db8::2", 6000)),
        ("#!rtpplay1.0 phone.example/6000\r", ("0.0.0.0", 6000)),
        ("#!RTPencode1.0", ("0.0.0.0", 0)),
    ],
)
def test_an_rtpdump_file_gives_its_packets_without_its_rtcp(line, destination):
    report = b"\x80\xc9\0\1\0\0\xab\xcd" * 2
    Path("dump").write_bytes(rtpdump(every_20_ms([*PACKETS[:4], report, *PACKETS[4:]]), line))
    capture = read_capture(Path("dump"), [0xABCD])
    assert ([name[1] for name in capture.streams], capture.packets) == ([destination], PACKETS)


def test_an_rtpdump_file_of_headers_gives_a_profile_but_no_packets():
    frames = [(0.02 * n + 0.007 * (n == 30), rtp(n, 160 * n)) for n in range(100) if n != 50]
    Path("dump").write_bytes(rtpdump(frames, kept=12))
    profile = import_file(Path("dump"), ImportOptions())[0]
    assert list(profile.delays_ms) == [{30: 7, 50: -1}.get(n, 0) for n in range(100)]
    assert read_capture(Path("dump"), [0xABCD]).packets == []


def test_a_broken_rtpdump_file_is_named_as_such():
    whole = rtpdump(every_20_ms(PACKETS))
    for data, fault in ((whole[:-9], "cut short after packet 10"), (whole + bytes(20), "damaged after packet 11")):
        Path("dump").write_bytes(data)
        assert read_capture(Path("dump")).warnings == [f"The capture is {fault}."]
    Path("dump").write_bytes(whole[:35])
    with pytest.raises(CaptureError, match="dump: the header of this rtpdump file is cut short"):
        read_capture(Path("dump"))


@pytest.mark.parametrize("name", ["turn_channel", "rtp_over_tcp", "tzsp", "vn_tag", "modified_pcap"])
def test_the_streams_of_reported_faults_are_found(name):
    (stream,) = measured(rig.test_data(f"cases/{name}.pcap"))
    assert (stream.codec, stream.packets, stream.lost, stream.max_jitter_ms) == ("PCMU", 500, 0, 0)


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
        if name == "ndpi_rtp_mixed_vlan.pcapng":  # tshark finds RTP over TCP only with -d tcp.port==5000,rtp
            assert ours.pop((0, 5000)).packets == 17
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
