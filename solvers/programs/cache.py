"""Solved optima in the user's cache folder, keyed by scenario and model version.

MASSIVE_MIMO_CACHE_DIR moves the folder, and MASSIVE_MIMO_NO_CACHE=1 switches the cache off.
The cache only saves time, so none of its failures is an error.
"""

import hashlib
import json
import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from platformdirs import user_cache_path

from massive_mimo_env import Scenario
from massive_mimo_env.simulation.model import MODEL_VERSION
from solvers.basics.size import require_listable
from solvers.policies import table
from solvers.programs.solution import Solution, certified, why_not_certified


def folder() -> Path:
    return Path(os.environ.get("MASSIVE_MIMO_CACHE_DIR") or user_cache_path("massive-mimo-env"))


def entry(scenario: Scenario, *more: object) -> Path | None:
    """The file for a scenario, and for whatever `more` its content depends on."""
    if os.environ.get("MASSIVE_MIMO_NO_CACHE", "0") not in ("", "0"):
        return None
    key = json.dumps([MODEL_VERSION, scenario.to_dict(), *more], sort_keys=True)
    return folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.npz"


def solved(scenario: Scenario, solve: Callable[[Scenario], Solution], use_cache: bool) -> Solution:
    """The stored optimum, or else that of `solve`, which is stored if it is certified."""
    require_listable(scenario)
    solution = read(scenario) if use_cache else None
    if solution is None:
        solution = solve(scenario)
        if not solution.converged:
            warnings.warn(why_not_certified(solution), stacklevel=4)
        elif use_cache:
            write(solution)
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
            return certified(policy, extra["figures"], extra["multipliers"], bound, int(iterations), notes)
    return None


def write(solution: Solution) -> None:
    path = entry(solution.policy.scenario)
    if path is not None:
        summary = np.array([solution.upper_bound, solution.iterations])
        with suppress(OSError):
            table.write_archive(
                path,
                solution.policy,
                summary=summary,
                figures=solution.figures,
                multipliers=solution.multipliers,
                notes=np.array(solution.notes, dtype=str),
            )
