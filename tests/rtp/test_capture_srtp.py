"""SRTP in captures. libsrtp protects the packets."""

import base64
import json
import struct

import numpy as np
import pytest
import rig
import soundfile
from captures import ADDRESSES, ETHERNET, every_20_ms, measured, rtp, sdp, udp, write
from command_line import refusal, voipbench
from heard import Opened, coded, packets_of

from voipbench.harness.inputs.captures import open_capture
from voipbench.rtp.capture.files import CaptureError
from voipbench.rtp.capture.formats import durations_and_silence, stated_lengths
from voipbench.rtp.srtp import SUITES, MasterKey, Protector

RANDOM = np.random.default_rng(0)
ZRTP_HELLO = b"\x10\0\0\1ZRTP" + bytes(4) + b"\x50\x5a\0\x16Hello   " + bytes(80)
DTLS_HELLO = b"\x16\xfe\xfd" + bytes(8) + b"\0\x40\x01" + bytes(63)


def key_of(suite=SUITES[0], seed=1):
    return MasterKey(suite, np.random.default_rng(seed).bytes(suite.key_bytes + suite.salt_bytes))


def inline(key):
    return base64.b64encode(key.secret).decode()


def crypto(key, tag=1, more=""):
    return f"crypto:{tag} {key.suite.name} inline:{inline(key)}{more}"


def protected(packets, key):
    return list(map(Protector(key).protect, packets))


def plain_pcm():
    return rig.codec("pcmu").decoder().decode(b"".join(coded("pcmu")))


def assert_heard(opened):
    assert (opened.figures.encrypted, opened.stream.identity.is_decrypted) == (True, True)
    assert np.array_equal(opened.pcm(), plain_pcm())


@pytest.mark.parametrize("protocol", ["RTP/SAVP", "RTP/AVP"])
@pytest.mark.parametrize("suite", SUITES, ids=lambda suite: suite.name)
def test_the_key_in_use_is_found_among_those_offered(suite, protocol):
    offer = sdp(*(crypto(key_of(each), tag, "|2^31") for tag, each in enumerate(SUITES, 1)), protocol=protocol)
    answer = sdp(crypto(key_of(suite, seed=2)), protocol=protocol)
    assert_heard(Opened(protected(packets_of(coded("pcmu")), key_of(suite)), offer, answer))


@pytest.mark.parametrize(
    ("size", "suite", "hexadecimal"),
    [
        (46, "AES_256_CM_HMAC_SHA1_80", "7bdb0d2e43f6dddbcea561ba0f518d73326d963c9eb4c534ca3541da8bc9"),
        (38, "AES_192_CM_HMAC_SHA1_80", "4f01295601a50073e6e29028c6934430ea68e5d8167a41b1d3935f529b6b"),
        (30, "NULL_HMAC_SHA1_80", "7477656e7479206279746573206f662074616c6b17d24373972eb0412fdb"),
    ],
)
def test_suites_that_only_the_c_library_has(size, suite, hexadecimal):
    """libsrtp 2.5 made these of one packet, with a secret whose bytes count up from 0."""
    line = f"crypto:1 {suite} inline:{base64.b64encode(bytes(range(size))).decode()}"
    opened = Opened([rtp(1, 2, bytes.fromhex(hexadecimal)), rtp(2, 22, RANDOM.bytes(30))], sdp(line))
    assert opened.capture.packets[0] == rtp(1, 2, b"twenty bytes of talk")


@pytest.mark.parametrize(
    "form", [inline, lambda key: f"inline:{inline(key)}|2^20", lambda key: key.secret.hex(), crypto]
)
@pytest.mark.parametrize("suite", SUITES[1::2], ids=lambda suite: suite.name)
def test_the_users_key_needs_no_suite_and_no_sdp(suite, form):
    opened = Opened(
        protected(packets_of(coded("pcmu")), key_of(suite)), keys=[inline(key_of(seed=9)), form(key_of(suite))]
    )
    assert_heard(opened)
    assert opened.capture.warnings == ["SRTP key 1 fits no stream: no packet authenticates with it."]


