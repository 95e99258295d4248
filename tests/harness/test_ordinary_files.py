"""Files as people save them give the clean file's result, and those beyond the limits are refused at once."""

import resource
import struct
from pathlib import Path

import av
import numpy as np
import pytest
import rig
import soundfile
from command_line import refusal, voipbench, voipbench_json

from voipbench.harness.config.bench_file import read_bench_file
from voipbench.harness.config.curve_files import read_curve
from voipbench.harness.inputs.audio_files import read_audio
from voipbench.harness.inputs.importing.any_file import import_file
from voipbench.harness.inputs.importing.options import ImportOptions

# It begins with -1, whose bytes are those with which MP3 begins.
PCM = np.concatenate([[-1, -5], np.random.default_rng(0).integers(-9000, 9000, 4001)]).astype(np.int16)


def saved(content, name="mesures d'été.csv"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Path(name)


def delays_ms(text):
    return import_file(saved(text), ImportOptions())[0].delays_ms.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "time_s,delay_ms\n0,31.5\n0.02,1200.25\n0.04,\n0.06,1200\n",
        "Fahrt Süd\r\rtime_s;delay_ms\r0;31,5\r0,02;1.200,25\r0,04;\r0,06;1.200\r".encode("cp1252"),
        'time_s,delay_ms\r\n0,31.5\r\n0.02,"1,200.25"\r\n0.04,lost\r\n0.06,"1,200"\r\n'.encode("utf-16"),
        "time\tdelay\ns\tms\n0\t3,15e1\n0,02\t1\xa0200,25\n0,04\t-1\n0,06\t1200\n",
        "time_s,call,delay_ms\n0,call #1,31.5\n0.02,call #1,1200.25\n0.04,call #2,\n0.06,#2,1200 # a, b\n",
        'time_s,note,delay_ms\n0,"two\nlines",31.5\n0.02,"a ""b""",1200.25\n0.04,,\n0.06,5",1200\n',
    ],
)
def test_a_delay_log(text):
    assert delays_ms(text) == [31.5, 1200.25, -1, 1200]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time_s,delay_ms\n0,31\n0.02,3l\n0.04,33\n", 'line 3: "3l" is not a delay'),
        ("time_s,delay_ms\nO.00,31\n0.02,32\n0.04,33\n", 'line 2: "O.00" is not a time'),
        ("time_s;delay_ms\n0;31\n1;1,200\n2;33\n", "line 3: the comma"),
    ],
)
def test_a_typo_or_a_doubt_in_a_log_is_an_error_with_its_line(text, words):
    with pytest.raises(ValueError, match=words):
        delays_ms(text)


@pytest.mark.parametrize(
    "text",
    [
        "Gain (dB),Phase (deg),Frequency (Hz)\n1.5,10,100\n-2,20,1000\n",
        "f / kHz;dB\n0,1;1,5\n1;-2\n",
        "4128C right ear\nHz dB\n100 1.5\n1000 -2 # ok\n",
        "Hz;dB;\n100,0;1,5;\n1.000,0;\u22122;\n",
    ],
)
def test_a_correction_table(text):
    assert read_curve(saved(text)) == [(100, 1.5), (1000, -2)]


