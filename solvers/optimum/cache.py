"""Solved optima in the user's cache folder, keyed by scenario and model version.

MASSIVE_MIMO_CACHE_DIR moves the folder, and MASSIVE_MIMO_NO_CACHE=1 switches the cache off.
The cache only saves time, so none of its failures is an error.
"""

import hashlib
import json
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from platformdirs import user_cache_path

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.files import atomic_write
from massive_mimo_env.scenario import MODEL_FIELDS
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.simulation.model import MODEL_VERSION
from massive_mimo_env.tasks import has_built_in_parts
from solvers.optimum.solution import Solution, certified, why_not_certified
from solvers.policies import table
from solvers.policies.archives import DAMAGE, read_arrays
from solvers.policies.table_size import require_listable

_METRICS_LAYOUT = 2  # that of `Metrics.to_array`, which all entries hold


def folder() -> Path:
    """Where the entries are."""
    return Path(os.environ.get("MASSIVE_MIMO_CACHE_DIR") or user_cache_path("massive-mimo-env"))


def entry(scenario: Scenario, *more: object) -> Path | None:
    """The file for a scenario, and for whatever `more` its content depends on. Users' own parts have none."""
    if os.environ.get("MASSIVE_MIMO_NO_CACHE", "0") not in ("", "0") or not has_built_in_parts(scenario):
        return None
    fields = {name: getattr(scenario, name) for name in MODEL_FIELDS}
    key = json.dumps([MODEL_VERSION, _METRICS_LAYOUT, fields, *more], sort_keys=True)
    return folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.npz"


def task_entry(task: Task, *more: object) -> Path | None:
    """As `entry`, for what depends on the channel too."""
    return entry(task.scenario, task.solved_channel, *more) if task.solved_task.is_built_in else None


def read_entry(path: Path | None) -> dict[str, np.ndarray] | None:
    """The arrays that `write_entry` stored, unless the file is missing, damaged or another entry's."""
    if path is not None:
        with suppress(*DAMAGE), path.open("rb") as file:
            arrays = read_arrays(file)
            if arrays.pop("contents").tolist() == [path.name, *sorted(arrays)]:
                return arrays
    return None


def write_entry(path: Path | None, arrays: Mapping[str, ArrayLike]) -> None:
    """Store arrays with a list of their names and the file's, if there is a path and room."""
    if path is not None:
        everything: dict[str, Any] = {"contents": [path.name, *sorted(arrays)], **arrays}
        with suppress(OSError), atomic_write(path) as file:
            np.savez(file, **everything)


@contextmanager
def one_process_at_a_time(path: Path | None) -> Iterator[None]:
    """Make other processes wait for an entry that this one is computing, if the file system has locks."""
    from filelock import FileLock

    with ExitStack() as held:
        if path is not None:
            with suppress(OSError, NotImplementedError):
                held.enter_context(FileLock(path.with_suffix(".lock")))
        yield


def solved(scenario: Scenario, solve: Callable[[Scenario], Solution], use_cache: bool) -> Solution:
    """The stored optimum, or else that of `solve`, which is stored if it is certified."""
    require_listable(scenario)
    solution = read(scenario) if use_cache else None
    if solution is None:
        solution = solve(scenario)
        if not solution.converged:
            warnings.warn(why_not_certified(solution), stacklevel=6)
        elif use_cache:
            write(solution)
    solution.policy.task = Task(scenario)  # the scenario that it was found for is equal, but may have other units
    solution.policy.scenario = scenario
    return solution


def read(scenario: Scenario) -> Solution | None:
    """The stored optimum, unless it is missing or damaged. The archive's checksums reveal damage."""
    path = entry(scenario)
    if path is None:
        return None
    with suppress(OSError, ValueError, KeyError):  # entries up to release 1.1.0, which may be wrong, lack `notes`
        policy, extra = table.read_archive(path)
        if policy.scenario == scenario:
            bound, iterations = extra["summary"].tolist()
            notes = tuple(extra["notes"].tolist())
            metrics = Metrics.from_array(extra["figures"], scenario.users)
            return certified(policy, metrics, extra["multipliers"], bound, int(iterations), notes)
    return None


def write(solution: Solution) -> None:
    """Keep an optimum, if there is room."""
    path = entry(solution.policy.scenario)
    if path is not None:
        summary = np.array([solution.upper_bound, solution.iterations])
        with suppress(OSError):
            table.write_archive(
                path,
                solution.policy,
                summary=summary,
                figures=solution.metrics.to_array(),
                multipliers=solution.multipliers,
                notes=np.array(solution.notes, dtype=str),
            )
