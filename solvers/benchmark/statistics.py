"""Statistics over tasks and seeds.

They are those of Agarwal, Schwarzer, Castro, Courville and Bellemare, "Deep Reinforcement Learning at the Edge of the
Statistical Precipice" (NeurIPS 2021). An interval is over seeds, with the tasks held fixed. That paper's percentile
bootstrap is too narrow at five seeds. So the aggregate score has Student's interval on the bootstrap's standard error,
and a share or a probability has the interval of Clopper and Pearson.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from massive_mimo_env.inputs.arrays import Floats
from solvers.reports.statistics import FEWEST_FOR_INTERVAL, Estimate, bootstrap_interval, interquartile_mean

_RESAMPLES = 10_000


class Scores(NamedTuple):
    """One method's scores."""

    by_task: Mapping[str, Floats]
    """One for each run."""
    trained: bool = True
    """A method that is not trained has one run a task, which stands for every seed."""
    lowest: float = -np.inf
    """The least that a run counts as."""

    @property
    def fewest_runs(self) -> int:
        """The runs of the task that has the fewest."""
        return min(map(len, self.by_task.values()))

    @property
    def allows_interval(self) -> bool:
        """Whether its runs show how much seeds differ."""
        return not self.trained or self.fewest_runs >= FEWEST_FOR_INTERVAL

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


def _share_interval(share: float, trials: int) -> tuple[float, float]:
    """The 95% interval of Clopper and Pearson. Unlike a bootstrap's, it has a width where all trials agree."""
    successes = share * trials
    failures = trials - successes
    low = betaincinv(successes, failures + 1, 0.025) if share > 0 else 0.0
    high = betaincinv(successes + 1, failures, 0.975) if share < 1 else 1.0
    return float(low), float(high)


def aggregate(scores: Scores) -> Estimate:
    """The interquartile mean over tasks and seeds."""
    value = float(interquartile_mean(scores.pooled()))
    if not (scores.trained and scores.allows_interval):
        return Estimate(value, None)
    resampled = interquartile_mean(scores.resampled(np.random.default_rng(0)).pooled())
    return Estimate(value, bootstrap_interval(value, resampled, scores.fewest_runs, scores.lowest))


def improvement(scores: Scores, others: Scores) -> Estimate | None:
    """The probability that a run beats one of `others`, on a random task that both have. A tie counts a half."""
    tasks = [task for task in scores.by_task if task in others.by_task]
    if not tasks:
        return None
    signs = [np.sign(scores.by_task[task][:, None] - others.by_task[task]) for task in tasks]
    value = float(np.mean([(1 + each.mean()) / 2 for each in signs]))
    if not (scores.allows_interval and others.allows_interval and (scores.trained or others.trained)):
        return Estimate(value, None)
    # Comparing all pairs of n runs is at least as precise as comparing n disjoint pairs, which would be n trials.
    runs = min(each.fewest_runs for each in (scores, others) if each.trained)
    return Estimate(value, _share_interval(value, runs * len(tasks)))


def profile(scores: Scores, thresholds: Floats) -> Profile:
    """The performance profile."""
    shares = (scores.pooled() > thresholds[:, None]).mean(axis=1)
    if not (scores.trained and scores.allows_interval):
        return Profile(shares, None, None)
    trials = scores.fewest_runs * len(scores.by_task)
    low, high = np.transpose([_share_interval(share, trials) for share in shares])
    return Profile(shares, low, high)
