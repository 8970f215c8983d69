"""The numbers behind the benchmark's pictures. Each picture has a CSV file with just these."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from massive_mimo_env import scoring_multipliers
from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.benchmark import statistics
from solvers.benchmark.entry import PARTIAL, Entry
from solvers.benchmark.ranking import Ranking
from solvers.live.network import BLOCK_SLOTS
from solvers.live.result import CURVES
from solvers.reports.records import Point, Run
from solvers.reports.statistics import interquartile_mean

THRESHOLDS = np.linspace(0, 1, 201)
"""The scores at which a performance profile is taken."""


class Curve(NamedTuple):
    """A method's counted score on one task against its steps: the interquartile mean, and the range of seeds."""

    entry: Entry
    task: str
    steps: Floats
    middle: Floats
    low: Floats
    high: Floats


class Trace(NamedTuple):
    """The multipliers of one run."""

    entry: Entry
    run: Run
    steps: Sequence[int]
    learned: Floats
    """Shape (steps, costs)."""
    optimal: Floats


class LiveCurves(NamedTuple):
    """A method's curves on one family of networks."""

    entry: Entry
    family: str
    slots: Ints
    means: dict[str, Floats]
    """Each curve of a `LiveResult`, as the mean over the family's networks."""


def live_curves(ranking: Ranking) -> Iterator[LiveCurves]:
    """For each method and family."""
    for entry in ranking.entries:
        for family, runs in entry.runs.items():
            means = {name: np.mean([run.live_curves[name] for run in runs], axis=0) for name in CURVES}
            slots = BLOCK_SLOTS * np.arange(1, len(means["regret"]) + 1)
            yield LiveCurves(entry, family, np.minimum(slots, runs[0].result.steps), means)


def drawn(ranking: Ranking) -> list[Entry]:
    """The methods that pictures show: those of the study, and the stored agents."""
    return [entry for entry in ranking.entries if not entry.stored or entry.trained]


def profiles(ranking: Ranking) -> Iterator[tuple[Entry, statistics.Profile]]:
    """For the methods that have every task."""
    for entry in drawn(ranking):
        if entry.group != PARTIAL:
            yield entry, statistics.profile(entry.scores, THRESHOLDS)


def curves(ranking: Ranking) -> Iterator[Curve]:
    """Each ends with the run's result. Seeds are read at the steps of the first.

    The stored agents are left out where every agent of the study had another budget.
    """
    agents = [entry for entry in drawn(ranking) if entry.trained]
    own_agents = [entry for entry in agents if not entry.stored]
    for entry in agents:
        if own_agents and not any(map(entry.has_budget_of, own_agents)):
            continue
        for task, runs in entry.runs.items():
            points = [_one_per_step(run.curve) for run in runs]
            steps = np.array([point.steps for point in points[0]])
            scores = [
                np.interp(steps, [point.steps for point in each], list(map(ranking.protocol.counted_at, each)))
                for each in points
            ]
            by_step = np.transpose(scores)
            yield Curve(entry, task, steps, interquartile_mean(by_step), by_step.min(axis=1), by_step.max(axis=1))


def traces(ranking: Ranking) -> Iterator[Trace]:
    """For the study's own runs that showed multipliers."""
    for entry in ranking.run_here:
        for run in entry.all_runs:
            if points := _one_per_step([point for point in run.curve if point.multipliers is not None]):
                learned = np.array([point.multipliers for point in points])
                optimal = np.array(scoring_multipliers(ranking.protocol.task_named(run.task)))
                yield Trace(entry, run, [point.steps for point in points], learned, optimal)


def _one_per_step(points: Sequence[Point]) -> list[Point]:
    """A sampled run has two points at its end. The later one has more slots."""
    return sorted({point.steps: point for point in points}.values(), key=lambda point: point.steps)
