"""Statistics over tasks and seeds.

They are those of Agarwal, Schwarzer, Castro, Courville and Bellemare, "Deep Reinforcement Learning at the Edge of the
Statistical Precipice" (NeurIPS 2021). An interval is a percentile bootstrap that draws the runs of each task from that
task's own. So it is over seeds, with the tasks held fixed.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from massive_mimo_env.inputs.arrays import Floats
from solvers.reports.statistics import FEWEST_FOR_INTERVAL, Estimate, interquartile_mean

_RESAMPLES = 10_000
_ENDS = (0.025, 0.975)


class Scores(NamedTuple):
    """One method's scores."""

    by_task: Mapping[str, Floats]
    """One for each run."""
    trained: bool = True
    """A method that is not trained has one run a task, which stands for every seed."""

    @property
    def allows_interval(self) -> bool:
        """Whether its runs show how much seeds differ."""
        return not self.trained or min(map(len, self.by_task.values())) >= FEWEST_FOR_INTERVAL

    def resampled(self, rng: np.random.Generator) -> "Scores":
        """With the shape (resamples, runs) for each task."""
        drawn = {task: rng.choice(np.sort(runs), (_RESAMPLES, len(runs))) for task, runs in self.by_task.items()}
        return self._replace(by_task=drawn)

    def pooled(self) -> Floats:
        """All scores along the last axis. Tasks with fewer runs repeat theirs, so that all tasks weigh the same."""
        runs = math.lcm(*(each.shape[-1] for each in self.by_task.values())) if self.trained else FEWEST_FOR_INTERVAL
        return np.concatenate([each.repeat(runs // each.shape[-1], axis=-1) for each in self.by_task.values()], axis=-1)


class Profile(NamedTuple):
    """The share of runs that score above each threshold, and the ends of its 95% interval, if it has one."""

    shares: Floats
    low: Floats | None
    high: Floats | None


def _interval(resampled: Floats) -> tuple[float, float]:
    low, high = np.quantile(resampled, _ENDS)
    return float(low), float(high)


def aggregate(scores: Scores) -> Estimate:
    """The interquartile mean over tasks and seeds."""
    value = float(interquartile_mean(scores.pooled()))
    if not (scores.trained and scores.allows_interval):
        return Estimate(value, None)
    return Estimate(value, _interval(interquartile_mean(scores.resampled(np.random.default_rng(0)).pooled())))


def improvement(scores: Scores, others: Scores) -> Estimate | None:
    """The probability that a run beats one of `others`, on a random task that both have. A tie counts a half."""
    tasks = [task for task in scores.by_task if task in others.by_task]
    if not tasks:
        return None

    def probability(first: Scores, second: Scores) -> Floats:
        pairs = [np.sign(first.by_task[task][..., None] - second.by_task[task][..., None, :]) for task in tasks]
        return np.mean([(1 + signs.mean(axis=(-2, -1))) / 2 for signs in pairs], axis=0)

    value = float(probability(scores, others))
    if not (scores.allows_interval and others.allows_interval and (scores.trained or others.trained)):
        return Estimate(value, None)
    rng = np.random.default_rng(0)
    return Estimate(value, _interval(probability(scores.resampled(rng), others.resampled(rng))))


def profile(scores: Scores, thresholds: Floats) -> Profile:
    """The performance profile."""
    shares = (scores.pooled() > thresholds[:, None]).mean(axis=1)
    if not (scores.trained and scores.allows_interval):
        return Profile(shares, None, None)
    resampled = scores.resampled(np.random.default_rng(0)).pooled()
    low, high = np.transpose([_interval((resampled > threshold).mean(axis=1)) for threshold in thresholds])
    return Profile(shares, low, high)
