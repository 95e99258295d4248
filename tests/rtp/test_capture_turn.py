"""RTP between a client and its TURN relay."""

import pytest
from captures import every_20_ms, measured, rtp
from carriers import CLIENT, channel_bind, channel_data, datagram, indication, saved, segments, tshark

from voipbench.rtp.capture.reader import read_capture

RELAY, PEERS = ("192.0.2.2", 3478), [("203.0.113.5", 7000), ("2001:db8::5", 7002)]
PACKETS = [rtp(number, 160 * number, bytes(157)) for number in range(40)]
ZRTP, DTLS = b"\x10\0\0\1ZRTP" + bytes(20), b"\x16\xfe\xfd" + bytes(8) + b"\0\4" + bytes(4)


def carried(messages, transport="UDP", source=CLIENT, destination=RELAY):
    if transport == "TCP":
        return segments(every_20_ms(messages), source=source, destination=destination)
    return every_20_ms(datagram(message, source, destination) for message in messages)


def counts(frames):
    return {name[:2]: len(rows) for name, rows in read_capture(saved(frames)).streams.items()}


@pytest.mark.parametrize("transport", ["UDP", "TCP"])
def test_a_stream_that_moves_into_a_channel_stays_one_in_each_direction(transport):
    def messages(is_send):
        before = [indication(packet, PEERS[0], is_send) for packet in PACKETS[:9]]
        return before + [channel_bind(0x4000, PEERS[0])] * is_send + [channel_data(packet) for packet in PACKETS[9:]]

    frames = carried(messages(True), transport) + carried(messages(False), transport, RELAY, CLIENT)
    assert counts(frames) == {(CLIENT, PEERS[0]): 40, (PEERS[0], CLIENT): 40}
    capture = read_capture(saved(frames), [0xABCD])
    assert sorted(capture.packets) == sorted(PACKETS * 2)
    assert all(
        "It goes through the TURN relay at 192.0.2.2:3478." in notes for notes in capture.transport_notes.values()
    )


def test_the_move_is_followed_where_the_binding_was_not_captured():
    messages = [indication(packet, PEERS[0]) for packet in PACKETS[:9]] + [
        channel_data(packet) for packet in PACKETS[9:]
    ]
    assert counts(carried(messages)) == {(CLIENT, PEERS[0]): 40}


@pytest.mark.parametrize("transport", ["UDP", "TCP"])
@pytest.mark.parametrize("way", ["indications", "bound channels", "unknown channels", "one of each"])
def test_the_same_packets_for_two_peers_are_two_streams(way, transport):
    def wrapped(packet, which):
        is_indication = way == "indications" or (way == "one of each" and which)
        return indication(packet, PEERS[which]) if is_indication else channel_data(packet, 0x4000 + which)

    messages = [channel_bind(0x4000 + which, PEERS[which]) for which in (0, 1) if way == "bound channels"]
    messages += [wrapped(packet, which) for packet in PACKETS for which in (0, 1)]
    streams = measured(saved(carried(messages, transport)))
    assert [(stream.packets, stream.duplicates) for stream in streams] == [(40, 0)] * 2
    if way in ("indications", "bound channels"):
        assert [(stream.dst_address, stream.dst_port) for stream in streams] == PEERS


def test_tshark_reads_the_same_peers():
    path = saved(carried(indication(packet, peer) for packet in PACKETS[:2] for peer in PEERS))
    theirs = tshark(path, "stun.att.ipv4", "-e", "stun.att.ipv6", "-e", "stun.att.port")
    assert theirs == [str(part) for name in read_capture(path).streams for part in name[1]] * 2


@pytest.mark.parametrize(("message", "protocol"), [(ZRTP, "ZRTP"), (DTLS, "DTLS")])
def test_a_handshake_is_noted_between_the_ends_of_its_stream(message, protocol):
    relayed = carried([indication(message, PEERS[0]), channel_bind(0x4000, PEERS[0]), channel_data(message)])
    capture = read_capture(saved(relayed + carried([PACKETS[0], message, message], destination=(PEERS[0][0], 9))))
    assert capture.handshakes == {
        (CLIENT, PEERS[0]): (capture.first_ns, protocol),
        (CLIENT, (PEERS[0][0], 9)): (capture.first_ns + 20_000_000, protocol),
    }


def test_the_signalling_of_a_mobile_core_is_not_taken_for_a_channel():
    messages = [b"\x48\x22\0\x10\x80\0\0" + bytes([number]) + bytes(12) for number in range(9)]
    assert counts(carried(messages, destination=("192.0.2.2", 2123))) == {}
