"""The decoders of captured audio, RED, the lengths of payloads, and what is refused as noise."""

import struct
import subprocess
from functools import cache
from pathlib import Path

import av
import numpy as np
import pytest
import rig
from captures import measured, rtp, sdp
from heard import Opened, coded, likeness, packets_of, talk
from scipy.signal import firwin, lfilter, sawtooth

from voipbench.harness.inputs.capture_audio import read_stream_audio
from voipbench.harness.inputs.captures import open_capture
from voipbench.rtp.capture.files import CaptureError
from voipbench.rtp.capture.formats import durations_and_silence, stated_lengths
from voipbench.rtp.codecs import CodecError, g729, to_pcm

RANDOM = np.random.default_rng(0)
FIXTURES = Path(__file__).parents[1] / "fixtures"


def ffmpeg(data, *arguments):
    done = subprocess.run([rig.program("ffmpeg"), "-v", "error", *map(str, arguments)], input=data, capture_output=True)
    if b"Unknown encoder" in done.stderr:
        rig.missing(f"an FFmpeg that can do {' '.join(map(str, arguments))}")
    done.check_returncode()
    return done.stdout


def cut(data, size):
    return [data[start : start + size] for start in range(0, len(data) - size + 1, size)]


def by_libavcodec(name, pcm, **options):
    encoder = av.CodecContext.create(name, "w")
    encoder.sample_rate, encoder.layout, encoder.format, encoder.options = 8000, "mono", "s16", options
    frame = av.AudioFrame.from_ndarray(pcm[None], "s16", "mono")
    frame.sample_rate = 8000
    return b"".join(bytes(packet) for packet in [*encoder.encode(frame), *encoder.encode(None)])


def g726(bits, pcm=None, is_aal2=False):
    """The codes are packed here, as RFC 3551 4.5.4 has it, or left with the highest bit first."""
    data = by_libavcodec("g726", talk() if pcm is None else pcm, code_size=str(bits))[: 2000 * bits]
    codes = np.unpackbits(np.frombuffer(data, np.uint8)).reshape(-1, bits)
    return cut(data if is_aal2 else np.packbits(codes[:, ::-1], bitorder="little").tobytes(), 20 * bits)


@cache
def gsm():
    return ffmpeg(talk().tobytes(), "-f", "s16le", "-ar", 8000, "-i", "-", "-c:a", "libgsm", "-f", "gsm", "-")


def stream_of(payloads, name, ticks, *lines, **options):
    rate = int(name.split("/")[1])
    timed = [(n * ticks / rate, data) for n, data in enumerate(packets_of(payloads, 96, ticks))]
    return Opened(timed, sdp(f"rtpmap:96 {name}", *lines), **options)


def assert_sounds_like(opened, expected, least):
    heard = opened.pcm()
    assert (opened.audio().warnings, opened.notes) == ([], "")
    assert len(heard) == pytest.approx(len(expected), rel=0.04)
    assert likeness(heard, expected) > least and heard.std() == pytest.approx(expected.std(), rel=0.2)


def assert_states(opened, ticks):
    rows, identity = opened.stream.rows, opened.stream.identity
    assert stated_lengths(rows, identity).all() and set(durations_and_silence(rows, identity)[0]) == {ticks}


@pytest.mark.parametrize("order", ["", "AAL2-"])
@pytest.mark.parametrize("bits", [2, 3, 4, 5])
def test_g726_in_both_bit_orders(bits, order):
    opened = stream_of(g726(bits, is_aal2=bool(order)), f"{order}G726-{8 * bits}/8000", 160)
    assert_sounds_like(opened, talk(), 0.97)
    assert_states(opened, 160)


@pytest.mark.parametrize(("kind", "codecs"), [(2, []), (119, ["119=g726-32"]), (119, ["G.726-32"])])
def test_g726_by_its_old_static_type_or_the_users_word(kind, codecs):
    assert_sounds_like(Opened(packets_of(g726(4), kind), codecs=codecs), talk(), 0.99)


