"""Times a matrix with two jobs beside one, and 1,000 cells beside 100. Targets: 1.7 times as fast, and flat memory."""

import tempfile

from commands import VOIPBENCH, timed


def matrix(cells: int, jobs: int, *options: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as out:
        sweep = "--sweep", f"seed=1:{cells}", "--jobs", str(jobs), "--out", out
        return timed([*VOIPBENCH, "run", "--calls", "1", "--codec", "pcmu", *sweep, *options])[:2]


def main() -> None:
    one_s, two_s = (matrix(24, jobs, "--sentences", "24", "--profile", "gaussian")[0] for jobs in (1, 2))
    print(f"24 cells: one job {one_s:.1f} s, two jobs {two_s:.1f} s: {one_s / two_s:.2f} times as fast")
    for cells in (100, 1000):
        seconds, megabytes = matrix(cells, 2, "--sentences", "1", "--profile", "reference")
        print(f"{cells} short cells: {seconds:.1f} s, {megabytes:.0f} MB")


if __name__ == "__main__":
    main()
