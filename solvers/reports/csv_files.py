"""A study's two CSV files. A file keeps the columns that it has always had, and gets others where a row needs them."""

from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from typing import Generic, NamedTuple, TypeVar

from massive_mimo_env.inputs.files import PathLike
from massive_mimo_env.objectives import ENERGY_EFFICIENCY
from solvers.reports.records import Run
from solvers.reports.statistics import Summary
from solvers.reports.table import write_csv
from solvers.scoring.metrics import optional_metrics

_Record = TypeVar("_Record", Run, Summary)
_ENDS = {"low": 0, "high": 1}


class _Column(NamedTuple, Generic[_Record]):
    name: str
    cell_of: Callable[[_Record], object]


class CsvFiles:
    """Writes results.csv, with a row for each run, and summary.csv, with a row for each task and policy.

    Args:
        runs: The finished runs.
        summaries: The statistics of those runs over seeds.
        track_of: What a run's method is told.
    """

    def __init__(self, runs: Sequence[Run], summaries: Sequence[Summary], track_of: Callable[[Run], str]) -> None:
        self._runs = runs
        self._summaries = summaries
        self._track_of = track_of
        names = [metric.name for metric in optional_metrics()]
        self._optional_metrics = [name for name in names if any(name in summary.further for summary in summaries)]
        self._has_other_objective = any(summary.objective is not ENERGY_EFFICIENCY for summary in summaries)
        self._has_strict_scores = not runs or any(run.result.strict_score is not None for run in runs)

    def write_results(self, path: PathLike) -> None:
        """Write the row of each run."""
        _write(path, list(self._run_columns()), self._runs)

    def write_summary(self, path: PathLike) -> None:
        """Write the row of each task and policy."""
        _write(path, list(self._summary_columns()), self._summaries)

    def _run_columns(self) -> Iterator[_Column[Run]]:
        is_sampled = any(run.score_interval for run in self._runs)
        yield from _fields("task", "policy", "seed")
        yield from map(_of_last_point, ("energy_efficiency", "worst_shortfall", "score"))
        yield from _fields("feasible", "given_multipliers")
        yield _Column("steps", attrgetter("result.steps"))
        yield from _fields("sampled")
        yield from map(_of_last_point, self._optional_metrics)
        if is_sampled:
            yield from _sampled_ends("score")
        yield from _fields("verdict")
        if any(run.can_pass_one for run in self._runs):
            yield from _fields("score_ceiling")
        if self._has_other_objective:
            yield from [*_fields("objective"), _of_last_point("objective_value")]
        if self._has_strict_scores:
            yield _of_last_point("strict_score")
        if self._has_strict_scores and is_sampled:
            yield from _sampled_ends("strict_score")
        yield _Column("track", self._track_of)

    def _summary_columns(self) -> Iterator[_Column[Summary]]:
        yield from map(_of_first_run, ("task", "policy"))
        yield _Column("runs", lambda summary: len(summary.runs))
        yield from _estimates("score", "energy_efficiency", "worst_shortfall")
        yield _Column("largest_shortfall", attrgetter("largest_shortfall"))
        yield _Column("feasible_share", lambda summary: summary.feasible_runs / len(summary.runs))
        yield _of_first_run("given_multipliers")
        yield _Column("low_and_high", attrgetter("spread"))
        yield from _estimates(*self._optional_metrics)
        yield _Column("verdict", attrgetter("verdict"))
        if self._has_other_objective:
            yield from [_of_first_run("objective"), *_estimates("objective_value")]
        if self._has_strict_scores:
            yield from _estimates("strict_score")
        yield _Column("steps", lambda summary: max(run.result.steps for run in summary.runs))
        yield _Column("track", lambda summary: self._track_of(summary.runs[0]))


def _write(path: PathLike, columns: Sequence[_Column[_Record]], records: Sequence[_Record]) -> None:
    rows = ([column.cell_of(record) for column in columns] for record in records)
    write_csv(path, [column.name for column in columns], rows)


def _fields(*names: str) -> list[_Column[Run]]:
    return [_Column(name, attrgetter(name)) for name in names]


def _of_last_point(name: str) -> _Column[Run]:
    return _Column(name, lambda run: run.result.value(name))


def _of_first_run(name: str) -> _Column[Summary]:
    return _Column(name, lambda summary: getattr(summary.runs[0], name))


def _sampled_ends(name: str) -> list[_Column[Run]]:
    """The two ends of a score's interval from sampling the slots."""

    def column(end: str) -> _Column[Run]:
        return _Column(f"{name}_{end}", lambda run: _end_of(getattr(run, f"{name}_interval"), end))

    return list(map(column, _ENDS))


def _estimates(*names: str) -> list[_Column[Summary]]:
    """For each metric: its interquartile mean over seeds, and the two ends of its interval or range."""

    def column(name: str, end: str | None) -> _Column[Summary]:
        def cell_of(summary: Summary) -> float | None:
            estimate = summary.estimate(name)
            if estimate is None:
                return None
            return _end_of(estimate.interval, end) if end else estimate.value

        return _Column(f"{name}_{end}" if end else name, cell_of)

    return [column(name, end) for name in names for end in (None, *_ENDS)]


def _end_of(interval: Sequence[float] | None, end: str) -> float | None:
    return None if interval is None else interval[_ENDS[end]]
