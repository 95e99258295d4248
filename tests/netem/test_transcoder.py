"""The transcoding gateway, stepped by hand."""

import numpy as np
import pytest

from voipbench.netem.transcoder import Transcoder
from voipbench.rtp import RtpPacket, get_codec
from voipbench.rtp.client import Terms


@pytest.mark.parametrize("second_ms", [-0.2, 0, 0.2])
def test_a_gateway_plays_on_whatever_the_timing_of_its_first_packets(second_ms):
    """A second packet that is a little quicker than the first moves the buffer off the grid of the frames."""
    source, codec = get_codec("pcma"), get_codec("pcmu")
    gateway = Transcoder(source, Terms(codec, 0, 0), "seed")
    payload = source.encoder(dtx=False).encode((8000 * np.sin(np.arange(160) * np.pi / 8)).astype(np.int16)).payload
    delays_ms, sent = [0, second_ms, *[0.3] * 98], []
    for number, delay_ms in enumerate(delays_ms):
        now_s = 0.02 * number + delay_ms / 1000
        sent += gateway.pop_due(now_s)
        gateway.push(RtpPacket(8, number, 160 * number, 1, payload), now_s)
    levels = [codec.decoder().decode(packet.payload).std() for packet in sent[5:]]
    assert len(levels) > 90 and levels == pytest.approx([5657] * len(levels), rel=0.1)