@pytest.mark.parametrize("is_described", [True, False])
def test_a_master_key_identifier_is_passed_over(is_described):
    packets = [data[:-10] + b"\0\0\0\7" + data[-10:] for data in protected(packets_of(coded("pcmu")), key_of())]
    lines = [sdp(crypto(key_of(seed=2), more=f"|2^20|6:4;inline:{inline(key_of())}|2^20|7:4"))] if is_described else []
    assert_heard(Opened(packets, *lines, keys=[] if is_described else [inline(key_of())]))


@pytest.mark.parametrize("suite", SUITES[::2], ids=lambda suite: suite.name)
def test_a_capture_that_starts_late_and_wraps_with_reordering_and_duplicates(suite):
    unseen = [rtp(number, 0) for number in range(0, 37 * 2**16 - 50, 2**14)]
    packets = protected(unseen + packets_of(coded("pcmu"), first=2**16 - 50), key_of(suite))[len(unseen) :]
    timed = [(time_s + 0.05 * (number in (0, 49)), data) for number, (time_s, data) in enumerate(every_20_ms(packets))]
    opened = Opened([*timed, (1.1, packets[48])], sdp(crypto(key_of(suite))))
    assert_heard(opened)
    assert (opened.figures.duplicates, opened.figures.lost) == (1, 0)


def test_a_call_that_begins_in_the_clear_and_changes_its_key():
    plain, first, second = packets_of(coded("pcmu")), key_of(), key_of(SUITES[1], seed=2)
    packets = every_20_ms(plain[:30] + protected(plain[30:95], first) + protected(plain[95:], second))
    opened = Opened([*packets, (0.59, sdp(crypto(first))), (1.89, sdp(crypto(second)))], sdp())
    assert_heard(opened)
    assert "30 packets were sent in the clear" in opened.notes


def test_packets_that_do_not_authenticate_are_silent():
    plain = packets_of(coded("pcmu"))
    packets = (
        protected(plain[:60], key_of()) + protected(plain[60:90], key_of(seed=2)) + protected(plain[90:], key_of())
    )
    opened, expected = Opened(packets, sdp(crypto(key_of()))), plain_pcm()
    expected[60 * 160 : 90 * 160] = 0
    assert np.array_equal(opened.pcm(), expected)
    assert "30 packets do not authenticate" in opened.notes and "30 packets" in opened.audio().warnings[0]


def test_digits_and_lengths_are_read_after_decryption_and_packets_are_not_kept():
    packets = packets_of(coded("opus"), 96, 960)
    packets[50:53] = [rtp(50 + n, 48000, struct.pack("!BBH", 7, 0x8A, 2880), 101) for n in range(3)]
    lines = "rtpmap:96 opus/48000/2", "rtpmap:101 telephone-event/48000", crypto(key_of())
    path = write(every_20_ms([sdp(*lines), *protected(packets, key_of())]))
    capture, (stream,) = open_capture(path)
    assert (measured(path)[0].digits, capture.packets, set(stream.rows["packet"])) == ("7", [], {-1})
    assert stated_lengths(stream.timeline.rows, stream.identity).all()


def test_no_output_has_a_key():
    write(every_20_ms([sdp(crypto(key_of())), *protected(packets_of(coded("pcmu")), key_of(seed=2))]))
    given, wrong = inline(key_of(seed=2)), inline(key_of(seed=3))
    done = voipbench("pcap", "call.pcap", "--srtp-key", given, "--srtp-key", wrong, "--audio", "heard.wav", "--json")
    assert json.loads(done.stdout)["streams"][0]["encrypted"] and "SRTP key 2 fits no stream" in done.stderr
    assert np.array_equal(soundfile.read("heard.wav", dtype="int16")[0], plain_pcm())
    malformed = refusal("pcap", "call.pcap", "--srtp-key", given[:-9])
    assert "SRTP key 1 cannot be used" in malformed
    assert not any(key[:12] in done.stdout + done.stderr + malformed for key in (given, wrong, inline(key_of())))


CODECS = [
    ("pcmu", "PCMU/8000", 160),
    ("g722", "G722/8000", 160),
    ("g729", "G729/8000", 160),
    ("opus", "opus/48000/2", 960),
    ("amr-wb", "AMR-WB/16000", 320),
]


