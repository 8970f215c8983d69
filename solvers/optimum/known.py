"""What is known of a task's optimum without a search: for the registered tasks, and for the live suite's networks."""

import json
from functools import cache
from pathlib import Path
from typing import Any

from massive_mimo_env import Scenario, Task, scoring_multipliers

STORED_FOLDER = Path(__file__).parent / "live_networks"
OPTIMAL_COSTS = {
    "MassiveMIMO-Roaming-v0": ([0.00842, -0.00109], [0.00205, 0.00082]),
    "MassiveMIMO-Urban-v0": ([-0.00281], [0.00067]),
}
"""The mean costs of each slot's best action at an id's multipliers, and half their 95% intervals. There is a value for
each class of interchangeable users. They are not quite zero, since the minimum rates were sampled and rounded."""
_made_with: dict[Task, tuple[float, ...]] = {}


@cache
def stored_networks() -> dict[str, dict[str, Any]]:
    """The test networks of the live suite, by name.

    Each has its scenario's `fields`, its `channel`, its `multipliers`, and the `span` and the `ceiling` of its scores.
    With queues in a large network, it also has its `bracket`.
    """
    return json.loads((STORED_FOLDER / "networks.json").read_text(encoding="utf-8"))


@cache
def stored_task(name: str) -> Task:
    """The task of a test network."""
    entry = stored_networks()[name]
    return Task(Scenario(**entry["fields"]), entry["channel"])


def stored_name(task: Task) -> str | None:
    """The name of the test network that a task equals, if there is one."""
    return next((name for name in stored_networks() if stored_task(name) == task), None)


def remember_multipliers(task: Task, multipliers: tuple[float, ...]) -> None:
    """For a task whose limits were set to the rates that these multipliers give, so that they are its optimal ones."""
    _made_with[task] = multipliers


def known_multipliers(task: Task) -> tuple[float, ...] | None:
    """The multipliers of a task's score, if they need no search."""
    if known := scoring_multipliers(task) or _made_with.get(task):
        return known
    name = stored_name(task)
    return None if name is None else tuple(stored_networks()[name]["multipliers"])
