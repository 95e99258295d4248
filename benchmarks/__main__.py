"""`python benchmarks [NAME]...` runs each benchmark in turn. All take about an hour, and need a quiet host."""

import subprocess
import sys
from pathlib import Path

NAMES = [
    *("run_speed", "packet_timing", "stage_timing", "capture_speed", "matrix_speed", "annex_b_speed", "quality_speed"),
    *("buffer_speed", "accuracy", "neteq_truth", "jitter_loss_truth", "program_skew", "false_alarms", "server_load"),
    *("replay_shift", "sender_or_network"),
]

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"There is no benchmark {min(unknown)}. Choose from {', '.join(NAMES)}.")
failed = []
for name in sys.argv[1:] or NAMES:
    print(f"\n{name}", flush=True)
    failed += [name] * bool(subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")]).returncode)
sys.exit(f"These did not run to their end: {', '.join(failed)}." if failed else 0)
