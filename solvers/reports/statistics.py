"""Summaries over seeds: the interquartile mean, and its 95% interval or its range."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.objectives import OBJECTIVES, Objective
from solvers.reports.records import Run
from solvers.scoring.metrics import METRICS, optional_metrics
from solvers.scoring.verdict import VERDICTS

FEWEST_FOR_INTERVAL = 5
"""Fewer runs say too little of their own spread for an interval."""
_RESAMPLES = 10_000
_RESAMPLES_AT_ONCE = 500


def interquartile_mean(values: ArrayLike) -> Floats:
    """The mean along the last axis, without the lowest and the highest quarter, rounded down."""
    ordered = np.sort(values, axis=-1)
    cut = ordered.shape[-1] // 4
    return ordered[..., cut : ordered.shape[-1] - cut].mean(axis=-1)


def bootstrap_interval(value: float, resampled: Floats, runs: int, lowest: float = -np.inf) -> tuple[float, float]:
    """The 95% interval value ± t(n−1) · √(n/(n−1)) · the bootstrap's standard error.

    The bootstrap's own percentiles hold the truth only about 85% of the time at five runs. The root undoes the
    bootstrap's shrinking of a small sample's spread, and Student's quantile allows for the error of that spread.

    Args:
        value: The statistic of the sample.
        resampled: The statistic of each resample.
        runs: n, the fewest runs of any task.
        lowest: A value below which the statistic cannot lie.
    """
    half_width = float(stdtrit(runs - 1, 0.975) * np.sqrt(runs / (runs - 1)) * np.std(resampled - value))
    return max(value - half_width, lowest), value + half_width


@dataclass(frozen=True)
class Estimate:
    """An interquartile mean and its 95% interval. A few values have their range, and one none."""

    value: float
    """The interquartile mean."""
    interval: tuple[float, float] | None
    """The interval of that mean, or the range of the values."""
    is_range: bool = False
    """Whether `interval` is the range."""

    @classmethod
    def of(cls, values: Sequence[float], lowest: float = -np.inf) -> "Estimate":
        """The estimate from one value per seed.

        Args:
            values: One for each seed.
            lowest: The least that a value can be.
        """
        value = float(interquartile_mean(values))
        if len(values) == 1:
            return cls(value, None)
        if len(values) < FEWEST_FOR_INTERVAL or not np.isfinite(values).all():
            return cls(value, (float(min(values)), float(max(values))), is_range=True)
        rng = np.random.default_rng(0)
        size = (_RESAMPLES_AT_ONCE, len(values))
        means = [interquartile_mean(rng.choice(np.sort(values), size)) for _ in range(_RESAMPLES // size[0])]
        return cls(value, bootstrap_interval(value, np.concatenate(means), len(values), lowest))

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
    """An estimate for each of the optional metrics that every run has."""
    objective_value: Estimate = None  # type: ignore[assignment]
    """The mean of the task's objective."""
    strict_score: Estimate | None = None
    """`None` unless every run has one."""

    @classmethod
    def of(cls, runs: Sequence[Run]) -> "Summary":
        """The summary of a policy's runs on one task."""
        values = {name: [run.result.value(name) for run in runs] for name in METRICS}
        estimates = {name: Estimate.of(each, METRICS[name].lowest) for name, each in values.items() if None not in each}  # type: ignore[arg-type]
        return cls(
            runs=runs,
            score=estimates.get("score"),
            strict_score=estimates.get("strict_score"),
            energy_efficiency=estimates["energy_efficiency"],
            objective_value=estimates["objective_value"],
            worst_shortfall=estimates["worst_shortfall"],
            largest_shortfall=max(run.result.worst_shortfall for run in runs),
            feasible_runs=sum(run.feasible for run in runs),
            further={metric.name: estimates[metric.name] for metric in optional_metrics() if metric.name in estimates},
        )

    def estimate(self, name: str) -> Estimate | None:
        """A metric over the seeds, in the model's own unit. It is `None` unless every run has a value.

        Args:
            name: A key of `METRICS`.
        """
        return getattr(self, name) if METRICS[name].in_every_report else self.further.get(name)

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
    def spread(self) -> str:
        """What the low and the high ends of its estimates are: "range", "95% interval", or "" for a single run."""
        if self.energy_efficiency.interval is None:
            return ""
        return "range" if self.energy_efficiency.is_range else "95% interval"

    @property
    def objective(self) -> Objective:
        """What its task maximises."""
        return OBJECTIVES[self.runs[0].objective]

    def shown(self, name: str) -> Estimate | None:
        """As `estimate`, in the units of the task.

        Args:
            name: A key of `METRICS`.
        """
        estimate = self.estimate(name)
        return estimate and estimate.scaled(METRICS[name].unit_in(self.runs[0].units).factor)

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


def estimate_text(estimate: Estimate | None, style: str) -> str:
    """An estimate and any interval or range, in a format such as ".3f"."""
    if estimate is None:
        return "none"
    pattern = " ({} to {})" if estimate.is_range else " [{}, {}]"
    interval = estimate.interval and pattern.format(*(format(end, style) for end in estimate.interval))
    return f"{estimate.value:{style}}{interval or ''}"
