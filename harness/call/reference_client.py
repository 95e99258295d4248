"""Our end of one call: what it sends, and through which profile."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...analysis.signal import FloatArray, resample
from ...netem.link import Link
from ...profiles import Profile
from ...rtp.client import Client, Speech, Terms
from ...rtp.clock import Clock
from ...rtp.codecs import FRAME_S, Codec, Pcm, get_codec, to_pcm
from ...rtp.concealment import decode_all
from ...scenarios.bench import Call
from ..devices.base import CallSetup
from ..devices.codec_schedule import Changes, code, planned_terms, stretches

_SAMPLE_RATES = (8000, 16000, 32000, 48000)
_MOST_KEPT_BYTES = 50_000_000


class Coder:
    """Remembers the last signal that it coded: calls in a row play one, with more or less silence after it."""

    def __init__(self) -> None:
        self._key: object = None
        self._signal: FloatArray = np.zeros(0)
        self._speech = Speech()
        self._decoded: Pcm | None = None

    def speech(
        self, signal: FloatArray, sample_rate: int, agreed: list[Codec], codec: Codec, changes: Changes, dtx: bool
    ) -> Speech:
        key = sample_rate, agreed, changes, dtx
        if key != self._key or not self._has(signal, sample_rate):
            self._key, self._signal, self._decoded = key, signal, None
            self._speech = code(np.pad(signal, (0, sample_rate)), sample_rate, agreed, stretches(codec, changes), dtx)
        count = round(len(signal) / sample_rate / FRAME_S - 0.499)
        return Speech({mode: frames[:count] for mode, frames in self._speech.coded.items()})

    def _has(self, signal: FloatArray, sample_rate: int) -> bool:
        """A second of silence was coded after the last signal."""
        common, beyond = signal[: len(self._signal)], signal[len(self._signal) :]
        return len(beyond) <= sample_rate and not beyond.any() and np.array_equal(self._signal[: len(common)], common)

    def decoded(self) -> Pcm:
        """The last signal's first codec, decoded with no loss."""
        if self._decoded is not None:
            return self._decoded
        codec, frames = next(iter(self._speech.coded.items()))
        decoded = decode_all(codec, [frame.payload for frame in frames], "codec")
        self._decoded = decoded if decoded.nbytes <= _MOST_KEPT_BYTES else None
        return decoded


class ReferenceClient:
    """`terms` are all that have held in the call."""

    def __init__(self, call: Call, setup: CallSetup, signal: FloatArray | None, profile: Profile, coder: Coder) -> None:
        self._call, self._setup, self._signal, self._profile, self._coder = call, setup, signal, profile, coder
        self.terms: list[Terms] = []

    def link(self, settled: Terms | None = None, can_be_changed: bool = False) -> Callable[[], Link]:
        """What makes the link, here or in a pacer. With signalling, a later codec waits for its agreement."""
        setup, rate = self._setup, self._setup.audio.sample_rate
        (_, first), *later = planned_terms(setup.codec, setup.changes)
        self.terms = [settled or first, *(terms for _, terms in later)]
        speech = Speech()
        if self._signal is not None:
            agreed = [terms.codec for terms in self.terms]
            speech = self._coder.speech(self._signal, rate, agreed, setup.codec, setup.changes, self._call.dtx)
            if can_be_changed:
                speech = replace(speech, pcm={to: to_pcm(resample(self._signal, rate, to)) for to in _SAMPLE_RATES})
        client = partial(
            Client,
            self.terms[0],
            speech,
            setup.seed,
            Clock(self._call.clock_ppm),
            planned=() if can_be_changed else later,
            epoch_s=time.time(),
        )
        start_frame = round(self._call.profile_start_s / FRAME_S)
        return partial(_make_link, client, self._profile, start_frame, self._call.loopback_s, bool(speech.pcm))


def _make_link(
    client: Callable[[], Client], profile: Profile, start: int, loopback_s: float | None, warm: bool
) -> Link:
    for name in ("pcmu", "pcma", "g722", "opus") * warm:  # loading a library in the middle of the call would stall it
        get_codec(name).check()
    return Link(client(), profile, start, loopback_s)
