"""The skew of a program whose clock is 20 ppm slow, in real time, beside the error that the run states."""

import shlex
import sys
import tempfile
from pathlib import Path

from voipbench.harness import run

SLOW_PPM = 20
PLAYER = Path(__file__).parents[1] / "tests/support/fixed_player.py"

device = "exec:" + shlex.join([sys.executable, str(PLAYER), "{port}", "--slow-ppm", str(SLOW_PPM)])
for sentences in (6, 6, 6, 6, 6, 40):
    with tempfile.TemporaryDirectory() as folder:
        (result,) = run("skew", device=device, codec="l16", sentences=sentences, out=Path(folder, "run")).results
    figure = result.reason or f"{result.values['skew_ppm']:.1f} ± {result.values['skew_error_ppm']:.1f} ppm"
    print(f"{sentences} sentences: {SLOW_PPM} ppm reads {figure}", flush=True)
