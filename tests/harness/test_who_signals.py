"""Which end originates a call, and which changes its codec. Only the signalling runs, with a second user agent."""

import asyncio
import contextlib
import time
from pathlib import Path

import pytest
import rig

from voipbench.harness.call import drivers
from voipbench.harness.call.ends import DeviceEnd, Party
from voipbench.harness.call.reference_client import ReferenceClient
from voipbench.harness.config.sip_settings import SipSettings
from voipbench.harness.devices import get_device
from voipbench.harness.devices.base import CallSetup
from voipbench.harness.devices.sim import Sim, SimParameters
from voipbench.harness.devices.sip_media import DeviceMedia
from voipbench.harness.lab.audio.port import AudioJob
from voipbench.harness.lab.call_log import CallLog
from voipbench.harness.lab.lab import Lab
from voipbench.harness.lab.pacing import LOOPBACK, free_rtp_port
from voipbench.harness.lab.sip_phone import Phone
from voipbench.rtp import get_codec
from voipbench.rtp.client import Terms
from voipbench.scenarios.bench import Call, Cue

G722, PCMU = get_codec("g722"), get_codec("pcmu")
JOB = AudioJob(1, 16000, None, 16000)
DIAL = '[actions.dial]\ncommand = "true"\n'


@contextlib.asynccontextmanager
async def sip_call(bench, setup):
    """The party and the endpoint of a call with a phone that answers, and that dials when the bench tells it to."""
    Path("bench.toml").write_text(bench)
    media = DeviceMedia((LOOPBACK, free_rtp_port()), [G722], CallLog())
    async with Lab.open(Path("bench.toml")) as lab, Phone.open(LOOPBACK, SipSettings(user="phone")) as phone:

        async def act(name, values):
            if name == "dial":
                flow = await phone.flow_to(values["uri"])
                with phone.acting():
                    phone.agent.call(values["uri"], flow, media)

        lab.act = act
        phone.agent.await_call("", media)
        device = get_device(f"sip:phone@{LOOPBACK}:{phone.agent.identity.port}", lab)
        await device.open()
        async with device.connect(setup, (LOOPBACK, free_rtp_port())) as endpoint:
            media.modes = [PCMU]  # what it would take in a later offer
            yield Party(DeviceEnd(device, G722, lab), setup), endpoint


def invites(endpoint):
    return ["ours" if each.is_ours else "theirs" for each in endpoint.log.messages if each.data.startswith(b"INVITE")]


@pytest.mark.parametrize(
    ("bench", "device_calls", "invite", "cause"),
    [
        (DIAL, True, "theirs", None),
        (DIAL, False, "ours", None),
        ("", True, "ours", "no action dial"),
        (f'[sip]\ncaller = "bench"\n{DIAL}', True, "ours", "as [sip] in the bench file asks"),
    ],
)
async def test_a_sip_device_originates_the_call_where_the_test_wants_it_and_it_can(bench, device_calls, invite, cause):
    async with sip_call(bench, CallSetup(G722, "", JOB, device_calls=device_calls)) as (party, endpoint):
        why_not = party.end.device.why_not_caller
    assert set(invites(endpoint)) == {invite}
    assert cause in why_not if cause else why_not is None


async def test_a_call_says_so_if_the_device_should_have_originated_it():
    device = Sim(SimParameters())

    async def caveats(device_calls):
        return (await rig.bench(device, PCMU).call(Call("test", 0.1, device_calls=device_calls), {})).call.caveats

    assert await caveats(True) == ()
    device.why_not_caller = "we called it"
    assert await caveats(False) == ()
    assert await caveats(True) == ("the standard has the device originate the call, but we called it",)


@pytest.mark.parametrize(("bench", "sent"), [('[actions.srvcc]\ncommand = "true"\n', 1), ("", 2)])
async def test_a_phone_that_a_radio_tester_hands_over_gets_no_reinvite(bench, sent):
    cue = Cue(0.02, "pcmu", "srvcc")
    async with sip_call(bench, CallSetup(G722, "", JOB, ((1, PCMU),), (cue,))) as (party, endpoint):
        await asyncio.sleep(0.05)
        await drivers._on_cue(cue, time.monotonic(), party, endpoint)
    assert len({each.data for each in endpoint.log.messages if each.data.startswith(b"INVITE")}) == sent


def test_a_call_says_so_if_our_side_keeps_its_codec_through_a_handover():
    party = Party(DeviceEnd(Sim(SimParameters()), G722), CallSetup(G722, "", JOB, ((25, PCMU),)))
    link = ReferenceClient().join(party, Call("test", 1), {})
    link.node_makers([Terms.usual(G722)], True, ())
    assert "stayed in g722 after the change to pcmu" in link._caveats_on_handover()[0]
    link.follow(0, Terms.usual(PCMU))
    assert not link._caveats_on_handover()
