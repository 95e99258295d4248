"""Builds what RTP and SIP can be carried in, byte by byte from the specifications."""

import ipaddress
import struct
import subprocess
from pathlib import Path

import rig

EPOCH_S = 1_700_000_000
CLIENT, SERVER = ("192.0.2.1", 4000), ("192.0.2.2", 5000)
COOKIE = b"\x21\x12\xa4\x42"
SYN, DATA = 0x02, 0x18


def _padded(data):
    return data + bytes(-len(data) % 4)


def ip_frame(protocol, body, source=CLIENT, destination=SERVER):
    """Padded to Ethernet's least size, as on a wire."""
    hosts = b"".join(ipaddress.ip_address(host).packed for host, _ in (source, destination))
    if len(hosts) == 8:
        header = struct.pack("!HBxH4xBB2x", 0x0800, 0x45, 20 + len(body), 64, protocol)
    else:
        header = struct.pack("!HB3xHBB", 0x86DD, 0x60, len(body), protocol, 64)
    return (bytes(12) + header + hosts + body).ljust(60, b"\0")


def datagram(data, source=CLIENT, destination=SERVER):
    return ip_frame(17, struct.pack("!HHH2x", source[1], destination[1], 8 + len(data)) + data, source, destination)


def segment(number, data, source=CLIENT, destination=SERVER, flags=DATA):
    header = struct.pack("!HHIIBBH4x", source[1], destination[1], number % 2**32, 1, 0x50, flags, 65535)
    return ip_frame(6, header + data, source, destination)


def segments(timed, first=1, **ends):
    """A segment for each pair of seconds and bytes."""
    frames = []
    for time_s, data in timed:
        frames.append((time_s, segment(first, data, **ends)))
        first += len(data)
    return frames


def pcap(frames, link_type=1, snap=65535):
    """Takes pairs of seconds and a frame's bytes."""
    parts = [struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, snap, link_type)]
    for time_s, frame in sorted(frames, key=lambda entry: entry[0]):
        seconds, microseconds = divmod(round(time_s * 1e6), 10**6)
        parts += struct.pack("<4I", EPOCH_S + seconds, microseconds, len(frame[:snap]), len(frame)), frame[:snap]
    return b"".join(parts)


def saved(frames, **options):
    (path := Path("call.pcap")).write_bytes(pcap(frames, **options))
    return path


def modified_pcap(plain, order):
    parts, at = [struct.pack(order + "IHH8xII", 0xA1B2CD34, *struct.unpack_from("<4xHH8xII", plain))], 24
    while at < len(plain):
        header = struct.unpack_from("<4I", plain, at)
        parts += struct.pack(order + "5IHBx", *header, 3, 0x0800, 0), plain[at + 16 : at + 16 + header[2]]
        at += 16 + header[2]
    return b"".join(parts)


def rtpdump(timed, line="#!rtpplay1.0 192.0.2.2/6000", kept=None):
    parts = [line.encode() + b"\n", struct.pack("!II4sHxx", EPOCH_S, 0, bytes([192, 0, 2, 1]), 4000)]
    for time_s, packet in timed:
        size = 0 if 200 <= packet[1] <= 207 else len(packet)
        parts += struct.pack("!HHI", 8 + len(packet[:kept]), size, round(time_s * 1000)), packet[:kept]
    return b"".join(parts)


def gtp(packet):
    return struct.pack("!BBHI", 0x30, 255, len(packet), 1) + bytes(packet)


def vn_tagged(frame, interface=1):
    return bytes(frame)[:12] + struct.pack("!HHH", 0x8926, 0, interface) + bytes(frame)[12:]


def tzsp(frame, tags=b""):
    return b"\1\0\0\1" + tags + b"\1" + bytes(frame)


def pktap(frame, link_type=1, name="en0"):
    return struct.pack("<III24sI68x", 108, 1, link_type, name.encode(), 1) + bytes(frame)


def nflog(packet, interface=2, stamp_us=None, order="<"):
    fields = [(1, b"\x08\0\1\0"), (10, b"voip\0"), (4, interface.to_bytes(4))]
    if stamp_us is not None:
        fields.append((3, struct.pack("!QQ", EPOCH_S, stamp_us)))
    fields.append((9, bytes(packet)))
    body = b"".join(_padded(struct.pack(order + "HH", 4 + len(value), kind) + value) for kind, value in fields)
    return bytes([2 if bytes(packet)[0] >> 4 == 4 else 10, 0, 0, 5]) + body


def counted(packet):
    """RFC 4571."""
    return len(packet).to_bytes(2) + packet


def interleaved(packet, channel=0):
    return b"$" + bytes([channel]) + counted(packet)


def channel_data(packet, channel=0x4000):
    return _padded(channel.to_bytes(2) + counted(packet))


def stun(kind, attributes=(), transaction=bytes(range(12))):
    body = b"".join(_padded(struct.pack("!HH", name, len(value)) + value) for name, value in attributes)
    return struct.pack("!HH", kind, len(body)) + COOKIE + transaction + body


def _peer_address(peer, transaction):
    host = ipaddress.ip_address(peer[0]).packed
    masked = bytes(a ^ b for a, b in zip(host, COOKIE + transaction, strict=False))
    return 0x12, struct.pack("!xBH", 1 if len(host) == 4 else 2, peer[1] ^ 0x2112) + masked


def indication(packet, peer, is_send=True):
    """As programs do, Send has the peer first and Data has it last, and each has a new transaction."""
    transaction = packet[:12].ljust(12, b"\7")
    attributes = [_peer_address(peer, transaction), (0x13, packet)]
    return stun(0x16 if is_send else 0x17, attributes if is_send else attributes[::-1], transaction)


def channel_bind(channel, peer):
    return stun(0x09, [(0x0C, channel.to_bytes(2) + bytes(2)), _peer_address(peer, bytes(12))], bytes(12))


def sip(body="", first="SIP/2.0 200 OK", length="Content-Length: "):
    head = [first, "Via: SIP/2.0/TCP a;branch=z9hG4bK1", "f: <sip:a@a>;tag=1", "t: <sip:b@b>", "i: 1", "CSeq: 1 INVITE"]
    return "\r\n".join([*head, "c: application/sdp", f"{length}{len(body)}", "", body]).encode()


def amr_wb_offer(port=5000):
    lines = ["v=0", "c=IN IP4 192.0.2.2", f"m=audio {port} RTP/AVP 96", "a=rtpmap:96 AMR-WB/16000"]
    return "\r\n".join([*lines, "a=fmtp:96 octet-align=1", ""])


def tshark(path, field, *options):
    """Every value of a field in a capture."""
    command = [rig.program("tshark"), "-n", "-r", path, "-T", "fields", "-e", field, *options]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.replace(",", " ").split()
