"""Summaries over seeds: the interquartile mean, and its bootstrap interval or its range."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.objectives import OBJECTIVES, Objective
from solvers.reports.records import OPTIONAL_METRICS, Run, Shown
from solvers.scoring.verdict import VERDICTS

FEWEST_FOR_INTERVAL = 5
"""With 2 seeds a bootstrap's "95%" interval holds the true value half the time, and with 3 three times in four."""
_RESAMPLES = 10_000
_RESAMPLES_AT_ONCE = 500


def interquartile_mean(values: ArrayLike) -> Floats:
    """The mean along the last axis, without the lowest and the highest quarter, rounded down."""
    ordered = np.sort(values, axis=-1)
    cut = ordered.shape[-1] // 4
    return ordered[..., cut : ordered.shape[-1] - cut].mean(axis=-1)


@dataclass(frozen=True)
class Estimate:
    """An interquartile mean and its 95% percentile-bootstrap interval. A few values have their range, and one none."""

    value: float
    """The interquartile mean."""
    interval: tuple[float, float] | None
    """The interval of that mean, or the range of the values."""
    is_range: bool = False
    """Whether `interval` is the range."""

    @classmethod
    def of(cls, values: Sequence[float]) -> "Estimate":
        """The estimate from one value per seed."""
        value = float(interquartile_mean(values))
        if len(values) == 1:
            return cls(value, None)
        if len(values) < FEWEST_FOR_INTERVAL:
            return cls(value, (float(min(values)), float(max(values))), is_range=True)
        rng = np.random.default_rng(0)
        size = (_RESAMPLES_AT_ONCE, len(values))
        means = [interquartile_mean(rng.choice(np.sort(values), size)) for _ in range(_RESAMPLES // size[0])]
        low, high = np.quantile(means, [0.025, 0.975], method="linear" if np.isfinite(values).all() else "nearest")
        return cls(value, (float(low), float(high)))

    def scaled(self, factor: float) -> "Estimate":
        """In another unit.

        Args:
            factor: A positive one.
        """
        interval = self.interval and (factor * self.interval[0], factor * self.interval[1])
        return Estimate(factor * self.value, interval, self.is_range)


@dataclass(frozen=True)
class Summary:
    """One policy on one task, over its finished runs."""

    runs: Sequence[Run]
    """One per seed."""
    score: Estimate | None
    """`None` unless every run has one."""
    energy_efficiency: Estimate
    """In bit/s/Hz per mW."""
    worst_shortfall: Estimate
    """In bit/s/Hz."""
    largest_shortfall: float
    """The shortfall of the worst run, which an interquartile mean would hide."""
    feasible_runs: int
    """How many meet every limit."""
    further: Mapping[str, Estimate] = field(default_factory=dict)
    """An estimate for each of the `OPTIONAL_METRICS` that the task has."""
    objective_value: Estimate = None  # type: ignore[assignment]
    """The mean of the task's objective."""
    strict_score: Estimate | None = None
    """`None` unless every run has one."""

    @classmethod
    def of(cls, runs: Sequence[Run]) -> "Summary":
        """The summary of a policy's runs on one task."""
        scores = [run.result.score for run in runs if run.result.score is not None]
        strict_scores = [run.result.strict_score for run in runs if run.result.strict_score is not None]
        shortfalls = [run.result.worst_shortfall for run in runs]
        further = {name: [getattr(run.result, name) for run in runs] for name in OPTIONAL_METRICS}
        return cls(
            runs=runs,
            score=Estimate.of(scores) if len(scores) == len(runs) else None,
            strict_score=Estimate.of(strict_scores) if len(strict_scores) == len(runs) else None,
            energy_efficiency=Estimate.of([run.result.energy_efficiency for run in runs]),
            objective_value=Estimate.of([run.result.objective_value for run in runs]),
            worst_shortfall=Estimate.of(shortfalls),
            largest_shortfall=max(shortfalls),
            feasible_runs=sum(run.feasible for run in runs),
            further={name: Estimate.of(values) for name, values in further.items() if None not in values},
        )

    @property
    def sampling_error(self) -> float | None:
        """Half the widest of its runs' 95% intervals of the score, if those were sampled."""
        return _widest([run.score_interval for run in self.runs])

    @property
    def strict_sampling_error(self) -> float | None:
        """The same for the strict score."""
        return _widest([run.strict_score_interval for run in self.runs])

    @property
    def verdict(self) -> str:
        """The verdict of its runs or, if they differ, how many have each."""
        counts = Counter(run.verdict for run in self.runs)
        found = [verdict for verdict in (*VERDICTS, None) if counts[verdict]]
        if len(found) == 1:
            return found[0] or "none"
        return ", ".join(f"{counts[verdict]} {verdict or 'with none'}" for verdict in found)

    @property
    def objective(self) -> Objective:
        """What its task maximises."""
        return OBJECTIVES[self.runs[0].objective]

    def shown(self, name: str) -> Estimate | None:
        """The shortfall or one of `further`, in the units of its task.

        Args:
            name: "worst_shortfall", or a key of `further`.
        """
        estimate = self.worst_shortfall if name == "worst_shortfall" else self.further.get(name)
        return estimate and estimate.scaled(Shown.of(name, self.runs[0].units).factor)

    @property
    def policy(self) -> str:
        """The policy's name."""
        return self.runs[0].policy

    @property
    def trained(self) -> bool:
        """Whether it is an agent, and not a reference."""
        return self.runs[0].seed is not None


def _widest(intervals: Sequence[Sequence[float] | None]) -> float | None:
    return max(((high - low) / 2 for low, high in filter(None, intervals)), default=None)
