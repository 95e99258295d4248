import contextlib
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from voipbench.rtp import get_codec
from voipbench.rtp.offer_answer import Disagreement, Negotiator, read_answer

SPECS = ["pcmu", "pcma", "g722", "l16", "opus", "amr", "amr-wb:6.6,octet-align=1", "evs:13.2,ch-aw=3", "evs:12.65"]


def description(formats, *lines):
    head = ["v=0", "o=- 1 1 IN IP4 127.0.0.1", "s=-", "c=IN IP4 127.0.0.1", f"m=audio 4000 RTP/AVP {formats}"]
    return "\r\n".join([*head, *(f"a={line}" for line in lines), ""])


def ours():
    return Negotiator(("127.0.0.1", 5000), 1)


@pytest.mark.parametrize("spec", SPECS)
def test_every_codec_is_agreed_on_as_it_was_asked_for(spec):
    modes = [get_codec(spec)]
    answer, theirs = ours().answer(ours().offer(modes), modes)
    assert read_answer(answer, modes).terms.codec.spec == theirs.terms.codec.spec == modes[0].spec


def test_an_amr_answer_with_no_fmtp_is_bandwidth_efficient_in_all_modes():
    terms = read_answer(description("97", "rtpmap:97 AMR-WB/16000"), [get_codec("amr-wb")]).terms
    assert (terms.codec.octet_aligned, len(terms.bitrates), terms.codec.request) == (False, 9, 12650)


def test_an_answer_keeps_the_offers_number_packing_modes_and_packet_time():
    offer = description("0 104", "rtpmap:104 AMR/8000/1", "fmtp:104 mode-set=0,2, 7; octet-align=1", "ptime:40")
    answer, agreement = ours().answer(offer + "m=video 4002 RTP/AVP 31\r\n", [get_codec("amr")])
    assert {"a=fmtp:104 octet-align=1;mode-set=0,2,7", "a=ptime:40", "m=video 0 RTP/AVP 31"} <= set(answer.splitlines())
    terms = agreement.terms
    assert (terms.send_type, terms.packet_frames, terms.bitrates) == (104, 2, {4750, 5900, 12200})
    assert agreement.rtcp_address == ("127.0.0.1", 4001)


@pytest.mark.parametrize(
    ("spec", "lines", "cause"),
    [
        ("amr", ["rtpmap:96 AMR/8000", "fmtp:96 mode-set=0,1"], "does not allow 12200"),
        ("amr", ["rtpmap:96 AMR/8000", "fmtp:96 crc=1"], "CRC"),
        ("evs:24.4", ["rtpmap:96 EVS/16000", "fmtp:96 br=5.9-13.2"], "does not allow 24400"),
        ("evs:24.4", ["rtpmap:96 EVS/16000", "fmtp:96 bw=nb-wb"], "does not allow bw=swb"),
        ("g722", ["rtpmap:96 speex/8000"], "it has SPEEX, and not g722"),
    ],
)
def test_an_offer_that_cannot_carry_the_mode_is_refused_with_the_cause(spec, lines, cause):
    with pytest.raises(Disagreement, match=cause):
        ours().answer(description("96", *lines), [get_codec(spec)])


@given(st.sampled_from(SPECS), st.integers(0, 2**32))
def test_a_damaged_description_is_taken_or_refused(spec, seed):
    modes, draw = [get_codec(spec)], random.Random(seed)
    text = ours().offer(modes)
    for _ in range(draw.randint(1, 4)):
        at = draw.randrange(len(text))
        piece = draw.choice(["", "\r\n", "-", "0", "9" * 30, "nan", "inf", "=", ";", "/", " ", "²", "m="])
        text = text[:at] + piece + text[at + draw.randint(0, 6) :]
    for use in (lambda: read_answer(text, modes), lambda: ours().answer(text, modes, or_any=True)):
        with contextlib.suppress(Disagreement):
            use()
