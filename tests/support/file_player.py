"""A fixed buffer for PCMU from file to file: file_player.py PACKETS WAV DEPTH_MS [LEAD_MS]."""

import struct
import sys
import wave
from pathlib import Path


def from_pcap(data):
    assert struct.unpack_from("<I", data, 20) == (1,), "only Ethernet is read, as by WebRTC's tools"
    position = 24
    while position < len(data):
        seconds, microseconds, size, _ = struct.unpack_from("<4I", data, position)
        yield seconds + microseconds / 1e6, data[position + 16 + 42 : position + 16 + size]
        position += 16 + size


def from_rtpdump(data):
    position = data.index(b"\n") + 1 + 16
    while position < len(data):
        size, _, time_ms = struct.unpack_from("!HHI", data, position)
        yield time_ms / 1000, data[position + 8 : position + size]
        position += size


def linear(code):
    code ^= 0xFF
    magnitude = (((code & 15) * 8 + 132) << (code >> 4 & 7)) - 132
    return struct.pack("<h", -magnitude if code & 128 else magnitude)


def main(source, target, depth_ms, lead_ms=0):
    data = Path(source).read_bytes()
    packets = list(from_rtpdump(data) if data.startswith(b"#!rtpplay1.0 ") else from_pcap(data))
    table = [linear(code) for code in range(256)]
    audio = bytearray(16000 * int(packets[-1][0] - packets[0][0] + 3))
    for time_s, packet in packets:
        ticks = (int.from_bytes(packet[4:8]) - int.from_bytes(packets[0][1][4:8])) % 2**32
        turn = ticks + round(8 * float(depth_ms))
        if (time_s - packets[0][0]) * 8000 <= turn + 1e-3:
            place = 2 * (turn + round(8 * float(lead_ms)))
            audio[place : place + 2 * len(packet[12:])] = b"".join(table[code] for code in packet[12:])
    with wave.open(target, "wb") as file:
        file.setparams((1, 2, 8000, 0, "NONE", ""))
        file.writeframes(audio)


if __name__ == "__main__":
    main(*sys.argv[1:])
