"""The user agent in virtual time."""

import random
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from voipbench.rtp.sip import digest
from voipbench.rtp.sip.identity import LocalParty
from voipbench.rtp.sip.message import Flow, Message, SipError, parse_message, split_stream
from voipbench.rtp.sip.registration import Registration
from voipbench.rtp.sip.user_agent import UserAgent

COMPACT_INVITE = (
    b"INVITE sip:b@127.0.0.1 SIP/2.0\r\nv: SIP/2.0/UDP 127.0.0.1:1;branch=z9hG4bK1,\r\n SIP/2.0/UDP far;branch=2\r\n"
    b'f: "A, <the> first" <sip:a@x>;tag=1\r\nt: sip:b@x\r\ni: call\r\nCSeq: 7 INVITE\r\nm: <sip:a@127.0.0.1:1>\r\n'
    b"c: application/sdp\r\nl: 5\r\n\r\nv=0\r\n"
)


class Media:
    def __init__(self):
        self.agreed = 0

    def offer(self):
        return "v=0\r\n"

    def answer(self, offer):
        self.agreed += 1
        return "v=0\r\n"

    def accept(self, answer):
        assert answer
        self.agreed += 1


class Wire:
    """Two agents, on ports 1 and 2, with 10 ms between them."""

    def __init__(self, loss=0.0, seed=0, password=None, device_password=None):
        self.random, self.loss, self.now_s, self.under_way, self.sent = random.Random(seed), loss, 0.0, [], []
        credentials = digest.Credentials("a", password) if password else None
        self.a = UserAgent(LocalParty("a", "127.0.0.1", 1, "x", credentials, self.random))
        self.b = UserAgent(LocalParty("b", "127.0.0.1", 2, "x", None, self.random), device_password)

    def run(self, seconds):
        agents, end_s = {1: self.a, 2: self.b}, self.now_s + seconds
        while self.now_s < end_s:
            arriving, self.under_way = self.under_way, []
            for port, flow, data in arriving:
                agents[flow.port].receive(data, flow._replace(port=port), self.now_s)
            for port, agent in agents.items():
                for flow, data in agent.pop_due(self.now_s):
                    self.sent.append((round(self.now_s, 2), parse_message(data)))
                    if self.random.random() >= self.loss:
                        self.under_way.append((port, flow, data))
            self.now_s += 0.01

    def call(self):
        self.media = Media(), Media()
        callee = self.b.await_call("a", self.media[1])
        return self.a.call("sip:b@127.0.0.1:2", Flow("udp", "127.0.0.1", 2), self.media[0]), callee


@pytest.mark.parametrize("seed", range(12))
def test_a_call_is_made_changed_and_ended_with_a_fifth_of_the_packets_lost(seed):
    wire = Wire(0.2, seed, "secret", "secret")
    caller, callee = wire.call()
    wire.run(35)
    assert (caller.state, callee.state) == ("confirmed", "confirmed")
    callee.change()
    wire.run(35)
    caller.hang_up()
    wire.run(35)
    assert (caller.state, caller.fault, callee.state, callee.fault) == ("ended", None, "ended", "it hung up")
    assert [media.agreed for media in wire.media] == [2, 2]


def test_an_unanswered_invite_is_repeated_on_the_standards_timers():
    wire = Wire(loss=1)
    caller, _ = wire.call()
    wire.run(33)
    assert [time_s for time_s, _ in wire.sent] == pytest.approx([0, 0.5, 1.5, 3.5, 7.5, 15.5, 31.5], abs=0.07)
    assert caller.fault == "no answer came"


def test_two_offers_that_cross_are_both_settled():
    wire = Wire()
    dialogs = wire.call()
    wire.run(1)
    for dialog in dialogs:
        dialog.change()
    wire.run(6)
    assert [message.status for _, message in wire.sent].count(491) == 2
    assert [media.agreed for media in wire.media] == [3, 3]
    assert not any(dialog.is_changing or dialog.fault for dialog in dialogs)


