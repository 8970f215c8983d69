"""This source beside release 1.3.0. Each has a process of its own, and the two take turns."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from comparing import Row, unpacked_release, versus
from release_work import WORK

RELEASE_1_3_0 = "6012ad1"  # its commit
_HERE = Path(__file__).resolve().parent
_FEWEST_ROUNDS = 5
_SECONDS_PER_ROW = 4


@contextmanager
def _timer_of(source: Path) -> Iterator[Callable[[str], float]]:
    """A function that times some work in a process which imports the packages from `source`."""
    with tempfile.TemporaryDirectory() as cache:
        variables = {"PYTHONPATH": str(source), "MASSIVE_MIMO_NO_CACHE": "0", "MASSIVE_MIMO_CACHE_DIR": cache}
        variables["OPENBLAS_NUM_THREADS"] = "1"  # idle threads spin for a while, and would slow the other's turn
        command = [sys.executable, str(_HERE / "release_work.py")]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=os.environ | variables) as process:
            questions, answers = process.stdin, process.stdout
            assert questions is not None and answers is not None
            if not Path(answers.readline().strip()).is_relative_to(source):
                raise SystemExit(f"The process for {source} has imported another source.")

            def seconds_of(work: str) -> float:
                print(work, file=questions, flush=True)
                return float(answers.readline())

            yield seconds_of


def beside_release() -> Iterator[Row]:
    with unpacked_release(RELEASE_1_3_0) as release, _timer_of(_HERE.parent) as ours, _timer_of(release) as theirs:
        for work in WORK:
            ours(work), theirs(work)  # they compile, and fill the caches
            rounds: list[tuple[float, float]] = []
            while len(rounds) < _FEWEST_ROUNDS or sum(map(sum, rounds)) < _SECONDS_PER_ROW:
                rounds.append((ours(work), theirs(work)))
            our_seconds, their_seconds = map(statistics.median, zip(*rounds, strict=True))
            yield versus(work, our_seconds, "release 1.3.0", their_seconds)
