"""Fuzzes one parser with atheris: `python tests/fuzz.py sip -max_total_time=60`. libFuzzer takes the options."""

import sys
import tempfile
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).with_name("support")))
with atheris.instrument_imports(include=["voipbench"]):
    from parsers import SEEDS

parser = {each.__name__: each for each in SEEDS}[sys.argv[1]]
with tempfile.TemporaryDirectory() as corpus:
    for number, seed in enumerate(SEEDS[parser]):
        Path(corpus, str(number)).write_bytes(seed)
    atheris.Setup([sys.argv[0], "-timeout=10", "-max_len=4096", *sys.argv[2:], corpus], parser)
    atheris.Fuzz()
