"""`Protocol`: the rules of a benchmark, as a value. Whatever changes a method's result needs a new version of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from massive_mimo_env import TASKS, Task
from massive_mimo_env.inputs import checks
from solvers.baselines.references import OPTIMA
from solvers.optimum.solution import RATE_TOLERANCE
from solvers.reports.records import Point, Run
from solvers.scoring.metrics import METRICS, Metric
from solvers.scoring.result import misses_of
from solvers.study.plan import Key
from solvers.study.settings import Methods, Study


@dataclass(frozen=True, eq=False)
class Protocol:
    """Which runs a method must make, what counts in them, and where the rows of our own methods are."""

    version: str
    """To be given with a published result."""
    suites: Mapping[str, tuple[str, ...]]
    """The tasks of each suite. Each is a column of the suite's ranking."""
    seeds: tuple[int, ...]
    """Each agent makes one run with each, on each task."""
    budget: int
    """The most env steps of one run."""
    metric: Metric
    """What a run is ranked by."""
    stored_rows: Path
    """A packed study, with the rows of our methods."""
    legend: str
    """How to read a ranking."""
    pictures: tuple[str, ...]
    """The keys of `files.PICTURES` that a ranking's folder gets."""
    lowest_counted: float = -np.inf
    """A run below this counts as this."""
    reset_budget: int | None = None
    """The most states that resets may show in one run."""
    places_by_track: bool = False
    """Whether a method competes only with those of its own track."""

    def study(
        self, suite: str, agents: Methods, references: Methods, seeds: int | Sequence[int], steps: int | None
    ) -> Study:
        """The study that runs some methods on a suite. `steps` is `None` for the protocol's own budget."""
        return Study(self.suites[suite], agents, seeds, steps, references, max_steps=steps or self.budget)

    def tasks_named(self, suite: str, names: str | Sequence[str] | None) -> tuple[str, ...]:
        """Some tasks of a suite, in the suite's order. A name is an id or a column's heading, and `None` means all."""
        tasks = self.suites[suite]
        if names is None:
            return tasks
        headings = list(map(short_name, tasks))
        listed = [names] if isinstance(names, str) else list(names)
        if not listed or not set(listed) <= {*tasks, *headings}:
            raise ValueError(f"tasks={checks.show(names)} is not valid: the suite {suite} has {', '.join(headings)}.")
        return tuple(task for task in tasks if task in listed or short_name(task) in listed)

    def column_of(self, name: str) -> str:
        """The task of a suite under which the runs on one of a study's tasks stand."""
        return name

    def task_named(self, name: str) -> Task:
        """What one of a study's tasks must be."""
        return TASKS[name]

    def is_yardstick(self, policy: str) -> bool:
        """Whether one of our references defines the scale, and so does not compete."""
        return policy in OPTIMA

    def seed_of(self, run: Run | Key) -> int | None:
        """Which of `seeds` a run stands for, or `None` if it stands for all."""
        return run.seed

    def counts(self, run: Run) -> bool:
        """Whether a run enters a ranking. Without a floor, no number can stand for a run that has no metric."""
        return run.result.value(self.metric.name) is not None or bool(np.isfinite(self.lowest_counted))

    def value(self, run: Run) -> float:
        """A run's metric. A run that has none counts as 0."""
        return run.result.value(self.metric.name) or 0.0

    def counted_value(self, run: Run) -> float:
        """What a run adds to the aggregate score."""
        return self.counted_at(run.result)

    def counted_at(self, point: Point) -> float:
        """`counted_value`, at one point of a learning curve."""
        return max(point.value(self.metric.name) or 0.0, self.lowest_counted)

    def worst_miss(self, run: Run) -> float:
        """The most by which a run misses any limit, as a share of that limit. It is 0 if all are met."""
        scenario = self.task_named(run.task).scenario
        worst = max(
            miss.share for miss in misses_of(run.rates, scenario.min_rates, run.delays_slots, scenario.max_delays)
        )
        return worst if worst > RATE_TOLERANCE else 0.0

    def departures(self, runs: Mapping[str, Sequence[Run]]) -> list[str]:
        """How a method's finished runs, by task, are outside the protocol. The list is empty if they are inside."""
        trained = [run for each in runs.values() for run in each if self.seed_of(run) is not None]
        if not trained:
            return []
        found = []
        if any(sorted(self.seed_of(run) or 0 for run in each) != list(self.seeds) for each in runs.values()):
            found.append(f"its seeds are not {self.seeds[0]} to {self.seeds[-1]}")
        if any(run.budget != self.budget for run in trained):
            found.append(f"its budget was not {self.budget:,} steps")
        if passed := [run.steps for run in trained if run.steps and run.steps > (run.budget or self.budget)]:
            found.append(f"it passed its budget, with {max(passed):,} steps")
        most_shown = max(run.reset_states or 0 for run in trained)
        if self.reset_budget and most_shown > self.reset_budget:
            found.append(f"its resets showed {most_shown:,} states, and the budget for those is {self.reset_budget:,}")
        if fields := dict.fromkeys(name for run in trained for name in run.changed_fields):
            found.append(f"it trained on an env with another {' and '.join(fields)}")
        if any(run.steps is None for run in trained):
            found.append("its steps were not counted, since it stepped no env from make_env")
        if any(run.given_multipliers and run.seed is not None for run in trained):
            found.append("it was given the multipliers")
        return found


_SMALL = ("MassiveMIMO-v0", "MassiveMIMO-ThreeCell-v0", "MassiveMIMO-Queue-v0")
_LARGE = ("MassiveMIMO-Roaming-v0", "MassiveMIMO-Urban-v0", "MassiveMIMO-Traffic-v0")
V1 = Protocol(
    version="v1",
    suites={"small": _SMALL, "large": _LARGE, "all": _SMALL + _LARGE},
    seeds=(0, 1, 2, 3, 4),
    budget=1_000_000,
    metric=METRICS["strict_score"],
    stored_rows=Path(__file__).parent / "rows",
    legend=(
        "The strict score is the interquartile mean over tasks and seeds [95% interval, from five "
        "seeds up], where a run below 0 counts as 0. The mean is over the same runs, and also shows a task on which a "
        "method fails. The worst miss is that of any limit in any run, as a share of the limit. A task's column is the "
        "interquartile mean over its seeds, as it is. The optimum is the yardstick, and has no place."
    ),
    pictures=("profiles", "curves", "multipliers"),
    lowest_counted=0.0,
    reset_budget=1_100_000,  # it allows a new episode after every step
)
"""The protocol that scores the policy which training returns."""

VERSION = V1.version
"""The version of protocol `V1`, to be given with a published result."""
BUDGET = V1.budget
"""The most env steps of one run under `V1`."""
SEEDS = V1.seeds
"""Each agent is trained once with each. Tuning uses others."""
SUITES = V1.suites
"""The tasks of each suite of `V1`. The small ones are scored exactly, and the large ones by sampling."""


def short_name(task: str) -> str:
    """A task's id without what all ids share."""
    return task.removeprefix("MassiveMIMO-").removesuffix("v0").rstrip("-") or "Default"