@pytest.mark.parametrize("order", ["", "AAL2-"])
def test_g726_clips_what_is_too_loud(order):
    loud = to_pcm(1.3 * np.sin(np.arange(16000) * 0.15))
    assert (
        np.abs(
            stream_of(g726(4, loud, bool(order)), f"{order}G726-32/8000", 160).pcm()[800:] - loud[800:].astype(int)
        ).max()
        < 8000
    )


@pytest.mark.parametrize("frames", [1, 3])
def test_gsm(frames):
    opened = stream_of(cut(gsm(), 33 * frames), "GSM/8000", 160 * frames)
    assert_sounds_like(opened, talk(), 0.9)
    assert_states(opened, 160 * frames)


@pytest.mark.parametrize("frames", [1, 2])
def test_g723_1(frames):
    opened = stream_of(cut(by_libavcodec("g723_1", talk()[:15840]), 24 * frames), "G723/8000", 240 * frames)
    assert_sounds_like(opened, talk(), 0.85)
    assert_states(opened, 240 * frames)


@pytest.mark.parametrize(("frame_ms", "size", "frames"), [(20, 38, 1), (20, 38, 3), (30, 50, 1), (30, 50, 2)])
def test_ilbc_in_the_mode_that_its_sizes_show(frame_ms, size, frames):
    """The encoder of RFC 3951 made the files of this vowel. It begins in silence, where a burst would show."""
    times_s = np.arange(4800) / 8000
    voice = sum(np.sin(2 * np.pi * n * (140 * times_s + 40 * times_s**2)) / n for n in range(2, 20))
    payloads = cut((FIXTURES / f"vowel-{frame_ms}ms.lbc").read_bytes()[9:], size * frames)
    opened = stream_of(payloads, "iLBC/8000", 8 * frame_ms * frames, "fmtp:96 mode=30")
    assert_sounds_like(opened, 5000 * voice * np.sin(np.pi * times_s / 0.6) ** 2, 0.75)
    assert_states(opened, 8 * frame_ms * frames)