def test_a_bye_in_the_middle_of_a_reinvite_ends_the_call():
    wire = Wire()
    caller, callee = wire.call()
    wire.run(1)
    caller.change()
    callee.hang_up()
    wire.run(1)
    assert (caller.state, caller.fault, callee.state) == ("ended", "it hung up", "ended")


@pytest.mark.parametrize(("password", "is_registered"), [("right", True), ("wrong", False), (None, False)])
def test_registration_needs_the_password_and_is_renewed(password, is_registered):
    wire = Wire(password=password, device_password="right")
    registration = Registration(wire.a.identity, "sip:x", Flow("udp", "127.0.0.1", 2))
    wire.run(700 if is_registered else 2)
    assert registration.is_registered == bool(wire.b.registrar.find("a", wire.now_s)) == is_registered
    assert is_registered or "check the user and the password" in registration.fault
    assert not any(b"right" in message.to_bytes() for _, message in wire.sent)


@pytest.mark.parametrize(
    ("algorithm", "response"),
    [
        ("MD5", "8ca523f5e9506fed4657c9700eebdbec"),
        ("SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
    ],
)
def test_the_digest_is_that_of_rfc_7616s_example(algorithm, response):
    asked = 'Digest realm="http-auth@example.org", qop="auth, auth-int", algorithm={}, nonce="{}"'
    nonce, cnonce = "7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v", "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ"
    challenge = Message("GET", (("www-authenticate", asked.format(algorithm, nonce)),), status=401)
    request, credentials = Message("GET", (), "/dir/index.html"), digest.Credentials("Mufasa", "Circle of Life")
    assert digest.fields_of(digest.answer(challenge, request, credentials, cnonce)[1])["response"] == response


def test_compact_and_folded_headers_are_read():
    agent = Wire().b
    dialog = agent.await_call("a", Media())
    agent.receive(COMPACT_INVITE, Flow("udp", "127.0.0.1", 1), 0)
    ((_, data),) = agent.pop_due(0)
    answer = parse_message(data)
    assert (answer.status, answer.get("call-id"), len(answer.items("via")), answer.sequence) == (200, "call", 2, 7)
    assert (dialog.remote_tag, answer.tag("to")) == ("1", dialog.local_tag)


def test_a_value_cannot_become_a_header():
    message = replace(parse_message(COMPACT_INVITE), uri="sip:b@x").with_headers([("subject", "a\r\nRoute: <sip:y>")])
    assert not parse_message(message.to_bytes()).get("route")


@given(st.integers(1, 400))
def test_a_stream_gives_its_messages_however_it_is_cut(size):
    stream, received, messages = b"\r\n\r\n" + COMPACT_INVITE * 2 + b"\r\n", bytearray(), []
    for start in range(0, len(stream), size):
        received += stream[start : start + size]
        messages += split_stream(received)
    assert messages == [COMPACT_INVITE] * 2
    with pytest.raises(SipError):
        list(split_stream(bytearray(b"x" * 70_000)))


@given(st.integers(0, 2**32))
def test_no_damaged_message_ends_a_call(seed):
    wire, draw = Wire(), random.Random(seed)
    dialogs = wire.call()
    wire.run(0.05)
    for _, message in wire.sent[:3] * 5:
        data = bytearray(message.to_bytes())
        for _ in range(draw.randint(1, 4)):
            at = draw.randrange(len(data))
            data[at : at + draw.randint(0, 9)] = bytes(draw.choices(b'\r\n:;<>",=@ 9\xff\0', k=draw.randint(0, 3)))
        for agent in (wire.a, wire.b):
            agent.receive(bytes(data), Flow("udp", "127.0.0.1", 1), wire.now_s)
            agent.pop_due(wire.now_s)
    assert [dialog.state for dialog in dialogs] == ["confirmed"] * 2