@pytest.mark.parametrize("suite", SUITES[:3], ids=lambda suite: suite.name)
@pytest.mark.parametrize(("spec", "name", "ticks"), CODECS)
def test_srtp_is_known_by_its_looks_whatever_the_sdp_says(spec, name, ticks, suite):
    opened = Opened(protected(packets_of(coded(spec), 96, ticks), key_of(suite)), sdp(f"rtpmap:96 {name}"))
    assert (opened.figures.encrypted, opened.figures.discontinuities, opened.figures.pauses) == (True, [], 0)
    assert set(durations_and_silence(opened.stream.rows, opened.stream.identity)[0]) == {ticks}
    with pytest.raises(CaptureError, match="is encrypted"):
        opened.audio()


@pytest.mark.parametrize(("spec", "name", "ticks"), CODECS)
@pytest.mark.parametrize("before", [ZRTP_HELLO, DTLS_HELLO], ids=["ZRTP", "DTLS"])
def test_keys_and_handshakes_that_come_to_nothing_leave_a_call_plain(spec, name, ticks, before):
    described = sdp(f"rtpmap:96 {name}", crypto(key_of()))
    opened = Opened(packets_of(coded(spec), 96, ticks), described, ETHERNET / ADDRESSES / udp(before))
    assert (opened.figures.encrypted, opened.notes, opened.audio().warnings) == (False, "", [])


@pytest.mark.parametrize(("spec", "name", "ticks"), CODECS)
def test_a_zrtp_call_begins_in_the_clear(spec, name, ticks):
    plain = packets_of(coded(spec) * 2, 96, ticks)
    packets = plain[:110] + protected(plain[110:], key_of(SUITES[1]))
    opened = Opened(packets, sdp(f"rtpmap:96 {name}"), ETHERNET / ADDRESSES / udp(ZRTP_HELLO))
    assert opened.figures.encrypted and "agreed by ZRTP" in opened.notes
    assert set(durations_and_silence(opened.stream.rows, opened.stream.identity)[0]) == {ticks}


def test_a_wrong_key_in_the_sdp_is_said():
    opened = Opened(protected(packets_of(coded("pcmu")), key_of()), sdp(crypto(key_of(seed=2))))
    assert opened.figures.encrypted and "do not authenticate" in opened.notes


def test_a_tag_alone_is_an_empty_payload():
    opened = Opened(protected(packets_of([*coded("pcmu"), b"", b""]), key_of()))
    ticks, is_silence = durations_and_silence(opened.stream.rows, opened.stream.identity)
    assert (ticks[-3:].tolist(), is_silence[-3:].tolist()) == ([160, 0, 0], [False, True, True])


def test_plain_payloads_outweigh_an_sdp_that_announces_srtp():
    opened = Opened(packets_of(coded("pcmu")), sdp(protocol="RTP/SAVP"))
    assert not opened.figures.encrypted and "in the clear" in opened.notes


@pytest.mark.parametrize(
    ("size", "ticks"), [(40, 160), (20, 160), (38, 160), (50, 240), (80, 160), (60, 320), (33, 320)]
)
def test_a_codec_with_no_header_and_no_sdp_is_unknown_and_not_encrypted(size, ticks):
    packets = packets_of([RANDOM.bytes(size) for _ in range(300)], 119, ticks)
    figures = Opened([(n * (0.03 if ticks == 240 else 0.02), data) for n, data in enumerate(packets)]).figures
    assert (figures.codec, figures.encrypted) == ("unknown", False)


@pytest.mark.parametrize(("spec", "ticks"), [("opus", 960), ("amr-wb", 320), ("g729", 160), ("pcmu", 160)])
def test_srtp_with_no_sdp_is_encrypted(spec, ticks):
    assert Opened(protected(packets_of(coded(spec), 119, ticks), key_of())).figures.encrypted


@pytest.mark.parametrize(
    ("name", "codec", "is_encrypted"),
    [("srtp_in_avp", "PCMU", True), ("zrtp_call", "PCMU", True), ("headerless_codec_without_sdp", "unknown", False)],
)
def test_the_real_files(name, codec, is_encrypted):
    path = rig.test_data(f"cases/{name}.pcap")
    assert [(stream.codec, stream.encrypted) for stream in measured(path)] == [(codec, is_encrypted)]
    assert ("encrypted" if is_encrypted else "Name its codec") in refusal("pcap", path, "--audio", "heard.wav")
