"""`Entry`: one method's row in a ranking."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from solvers.benchmark import statistics
from solvers.benchmark.protocol import V1, Protocol, short_name
from solvers.benchmark.statistics import Scores
from solvers.reports.records import Run
from solvers.reports.statistics import Estimate, interquartile_mean
from solvers.study.report import Report

RANKED = "Ranked"
GIVEN = "Given the multipliers"
PARTIAL = "On only some of the tasks or seeds"
_UNCOUNTED_TRAINING = "it is a policy of your own, so any training behind it was not counted"


@dataclass(frozen=True, eq=False)
class Entry:
    """One method on one suite."""

    policy: str
    runs: Mapping[str, Sequence[Run]]
    """The method's finished runs, for each task that has any."""
    track: str
    stored: bool
    """Whether its rows came with the package."""
    covers_suite: bool
    """Whether it has every run that its ranking asks for."""
    is_users_policy: bool = False
    """Whether it is a user's own policy, which was given with the references and may have been trained."""
    protocol: Protocol = V1

    @property
    def all_runs(self) -> list[Run]:
        """The runs of all tasks."""
        return [run for each in self.runs.values() for run in each]

    @property
    def trained(self) -> bool:
        """Whether it has a run for each seed, as an agent has."""
        return self.protocol.seed_of(self.all_runs[0]) is not None

    @property
    def given_multipliers(self) -> bool:
        """Whether any run was given them."""
        return any(run.given_multipliers for run in self.all_runs)

    @property
    def pretrained(self) -> bool:
        """Whether the method states that it was trained on other networks before its live runs."""
        return any(run.pretrained for run in self.all_runs)

    @property
    def group(self) -> str:
        """The heading under which it stands. Only `RANKED` methods get a place."""
        if not self.covers_suite:
            return PARTIAL
        stands_with_the_ranked = self.is_yardstick and self.protocol.places_by_track
        return GIVEN if self.given_multipliers and not stands_with_the_ranked else RANKED

    @cached_property
    def departures(self) -> list[str]:
        """How it is outside the protocol."""
        return (
            [_UNCOUNTED_TRAINING] if self.is_users_policy and not self.trained else self.protocol.departures(self.runs)
        )

    @property
    def is_yardstick(self) -> bool:
        """Whether it is the optimum, which defines the score and does not compete."""
        first_run = self.all_runs[0]
        return first_run.seed is None and not self.is_users_policy and self.protocol.is_yardstick(first_run.policy)

    @property
    def steps(self) -> int | None:
        """The most env steps that any of its runs took, or `None` if they were not counted."""
        steps = [run.steps for run in self.all_runs]
        return None if _UNCOUNTED_TRAINING in self.departures or None in steps else max(each or 0 for each in steps)

    @property
    def start_multipliers(self) -> Sequence[float] | None:
        """The first start of the multipliers that any of its runs chose, other than zero."""
        return next((run.start_multipliers for run in self.all_runs if run.start_multipliers), None)

    @property
    def worst_miss(self) -> float:
        """The most by which any of its runs misses a limit, as a share of that limit."""
        return max(map(self.protocol.worst_miss, self.all_runs))

    @property
    def mean_score(self) -> float:
        """The plain mean of the scores whose interquartile mean is `aggregate`."""
        return float(self.scores.pooled().mean())

    def has_budget_of(self, other: "Entry") -> bool:
        """Whether it is fair to compare the two. A policy that needs no training suits any budget."""
        budgets = {run.budget for entry in (self, other) if entry.trained for run in entry.all_runs}
        return len(budgets) <= 1

    @cached_property
    def scores(self) -> Scores:
        """As the protocol counts them."""
        by_task = {
            task: np.array([self.protocol.counted_value(run) for run in each]) for task, each in self.runs.items()
        }
        return Scores(by_task, self.trained, self.protocol.lowest_counted)

    @cached_property
    def aggregate(self) -> Estimate:
        """The aggregate score: the interquartile mean of the runs on all tasks that the method has."""
        return statistics.aggregate(self.scores)

    def on_task(self, task: str) -> float | None:
        """The interquartile mean of its runs on one task, which may be negative."""
        if task not in self.runs:
            return None
        return float(interquartile_mean(list(map(self.protocol.value, self.runs[task]))))

    def cells(self, tasks: Sequence[str]) -> list[str]:
        """`on_task`, for a table."""
        return ["-" if score is None else f"{score:z.3f}" for score in map(self.on_task, tasks)]

    def notes(self) -> Iterator[str]:
        """What the method's runs assume or lack. A note that holds on only some of its tasks names those."""
        metric = self.protocol.metric
        tasks_by_note: dict[str, dict[str, None]] = defaultdict(dict)
        for task, runs in self.runs.items():
            for run in runs:
                has_value = run.result.value(metric.name) is not None
                lacks = [] if has_value else [f"A run without a {metric.label.lower()} counts as 0."]
                for note in [*run.assumptions, *lacks]:
                    tasks_by_note[note][short_name(task)] = None
        for note, tasks in tasks_by_note.items():
            yield note if len(tasks) == len(self.runs) > 1 else f"On {' and '.join(tasks)}: {note}"


def entries_of(
    report: Report, tasks: Sequence[str], seeds: Sequence[int], stored: bool, protocol: Protocol = V1
) -> list[Entry]:
    """The methods that have finished any run on these tasks of a suite, with only their runs at these seeds."""
    runs: dict[str, dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for task in tasks:
        for name in (name for name in report.summaries if protocol.column_of(name) == task):
            for run in (run for summary in report.summaries[name] for run in summary.runs):
                if protocol.seed_of(run) in (None, *seeds) and protocol.counts(run):
                    runs[run.policy][task].append(run)
    if stored:  # to be cut to a part of the seeds is no departure of theirs
        protocol = replace(protocol, seeds=tuple(seeds))
    entries = []
    for policy, by_task in runs.items():
        first_run = next(iter(by_task.values()))[0]
        is_users_policy = first_run.seed is None and report.is_own(policy)
        runs_per_task = 1 if protocol.seed_of(first_run) is None else len(seeds)
        covers_suite = sum(map(len, by_task.values())) == runs_per_task * len(tasks)
        entries.append(
            Entry(policy, dict(by_task), report.track(first_run), stored, covers_suite, is_users_policy, protocol)
        )
    return entries