@pytest.mark.parametrize(
    ("rate", "frames", "options"), [(8000, 3, ["-q:a", 6]), rig.long(16000, 1, []), (32000, 2, ["-cbr_quality", 10])]
)
def test_speex_decodes_as_libspeex_does(rate, frames, options):
    coding = "-c:a", "libspeex", "-frames_per_packet", frames, *options
    ffmpeg(talk(rate).tobytes(), "-f", "s16le", "-ar", rate, "-i", "-", *coding, "talk.ogg")
    expected = np.frombuffer(ffmpeg(b"", "-c:a", "libspeex", "-i", "talk.ogg", "-f", "s16le", "-"), np.int16)
    with av.open("talk.ogg") as file:
        payloads = [bytes(packet) for packet in file.demux() if packet.size]
    assert_sounds_like(stream_of(payloads, f"speex/{rate}", rate // 50 * frames), expected, 0.95)


@pytest.mark.parametrize("frames", [1, 2, 6])
def test_g729_with_pauses_needs_no_bcg729(frames, monkeypatch):
    codec = rig.codec("g729:annexb=yes")
    encoder = codec.encoder(dtx=True)
    halves = [
        encoder.encode_half(block)
        for block in np.concatenate([talk(), np.zeros(8000, np.int16), talk()]).reshape(-1, 80)
    ]
    timed, start = [], 0
    while start < len(halves):
        count = next((n + 1 for n, half in enumerate(halves[start : start + frames]) if len(half) < 10), frames)
        if payload := b"".join(halves[start : start + count]):
            timed.append((start / 100, rtp(len(timed), 80 * start, payload, 18)))
        start += count
    opened = Opened(timed)
    expected = opened.pcm()
    assert 2 in opened.stream.rows["size"] % 10 and opened.figures.pauses

    def missing():
        raise CodecError("no bcg729")

    monkeypatch.setattr(g729, "_library", missing)
    assert (opened.audio().warnings, len(opened.pcm())) == ([], len(expected))
    assert likeness(opened.pcm(), expected) > 0.95


@pytest.mark.parametrize("spec", ["amr:4.75", "amr-wb:23.85", "amr:octet-align=1", "amr-wb:6.6,octet-align=1"])
@pytest.mark.parametrize("frames", [1, 2, 4, 5])
def test_amr_states_its_count_of_frames(spec, frames):
    codec = rig.codec(spec)
    payloads = [codec.join(group) for group in cut(coded(spec), frames)]
    name, ticks = f"{codec.encoding_name}/{codec.clock_rate}", frames * codec.frame_ticks
    assert_states(stream_of(payloads, name, 7, f"fmtp:96 {codec.packing_parameters}"), ticks)


@pytest.mark.parametrize(
    ("name", "payload", "ticks"),
    [
        ("EVS/16000", b"\x55" * 33, 320),
        ("EVS/16000", b"\xff\x44\x04" + b"\x55" * 66, 640),
        ("G729/8000", b"\x55" * 22, 240),
        ("L16/16000/2", b"\x55" * 640, 160),
        ("opus/48000/2", b"\x7b\x03" + bytes(30), 2880),
    ],
    ids=lambda value: len(value) if isinstance(value, bytes) else value,
)
def test_lengths_come_from_the_payloads_and_not_from_the_timestamps(name, payload, ticks):
    assert_states(stream_of([payload] * 10, name, 7), ticks)


def test_a_payload_that_states_no_length_has_the_usual_step_and_an_empty_one_has_none():
    stream = stream_of([b"\x55" * 40] * 5 + [b""], "SILK/16000", 320).stream
    ticks, is_silence = durations_and_silence(stream.rows, stream.identity)
    assert (ticks.tolist(), is_silence.tolist()) == ([320] * 5 + [0], [False] * 5 + [True])
    assert stated_lengths(stream.rows, stream.identity).tolist() == [False] * 5 + [True]


def in_red(payloads, kind, ticks, depth):
    packets = []
    for number, payload in enumerate(payloads):
        copies = list(enumerate(payloads[:number], -number))[-depth:]
        headers = [struct.pack("!I", 1 << 31 | kind << 24 | -age * ticks << 10 | len(copy)) for age, copy in copies]
        blocks = [*headers, bytes([kind]), *(copy for _, copy in copies), payload]
        packets.append((0.02 * number, rtp(number, ticks * number, b"".join(blocks), 121)))
    return packets


@pytest.mark.parametrize("is_described", [True, False])
@pytest.mark.parametrize(("spec", "name", "kind", "ticks"), [("opus", "OPUS", 111, 960), ("pcma", "PCMA", 8, 160)])
def test_red_is_taken_off_and_its_copies_fill_lost_packets(spec, name, kind, ticks, is_described):
    described = [sdp(f"rtpmap:121 red/{50 * ticks}", "rtpmap:111 opus/48000/2")] if is_described else []
    opened = Opened(
        [each for n, each in enumerate(in_red(coded(spec), kind, ticks, 2)) if n % 10 not in (4, 5)], *described
    )
    assert (opened.figures.codec, opened.figures.lost, "come in RED" in opened.notes) == (name, 20, True)
    decoder = rig.codec(spec).decoder()
    assert np.array_equal(opened.pcm(), np.concatenate([decoder.decode(payload) for payload in coded(spec)]))
    assert_states(opened, ticks)


def test_a_damaged_red_packet_is_no_change_of_codec():
    packets = in_red(coded("pcma"), 8, 160, 1)
    packets[50] = 1.0, rtp(50, 8000, b"\x88\x02\x83\xff\x08short", 121)
    opened = Opened(packets, sdp("rtpmap:121 red/8000"))
    assert (opened.figures.codec_changes, opened.figures.discontinuities) == ([], [])
    assert "1 packets" in opened.audio().warnings[0]


def test_the_real_file_of_opus_in_red():
    path = rig.test_data("cases/opus_in_red.pcap")
    heard = read_stream_audio(path, open_capture(path)[1][0])
    assert (len(heard.samples) / heard.sample_rate, heard.warnings) == (pytest.approx(10, abs=0.03), [])
    assert measured(path)[0].codec == "OPUS"


@pytest.mark.parametrize(
    ("name", "size", "ticks"),
    [
        *((f"{name}/8000", 160, 160) for name in ("PCMU", "PCMA", "G722")),
        *((f"{name}/8000", size, 160) for name, size in [("G726-16", 40), ("G726-32", 80), ("G729", 20), ("GSM", 33)]),
        *((f"{name}/8000", size, 160) for name, size in [("iLBC", 38), ("speex", 38), ("L16", 320)]),
        ("G723/8000", 24, 240),
        ("opus/48000", 80, 960),
    ],
)
def test_random_bytes_are_never_audio(name, size, ticks):
    with pytest.raises(CaptureError, match=r"not decoded|encrypted"):
        stream_of([RANDOM.bytes(size) for _ in range(100)], name, ticks).audio()


@pytest.mark.parametrize(
    ("spec", "ticks", "wrong", "advice"),
    [
        ("pcmu", 160, "pcma", "96=pcmu"),
        ("pcma", 160, "pcmu", "96=pcma"),
        ("pcma", 160, "g722", "96=pcm"),
        ("g722", 160, "pcmu", "only noise"),
        ("g729", 160, "pcmu", "lasts 2.5 ms"),
        ("opus", 960, "g726-32", "not decoded"),
        ("amr-wb", 320, "opus", "96=amr-wb"),
        ("amr-wb", 320, "amr-wb:octet-align=1", "bandwidth-efficient"),
    ],
)
def test_a_wrong_codec_is_refused(spec, ticks, wrong, advice):
    with pytest.raises(CaptureError, match=advice):
        Opened(packets_of(coded(spec), 96, ticks), codecs=[wrong]).audio()


@pytest.mark.parametrize("bits", [2, 3, 4, 5])
def test_g726_in_the_wrong_bit_order_is_refused(bits):
    with pytest.raises(CaptureError, match=f"96=aal2-g726-{8 * bits}"):
        stream_of(g726(bits, is_aal2=True), f"G726-{8 * bits}/8000", 160).audio()


@pytest.mark.parametrize(("spec", "kind"), [("pcmu", 0), ("g729", 18)])
def test_a_stretch_of_noise_is_left_silent(spec, kind):
    speech = coded(spec)
    opened = Opened(packets_of([*speech, *(RANDOM.bytes(len(each)) for each in speech[:50]), *speech], kind))
    heard = opened.pcm()
    assert not heard[16000:24000].any() and heard[:8000].any() and heard[-8000:].any()
    assert "left silent" in opened.audio().warnings[0]


def loud_sounds(rate):
    times_s = np.arange(2 * rate) / rate
    symbols = np.random.default_rng(1).choice([-3, -1, 1, 3], (4800, 2)) @ [1, 1j]
    modem = lfilter(firwin(101, 1300, fs=rate), 1, symbols[(times_s * 2400).astype(int)])
    modem = (modem * np.exp(2j * np.pi * 1800 * times_s)).real
    return {
        "shout": 6.0 * talk(rate) / np.abs(talk(rate)).max(),
        "fax": 0.2 * modem / modem.std(),
        "music": sum(sawtooth(2 * np.pi * hertz * times_s) for hertz in (220, 277, 330, 440)) / 3,
        "tone": 0.99 * np.sin(2 * np.pi * 1004 * times_s),
        "hiss": 0.1 * np.random.default_rng(2).normal(size=len(times_s)),
    }


@pytest.mark.parametrize("spec", ["pcmu", "pcma", "g722", "g726-32"])
def test_real_sounds_are_written_however_loud(spec):
    for name, sound in loud_sounds(16000 if spec == "g722" else 8000).items():
        pcm = to_pcm(sound)
        payloads = g726(4, pcm) if spec == "g726-32" else [frame.payload for frame in rig.codec(spec).encode(pcm)]
        opened = Opened(packets_of(payloads, 96), codecs=[spec])
        assert (opened.audio().warnings, likeness(opened.pcm(), pcm) > 0.9) == ([], True), name


def test_the_reported_split_sdp_gives_octet_aligned_amr_wb():
    (stream,) = open_capture(rig.test_data("cases/sdp_split_over_tcp.pcap"), [])[1]
    (known,) = stream.identity.formats.values()
    assert (known.name, known.parameters) == ("AMR-WB", "octet-align=1")
