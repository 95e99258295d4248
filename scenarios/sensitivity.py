"""Step 0 of TS 26.132 F.3: which packets of a sentence hurt most when they alone are lost."""

import numpy as np

from ..analysis.level import speech_activity
from ..analysis.quality.score import score_in_step
from ..analysis.signal import FloatArray
from ..rtp.codecs import Codec, to_pcm
from ..rtp.concealment import decode_all


def rank_frames(sentence: FloatArray, codec: Codec) -> list[int]:
    """A sentence window's active frames, in the order of the built-in score without each, the lowest first.

    Active frames are those that P.56 counts as active and that DTX sends as speech.
    """
    frames = codec.encode(to_pcm(sentence))
    activity = speech_activity(sentence, codec.sample_rate).reshape(len(frames), -1).mean(axis=1)
    payloads = [frame.payload for frame in frames]

    def score_without(lost: int) -> float:
        degraded = decode_all(codec, [*payloads[:lost], None, *payloads[lost + 1 :]])
        return score_in_step(sentence, degraded / np.float32(32768), codec.sample_rate, codec.lag_s)

    return sorted((i for i, frame in enumerate(frames) if frame.is_speech and activity[i] >= 0.5), key=score_without)