@pytest.mark.parametrize("row", ["l00,1.5", "1oo,1.5", "100,NaN", "100,1.5,3"])
def test_a_bad_first_row_of_a_correction_table_is_not_taken_for_a_title(row):
    with pytest.raises(ValueError, match="line 1"):
        read_curve(saved(f"{row}\n1000,-2\n"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\r", "\r\n"])
def test_a_bench_file(encoding, end):
    text = f'pause_s\xa0= 3e0{end}{end}[setup]{end}  phone = "Modèle X"  {end}'
    bench = read_bench_file(saved(text.encode(encoding), "banc é.toml"))
    assert (bench.pause_s, bench.setup) == (3, {"phone": "Modèle X"})


@pytest.mark.parametrize(
    ("settings", "data"),
    [
        ("8000", PCM.astype("<i2")),
        ("8000,s16be", PCM.astype(">i2")),
        ("8000,s24le,2", (np.repeat(PCM, 2).astype("<i4") << 16).view("u1").reshape(-1, 4)[:, 1:]),
        ("8000, F32LE", (PCM / 32768).astype("<f4")),
    ],
)
def test_raw_pcm(settings, data):
    path = saved(data.tobytes(), "take.pcm")
    samples, rate = read_audio(path, raw_rate=settings)
    assert rate == 8000 and np.array_equal(samples * 32768, PCM)
    with pytest.raises(ValueError, match="--raw-rate"):
        read_audio(path)


@pytest.mark.parametrize("claimed", [0, 1000, 0x7FFFFFFF, 0xFFFFFFFF])
@pytest.mark.parametrize(("form", "subtype"), [("WAV", "PCM_16"), ("WAVEX", "PCM_24"), ("RF64", "PCM_32")])
def test_an_unfinished_wav_is_read_whole(form, subtype, claimed):
    soundfile.write("take.wav", np.stack([PCM, PCM], axis=1), 44100, subtype, format=form)
    data = bytearray(Path("take.wav").read_bytes())
    for at in (20, 28) if form == "RF64" else (4, data.index(b"data") + 4):
        struct.pack_into("<I", data, at, claimed)
    with pytest.warns(UserWarning, match="never finished") as warned:
        samples, rate = read_audio(saved(bytes(data), "take.wav"))
    assert (rate, len(warned)) == (44100, 1) and np.array_equal(samples * 32768, PCM)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pad", [b"", b"\0"])
def test_tags_after_the_audio_are_not_audio(pad):
    soundfile.write("take.wav", PCM, 8000, "PCM_24")
    data = Path("take.wav").read_bytes()[: 44 + 3 * len(PCM)] + pad + b"LIST\4\0\0\0INFO"
    assert np.array_equal(read_audio(saved(data, "take.wav"))[0] * 32768, PCM)


@pytest.mark.parametrize("name", ["piped.flac", "take.m4a"])
def test_what_libsndfile_cannot_read(name):
    with av.open(name, "w") as container:
        stream = container.add_stream("flac" if name.endswith("flac") else "alac", 8000, layout="mono")
        frame = av.AudioFrame.from_ndarray(PCM[None], "s16", "mono")
        frame.sample_rate = 8000
        container.mux([*stream.encode(frame), *stream.encode(None)])
    if name.endswith("flac"):
        data = Path(name).read_bytes()
        saved(data[:22] + bytes(4) + data[26:], name)
    assert np.array_equal(read_audio(Path(name))[0] * 32768, PCM)


def test_a_long_recording_is_brought_down_as_it_is_read():
    speech = rig.speech(16000, 152)
    soundfile.write("long.wav", speech, 16000)
    soundfile.write("late.wav", np.pad(speech, (1234, 0)), 16000)
    assert read_audio(Path("long.wav"), rate_if_long=8000)[1] == 8000
    found = voipbench_json("analyze", "delay", "long.wav", "late.wav")
    assert found["delays_ms"] == pytest.approx([77.125] * 152, abs=0.01)


def flac_of(hours):
    soundfile.write("take.flac", np.zeros(600_000), 48000)
    data = Path("take.flac").read_bytes()
    return data[:21] + (int.from_bytes(data[21:26]) | hours * 3600 * 48000).to_bytes(5) + data[26:]


def wav_at(rate):
    soundfile.write("take.wav", PCM, rate)
    return Path("take.wav").read_bytes()


VARIANTS = "".join(f"[variants.v{n}]\n[[test]]\nid = 't{n}{{variant}}'\nprocedure = 'skew'\n" for n in range(3000))


@pytest.mark.parametrize(
    ("command", "name", "content", "words"),
    [
        ("profile show", "p.dat", lambda: "0\n" * 11_000_000, "10 million lines"),
        ("profile show", "p.csv", lambda: "1," * 10_000_000, "line 1: longer"),
        ("profile show", "p.csv", lambda: "time_s,delay_ms\n0,1\n1,1\n1e9,1\n", "hours"),
        ("profile show", "p.dat", lambda: "title\n" * 1_000_000, "line 101"),
        ("run", "p.toml", lambda: "#" * 6_000_000, "5 MB"),
        ("run", "p.toml", lambda: "a = " + "[" * 100_000, "nested"),
        ("run", "p.toml", lambda: "a." * 100_000 + "a = 1", "nested"),
        ("run", "p.toml", lambda: VARIANTS, "20000"),
        ("analyze level", "a.flac", lambda: flac_of(100), "12.4 hours"),
        ("analyze level", "a.wav", lambda: wav_at(1), "768 kHz"),
        ("analyze level", "a.wav", lambda: wav_at(2_000_000), "768 kHz"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_beyond_a_limit_is_refused_under_a_cap(command, name, content, words):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9))
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

    done = voipbench(*command.split(), saved(content(), name), status=2, preexec_fn=cap)
    assert words in done.stderr.splitlines()[-1]


def test_bad_raw_settings_are_named():
    assert "s24le" in refusal("analyze", "level", saved(PCM.tobytes()), "--raw-rate", "8000,s20")
