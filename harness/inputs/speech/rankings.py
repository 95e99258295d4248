"""Annex F's ranking of each sentence's packets: shipped for the default speech and codec, cached for others."""

import contextlib
import json
from pathlib import Path

from ....analysis.quality.score import VERSIONS
from ....rtp.codecs import Codec
from ....scenarios.sensitivity import rank_frames
from ...files import cache_folder, write_atomically
from .sentences import Sentence

SHIPPED = Path(__file__).with_name("rankings.json")


def ranking_key(sentence: Sentence, codec: Codec) -> str:
    """Names a ranking by all that it depends on: the sentence, the codec and the version of the quality score."""
    return f"{sentence.digest}-{codec.name}-{codec.bitrate}-score{VERSIONS[-1]}"


def ranking(sentence: Sentence, codec: Codec) -> list[int]:
    """The sentence's active frames, with the one whose loss hurts most first. A new ranking is made and cached."""
    key = ranking_key(sentence, codec)
    shipped = json.loads(SHIPPED.read_text(encoding="utf-8"))
    if key in shipped:
        return shipped[key]
    cached = cache_folder() / "rankings" / f"{key}.json"
    with contextlib.suppress(OSError, ValueError, TypeError):  # not cached yet, or damaged
        return [int(frame) for frame in json.loads(cached.read_text(encoding="utf-8"))]
    frames = rank_frames(sentence.window(codec.sample_rate), codec)
    with contextlib.suppress(OSError):  # without a cache, the next run only takes longer
        cached.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(cached, json.dumps(frames))
    return frames
