"""Makes the shipped ranking of the built-in sentences: `python scripts/make_ranking.py`.

It writes into the voipbench that it imports, so install the checkout with `pip install -e .`.
"""

import json

from voipbench.harness.inputs.speech.rankings import SHIPPED, ranking_key
from voipbench.harness.inputs.speech.sentences import load_speech
from voipbench.rtp import get_codec
from voipbench.scenarios.sensitivity import rank_frames

CODECS = ("g722", "pcmu", "amr", "amr-wb", "l16:512", "l16:768")


def main() -> None:
    rows = [
        f'"{ranking_key(sentence, codec)}": {json.dumps(rank_frames(sentence.window(codec.sample_rate), codec))}'
        for codec in map(get_codec, CODECS)
        for sentence in load_speech().sentences
    ]
    SHIPPED.write_text("{\n" + ",\n".join(rows) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
