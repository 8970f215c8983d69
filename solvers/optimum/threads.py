"""Sharing compiled work among the cores. `NUMBA_NUM_THREADS` limits how many are used."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numba

from solvers.progress import track

_Piece = TypeVar("_Piece")
_Result = TypeVar("_Result")


def local_cores() -> int:
    """How many cores this process may use, within its affinity and any quota of its container."""
    from joblib import cpu_count

    return cpu_count()


@cache
def kernel_threads() -> int:
    """How many threads share compiled work."""
    threads = numba.config.NUMBA_NUM_THREADS
    return threads if "NUMBA_NUM_THREADS" in os.environ else min(threads, local_cores())


def map_in_threads(work: Callable[[_Piece], _Result], pieces: Sequence[_Piece], title: str) -> list[_Result]:
    """The result of `work` for each piece, in order, with a progress bar under `title`. `work` must release the GIL."""
    if len(pieces) == 1:
        return [work(pieces[0])]
    results = []
    pool = ThreadPoolExecutor(kernel_threads())
    try:
        with track(title, len(pieces)) as bar:
            for result in pool.map(work, pieces):
                results.append(result)
                bar.update(1)
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C does not wait for all pieces
    return results
