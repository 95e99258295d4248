"""Makes the shipped ranking: `python -m voipbench.harness.speech.make_ranking`."""

import json

from ....rtp import get_codec
from ....scenarios.sensitivity import rank_frames
from .rankings import SHIPPED, ranking_key
from .sentences import load_speech

if __name__ == "__main__":
    rows = [
        f'"{ranking_key(sentence, codec)}": {json.dumps(rank_frames(sentence.window(codec.sample_rate), codec))}'
        for codec in map(get_codec, ("g722", "pcmu", "amr", "amr-wb", "l16:512", "l16:768"))
        for sentence in load_speech().sentences
    ]
    SHIPPED.write_text("{\n" + ",\n".join(rows) + "\n}\n", encoding="utf-8")
