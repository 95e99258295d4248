"""Takes the place of `EVS_cod` and `EVS_dec`, which may not be passed on.

It has their command line, files, frame sizes and lag, and no speech coding: a frame holds a key to its samples, which
lie in a folder. DTX takes only digital silence for a pause, and concealment is silence. The buffer of `-VOIP` starts as
the real one does, and never adapts.
"""

import array
import hashlib
import json
import os
import struct
import sys
from pathlib import Path

PRIMARY = (2800, 7200, 8000, 9600, 13200, 16400, 24400, 32000, 48000, 64000, 96000, 128000)
IO = (6600, 8850, 12650, 14250, 15850, 18250, 19850, 23050, 23850)
OFFSETS = (2, 3, 5, 7)
SID, IO_SID, NO_DATA = 12, 0x39, 15
CHANNEL_AWARE = 21 << 3
HEAD = b"#!EVS_MC1.0\n\0\0\0\1"
BIT_ORDERS = Path(__file__).parents[2] / "rtp/codecs/amr_wb_bit_order.json"


def size_of(kind):
    rates = IO if kind & 0x20 else PRIMARY
    return (rates[kind & 15] // 50 + 7) // 8 if kind & 15 < len(rates) else {SID: 6, IO_SID: 5}.get(kind, 0)


def decoder_lag(khz):
    return bytes(2 * (10 if khz == 8 else khz * 37 // 16))


def encode(data, options, khz, store):
    step, count = 40 * khz, len(data) // (40 * khz)
    rate = options[-1]
    rates = array.array("i", Path(rate).read_bytes()) if Path(rate).exists() else [int(rate)] * count
    offsets = [0] * count
    if "-rf" in options:
        level, offset = options[options.index("-rf") + 1 :][:2]
        offsets = [int(offset)] * count if level == "HI" else list(map(int, Path(level).read_text().split()[1::2]))
    data = bytes(2 * (khz * 155 // 16)) + data
    frames, keys, quiet = [HEAD], [], 0
    for index, (bitrate, offset) in enumerate(zip(rates, offsets, strict=True)):
        block = data[index * step : (index + 1) * step]
        kind = 0x30 | IO.index(bitrate) if bitrate in IO else PRIMARY.index(7200 if bitrate == 5900 else bitrate)
        quiet = quiet + 1 if "-dtx" in options and not any(block) else 0
        keys.append(hashlib.sha256(block).digest()[:8] if quiet < 4 else None)
        if quiet >= 4:
            kind = (IO_SID if bitrate in IO else SID) if quiet % 8 == 4 else kind & 0x30 | NO_DATA
            frames.append(bytes([kind]) + bytes(size_of(kind)))
            continue
        draft = store / f"{os.getpid()}.draft"  # another process may be reading the same block
        draft.write_bytes(block)
        draft.replace(store / keys[-1].hex())
        frame = b"\0" + keys[-1]
        if offset and bitrate == 13200:
            copy = keys[index - offset] if index >= offset else None
            frame = (bytes([CHANNEL_AWARE]) + keys[-1] + (copy or b"")).ljust(32, b"\0")
            frame += bytes([OFFSETS.index(offset) << 3 | bool(copy)])
        frames.append(bytes([kind]) + frame.ljust(size_of(kind), b"\0"))
    return b"".join(frames)


def samples(frame, khz, store, is_copy=False):
    key = frame[9:17] if is_copy else frame[1:9]
    return (store / key.hex()).read_bytes() if any(key) else bytes(40 * khz)


def decode(data, khz, store):
    assert data.startswith(HEAD)
    position, blocks = len(HEAD), []
    while position < len(data):
        end = position + 1 + size_of(data[position])
        blocks.append(samples(data[position + 1 : end], khz, store))
        position = end
    return (decoder_lag(khz) + b"".join(blocks))[: 40 * khz * len(blocks)]


def records(data):
    """Each frame's arrival, timestamp and bytes."""
    orders, position = json.loads(BIT_ORDERS.read_text())["orders"], 0
    while position < len(data):
        size, arrival_ms, word = struct.unpack_from("<IIH", data, position)
        (timestamp_ms,) = struct.unpack_from(">I", data, position + 12)
        assert (word, *struct.unpack_from("<HH", data, position + 20)) == (22, 0x6B21, size - 14)
        bits = data[position + 24 : position + 24 + 2 * (size - 14) : 2].translate(bytes.maketrans(b"\x7f\x81", b"01"))
        position += 24 + 2 * len(bits)
        if str(len(bits)) in orders:
            bits = bytes(bits[index] for index in orders[str(len(bits))])
        yield arrival_ms, timestamp_ms, (int(bits, 2) << -len(bits) % 8).to_bytes((len(bits) + 7) // 8)


def play(data, khz, store, trace):
    waiting = list(records(data))[::-1]
    transits_ms = [arrival_ms - timestamp_ms for arrival_ms, timestamp_ms, _ in waiting if arrival_ms == waiting[-1][0]]
    offset_ms = -(-max(min(transits_ms) + 50, max(transits_ms) + 30) // 20) * 20
    held, copies, blocks, is_speech = {}, {}, [], False
    print("#rtpSeqNo;rtpTs;rcvTime;playTime;active", file=trace)
    while waiting or held:
        now_ms = 20 * len(blocks)
        due_ms = now_ms - offset_ms
        while waiting and waiting[-1][0] <= now_ms:
            arrival_ms, timestamp_ms, frame = waiting.pop()
            if timestamp_ms >= due_ms and len(frame) > len(held.get(timestamp_ms, (0, b""))[1]):
                held[timestamp_ms] = arrival_ms, frame
            if len(frame) == 33 and frame[0] == CHANNEL_AWARE and frame[-1] & 7:
                copies.setdefault(timestamp_ms - 20 * OFFSETS[frame[-1] >> 3], frame)
        if due_ms in held:
            arrival_ms, frame = held.pop(due_ms)
            is_speech = len(frame) > 6
            blocks.append(samples(frame, khz, store))
            print(f"{due_ms // 20};{due_ms};{arrival_ms};{now_ms:f};{is_speech:d}", file=trace)
        elif due_ms in copies:
            is_speech = True
            blocks.append(samples(copies[due_ms], khz, store, is_copy=True))
            print(f"-1;-1;-1;{now_ms:f};1;{OFFSETS[copies[due_ms][-1] >> 3]}", file=trace)
        else:
            blocks.append(bytes(40 * khz))
            print(f"-1;-1;-1;{now_ms:f};{is_speech:d}", file=trace)
    # Blocks that were never delayed are what is left when the decoder's lag is cut from the start.
    return b"".join(blocks)[: -len(decoder_lag(khz))] + decoder_lag(khz)


def install(folder):
    folder.mkdir()
    for name in ("EVS_cod", "EVS_dec"):
        (folder / name).write_text(f'#!/bin/sh\nexec "{sys.executable}" -IS "{__file__}" "{folder}" {name} "$@"\n')
        (folder / name).chmod(0o755)
    return folder


def are_real():
    """Whether the tests were started with `VOIPBENCH_EVS` naming a folder of tools. Ask before a test sets it."""
    return bool(os.environ.get("VOIPBENCH_EVS"))


def main(store, name, *arguments):
    *options, khz, source, target = arguments
    with Path(store, "commands").open("a") as log:
        print(name, *options, khz, file=log)
    data, khz, store = Path(source).read_bytes(), int(khz), Path(store)
    if "-VOIP" in options:
        with Path(options[options.index("-Tracefile") + 1]).open("w") as trace:
            Path(target).write_bytes(play(data, khz, store, trace))
        return
    assert {"-mime", "-no_delay_cmp"} <= set(options)
    Path(target).write_bytes(encode(data, options, khz, store) if name == "EVS_cod" else decode(data, khz, store))


if __name__ == "__main__":
    main(*sys.argv[1:])
