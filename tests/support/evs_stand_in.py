"""Takes the place of `EVS_cod` and `EVS_dec`, which may not be passed on. It has their command line, files, frame
sizes and 12 ms of delay, and no speech coding: a frame holds a key to its samples, which lie in a folder."""

import array
import hashlib
import sys
from pathlib import Path

PRIMARY = (2800, 7200, 8000, 9600, 13200, 16400, 24400, 32000, 48000, 64000, 96000, 128000)
IO = (6600, 8850, 12650, 14250, 15850, 18250, 19850, 23050, 23850)
HEAD = b"#!EVS_MC1.0\n\0\0\0\1"


def size_of(kind):
    rates = IO if kind & 0x20 else PRIMARY
    return (rates[kind & 15] // 50 + 7) // 8 if kind & 15 < len(rates) else 0


def encode(data, rate, khz, store):
    step = 40 * khz
    rates = array.array("i", Path(rate).read_bytes()) if Path(rate).exists() else [int(rate)] * (len(data) // step)
    data, frames = bytes(24 * khz) + data, [HEAD]
    for index, bitrate in enumerate(rates):
        block = data[index * step : (index + 1) * step]
        kind = 0x30 | IO.index(bitrate) if bitrate in IO else PRIMARY.index(7200 if bitrate == 5900 else bitrate)
        key = hashlib.sha256(block).digest()[:8]
        (store / key.hex()).write_bytes(block)
        frames.append(bytes([kind]) + key.ljust(size_of(kind), b"\0"))
    return b"".join(frames)


def decode(data, khz, store):
    assert data.startswith(HEAD)
    position, blocks = len(HEAD), []
    while position < len(data):
        size = size_of(data[position])
        blocks.append((store / data[position + 1 : position + 9].hex()).read_bytes() if size else bytes(40 * khz))
        position += 1 + size
    return b"".join(blocks)


def install(folder):
    folder.mkdir()
    for name in ("EVS_cod", "EVS_dec"):
        (folder / name).write_text(f'#!/bin/sh\nexec "{sys.executable}" "{__file__}" "{folder}" {name} "$@"\n')
        (folder / name).chmod(0o755)
    return folder


if __name__ == "__main__":
    store, name, *options, khz, source, target = sys.argv[1:]
    assert {"-mime", "-no_delay_cmp"} <= set(options)
    with Path(store, "commands").open("a") as log:
        print(name, *options, khz, file=log)
    data = Path(source).read_bytes()
    coding = (data, options[-1]) if name == "EVS_cod" else (data,)
    Path(target).write_bytes((encode if name == "EVS_cod" else decode)(*coding, int(khz), Path(store)))
