"""Timing rivals fairly, and measuring peak memory."""

import multiprocessing
import re
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

_Result = TypeVar("_Result")


def timed(work: Callable[[], _Result]) -> tuple[float, _Result]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def race(rounds: int, *rivals: Callable[[], Any]) -> list[float]:
    """Each rival's median seconds. They take turns after a warm-up, so that all meet the same noise."""
    seconds = [[timed(rival)[0] for rival in rivals] for _ in range(rounds + 1)]
    return [statistics.median(column) for column in zip(*seconds[1:], strict=True)]


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    if sys.platform == "linux":  # getrusage would count the parent's peak too
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _with_peak(function: Callable[..., _Result], arguments: tuple[Any, ...]) -> tuple[_Result, float]:
    return function(*arguments), peak_megabytes()


def alone(function: Callable[..., _Result], *arguments: object) -> tuple[_Result, float]:
    """A function's result in a new process, and that process's peak in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def duration(seconds: float) -> str:
    unit, size = next(
        (unit, size) for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 0)) if seconds >= size
    )
    value = seconds / (size or 1e-9)
    return f"{value:,.0f} {unit}" if value >= 100 else f"{value:#.3g} {unit}"
