"""The optimal multipliers, which an env's reward has by default.

Those of a registered task are stored. Any other task has to be solved. This module is the one place in which the envs
call `solvers`, and it imports that package only then.
"""

import importlib.util
from pathlib import Path

import numpy as np

from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.tasks import Task, scoring_multipliers


def stored_multipliers(task: Task) -> Floats | None:
    """The optimal multipliers if they need no search, because the task is registered or has no limits."""
    if not task.scenario.constrained:
        return np.zeros(len(task.scenario.cost_offsets))
    stored = scoring_multipliers(task)
    return None if stored is None else np.array(stored)


def optimal_multipliers(task: Task, instead: str) -> Floats:
    """The multipliers that define a task's score. The first call for an unregistered task solves that task.

    Args:
        task: Any task.
        instead: The sentence that ends an error. It tells the user how to do without the optimal multipliers.

    Raises:
        ValueError: The optimal multipliers cannot be found.
    """
    stored = stored_multipliers(task)
    if stored is not None:
        return stored
    try:
        _require_our_solvers()
        from solvers.optimum.dispatch import find_multipliers

        return find_multipliers(task)
    except ValueError as error:
        raise ValueError(f"This scenario's optimal multipliers cannot be found. {error} {instead}") from error


def _require_our_solvers() -> None:
    """`solvers` is a common name, and importing a user's file of that name would run the file."""
    spec = importlib.util.find_spec("solvers")
    origin = spec and spec.origin
    if not origin or Path(origin).resolve().parents[1] != Path(__file__).resolve().parents[1]:
        raise ValueError(f"The package `solvers` is hidden by {origin}: rename that file.")
