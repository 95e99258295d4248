"""Synthesises the built-in sentences. Needs `pip install piper-tts huggingface_hub`.

Piper's output differs from run to run, and stored results compare only on the same speech. So the files
in harness/inputs/speech are the product; run this again only to make a new set, then run `make_ranking.py`.
"""

from pathlib import Path

import numpy as np
import soundfile
from huggingface_hub import hf_hub_download
from piper import PiperVoice

FOLDER = Path(__file__).parents[1] / "harness/inputs/speech"

LJSPEECH = "en/en_US/ljspeech/medium/en_US-ljspeech-medium"
JOHN = "en/en_US/john/medium/en_US-john-medium"
CORI = "en/en_GB/cori/high/en_GB-cori-high"

# Pairs share a talker, and the talkers are half female and half male, as in TS 26.132 8.10.4.2.
SENTENCES = [
    (LJSPEECH, "The ferry left the harbour just before dawn."),
    (LJSPEECH, "She keeps fresh ginger in a blue glass jar."),
    (JOHN, "Thick fog rolled over the northern bridge at noon."),
    (JOHN, "Please weigh each parcel and write down the price."),
    (CORI, "A young fox was asleep under the garden shed."),
    (CORI, "We should measure both windows on Thursday."),
    (JOHN, "His old bicycle needs a chain and some oil."),
    (JOHN, "Five children watched the kite vanish in the clouds."),
]


def load_voice(name: str) -> PiperVoice:
    model, config = (hf_hub_download("rhasspy/piper-voices", name + end) for end in (".onnx", ".onnx.json"))
    return PiperVoice.load(model, config)


def main() -> None:
    voices = {name: load_voice(name) for name in (LJSPEECH, JOHN, CORI)}
    for number, (name, text) in enumerate(SENTENCES, 1):
        chunks = list(voices[name].synthesize(text))
        samples = np.concatenate([chunk.audio_float_array for chunk in chunks])
        path = FOLDER / f"synthetic_{number}.flac"
        soundfile.write(path, 0.5 * samples / np.abs(samples).max(), chunks[0].sample_rate, "PCM_16")
        print(f"{path.name}: {len(samples) / chunks[0].sample_rate:.2f} s")


if __name__ == "__main__":
    main()
