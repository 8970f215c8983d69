"""The protocol. Whatever changes a method's result under it needs a new `VERSION`, and new stored rows."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from massive_mimo_env import TASKS
from massive_mimo_env.inputs import checks
from solvers.optimum.solution import RATE_TOLERANCE
from solvers.reports.records import Run

VERSION = "v1"
"""The protocol's version, to be given with a published result."""
BUDGET = 1_000_000
"""The most env steps of one run."""
RESET_BUDGET = 1_100_000
"""The most states that resets may show in one run. It allows a new episode after every step."""
SEEDS = (0, 1, 2, 3, 4)
"""Each agent is trained once with each. Tuning uses others."""
_SMALL = ("MassiveMIMO-v0", "MassiveMIMO-ThreeCell-v0", "MassiveMIMO-Queue-v0")
_LARGE = ("MassiveMIMO-Roaming-v0", "MassiveMIMO-Urban-v0", "MassiveMIMO-Traffic-v0")
SUITES: Mapping[str, tuple[str, ...]] = {"small": _SMALL, "large": _LARGE, "all": _SMALL + _LARGE}
"""The tasks of each suite. The small ones are scored exactly, and the large ones by sampling."""
STORED_ROWS = Path(__file__).parent / "rows"
"""A packed study, with the rows of our methods."""


def tasks_of(suite: str) -> tuple[str, ...]:
    """The ids of a suite. It raises `ValueError` for an unknown one."""
    return SUITES[checks.choice("suite", suite, SUITES)]


def short_name(task: str) -> str:
    """A task's id without what all ids share."""
    return task.removeprefix("MassiveMIMO-").removesuffix("v0").rstrip("-") or "Default"


def counted_score(run: Run) -> float:
    """A run's strict score. Below 0 counts as 0, and so does a run that has none."""
    return max(run.result.strict_score or 0.0, 0.0)


def worst_miss(run: Run) -> float:
    """The most by which a run's policy misses any limit, as a share of that limit. It is 0 if all are met."""
    scenario = TASKS[run.task].scenario
    limited = scenario.min_rates > 0
    shortfalls = 1 - np.array(run.rates)[limited] / scenario.min_rates[limited]
    excess_delays = np.array(run.delays_slots or ())[: len(scenario.max_delays)] / scenario.max_delays - 1
    worst = float(np.concatenate([shortfalls, excess_delays]).max(initial=0))
    return worst if worst > RATE_TOLERANCE else 0.0


def departures(runs: Mapping[str, Sequence[Run]]) -> list[str]:
    """How a method's finished runs, by task, are outside the protocol. It is empty if they are inside."""
    trained = [run for each in runs.values() for run in each if run.seed is not None]
    if not trained:
        return []
    found = []
    if any(sorted(run.seed or 0 for run in each) != list(SEEDS) for each in runs.values()):
        found.append(f"its seeds are not {SEEDS[0]} to {SEEDS[-1]}")
    if any(run.budget != BUDGET for run in trained):
        found.append(f"its budget was not {BUDGET:,} steps")
    if passed := [run.steps for run in trained if run.steps and run.steps > (run.budget or BUDGET)]:
        found.append(f"it passed its budget, with {max(passed):,} steps")
    if passed := [run.reset_states for run in trained if run.reset_states and run.reset_states > RESET_BUDGET]:
        found.append(f"its resets showed {max(passed):,} states, and the budget for those is {RESET_BUDGET:,}")
    if fields := dict.fromkeys(name for run in trained for name in run.changed_fields):
        found.append(f"it trained on an env with another {' and '.join(fields)}")
    if any(run.steps is None for run in trained):
        found.append("its steps were not counted, since it stepped no env from make_env")
    if any(run.given_multipliers for run in trained):
        found.append("it was given the multipliers")
    return found
