"""Holds TS 26.114's jitter loss rate, which we take from the audio, against the buffer's own record.

`sim` logs each frame. The real buffers report what they concealed, of which the network's losses are taken off.
Arguments: the devices, of sim, speexdsp, neteq and evs-jbm. The last runs only if it is named.
"""

import asyncio
import sys
from itertools import pairwise

import numpy as np

from voipbench.analysis import quality_score
from voipbench.harness.call.bench import CallBench, CallStore
from voipbench.harness.call.ends import DeviceEnd
from voipbench.harness.call.reference_client import ReferenceClient
from voipbench.harness.devices import get_device
from voipbench.harness.devices.sim import Sim
from voipbench.harness.inputs.speech.sentences import load_speech
from voipbench.harness.lab.lab import Lab
from voipbench.profiles.channels import CHANNELS
from voipbench.rtp import get_codec
from voipbench.rtp.codecs import FRAME_S
from voipbench.scenarios.jitter.account import account_of
from voipbench.scenarios.jitter.behaviour import network_of
from voipbench.scenarios.jitter.evaluate import hear_call
from voipbench.scenarios.minimum.frames import by_packet
from voipbench.scenarios.minimum.procedure import MINIMUM_PERFORMANCE
from voipbench.scenarios.procedure import Context, Scorer, Setup
from voipbench.scenarios.results import Findings

CASES = {
    "sim": [("sim", "amr"), ("sim", "amr-wb"), ("sim:time_scaling=false,max_depth_ms=90", "amr-wb")],
    "speexdsp": [("speexdsp", "amr-wb"), ("speexdsp", "pcmu")],
    "neteq": [("neteq", "pcmu"), ("neteq", "g722")],
    "evs-jbm": [("evs-jbm", "evs:13.2,bw=wb")],
}
LEAD_FRAMES = 150


def by_sims_log(log, is_speech, has_come, packet_frames):
    """The frames of speech that came and were not played, and the frames of waiting before one."""
    count = 0
    for before, entry in pairwise(log):
        frame = entry.frame - LEAD_FRAMES
        if 0 < frame < len(is_speech) and is_speech[frame]:
            count += entry.kind == "missing" and has_come[frame]
            waited_s = entry.time_s - before.time_s - FRAME_S * (entry.frame - before.frame)
            if is_speech[frame - packet_frames] and entry.frame - before.frame <= packet_frames:
                count += max(int(waited_s / FRAME_S + 0.01), 0)
    return count


def by_reports(recording, playout, is_lost):
    """All that the buffer concealed in speech, less the frames that the network lost."""
    concealments = account_of(recording, playout).concealments
    concealed_s = sum(each.counted_s * each.share_in(playout.is_speech) for each in concealments)
    return max(concealed_s / FRAME_S - playout.is_speech[np.repeat(is_lost, 2)].sum() / 2, 0)


def compared(spec, codec_spec, seed):
    """Each channel's result, with the true rate in percent."""
    device, codec = get_device(spec, Lab()), get_codec(codec_spec)
    terminals = []
    if isinstance(device, Sim):
        make = device.virtual_node
        device.virtual_node = lambda setup: terminals.append(make(setup)) or terminals[-1]
    bench = CallBench(DeviceEnd(device, codec), ReferenceClient(), codec, device.points, seed, CallStore())
    windows = [sentence.window(codec.sample_rate) for sentence in load_speech().sentences]
    setup = Setup(windows, 38, 0, [channel.stand_in() for channel in CHANNELS.values()], 0.0, seed=seed)
    recordings = asyncio.run(MINIMUM_PERFORMANCE.measure(bench, setup))
    context = Context(codec, device.points, Scorer("builtin", "1", quality_score), 1.0)
    results = MINIMUM_PERFORMANCE.evaluate(recordings, context)
    for index, (recording, result) in list(enumerate(zip(recordings.values(), results, strict=True)))[1:]:
        playout = hear_call(recording, context).playout
        is_speech = playout.is_speech.reshape(-1, 2).any(axis=1)
        packet_frames = recording.call.packet_frames
        network = by_packet(network_of(recording, len(is_speech), Findings()), packet_frames)
        if terminals:
            count = by_sims_log(terminals[index].played(), is_speech, ~np.isnan(network.delays_s), packet_frames)
        else:
            count = by_reports(recording, playout, network.is_lost)
        yield result, 100 * count / result.values["speech_frames"]


if __name__ == "__main__":
    for name in sys.argv[1:] or ["sim", "speexdsp", "neteq"]:
        for spec, codec_spec in CASES[name]:
            print(spec, codec_spec)
            for result, true_percent in compared(spec, codec_spec, seed=0):
                values = result.values
                parts = ", ".join(f"{values[f'{part}_frames']} {part}" for part in ("late", "inserted", "dropped"))
                ours = result.reasons.get("jitter_loss_percent") or f"{values['jitter_loss_percent']:.2f} %"
                print(f"  channel {result.condition[-1]}: true {true_percent:.2f} %, ours {ours} ({parts})", flush=True)
