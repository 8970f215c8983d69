"""The tables of one task in a study: the full one, and a narrow one for a paper."""

import math
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from massive_mimo_env.objectives import ENERGY_EFFICIENCY
from massive_mimo_env.units import Units
from solvers.baselines.references import OPTIMA
from solvers.reports.records import Run
from solvers.reports.statistics import Estimate, Summary, estimate_text
from solvers.reports.table import Table
from solvers.scoring.metrics import METRICS, Metric, optional_metrics
from solvers.scoring.result import Miss
from solvers.scoring.verdict import MET, MISSED, UNDECIDED

PAPER_LEGEND = (
    "† is given the multipliers. The shortfall or the delay is that of the worst user. Under Met, ≈ is within sampling "
    "error, and with some the seeds differ."
)
_PAPER_VERDICTS = {MET: "yes", MISSED: "no", UNDECIDED: "≈", "none": "-"}
_PAPER_NAME_WIDTH = 23
_TERMINAL_WIDTH = 80
_NARROWEST_NAME = 10


class _Column(NamedTuple):
    heading: str
    cell_of: Callable[[Summary], str]


def ranked(summaries: Sequence[Summary]) -> list[Summary]:
    """The best first: by the strict score if all have one, else by the score, and without scores by the limits."""
    metric = _ranking_metric(summaries)

    def rank(summary: Summary) -> tuple[float, ...]:
        score = summary.estimate(metric.name)
        if score is None:
            late = summary.further.get("worst_excess_delay")
            return summary.worst_shortfall.value, late.value if late else 0, -summary.objective_value.value
        # Under a delay, the policy that solves each slot is not the optimum.
        is_optimum = summary.policy in OPTIMA and math.isclose((summary.score or score).value, 1, abs_tol=1e-3)
        return not is_optimum, -score.value if metric.higher_is_better else score.value

    return sorted(summaries, key=rank)


def _ranking_metric(summaries: Sequence[Summary]) -> Metric:
    all_have = (name for name in ("live_score", "strict_score") if all(each.estimate(name) for each in summaries))
    return METRICS[next(all_have, "score") if summaries else "score"]


def steps_text(runs: Sequence[Run]) -> str:
    """The most training steps that any of some runs took."""
    if runs[0].seed is None:
        return "0"
    if any(run.steps is None for run in runs):
        return "not counted"
    return f"{max(run.steps or 0 for run in runs):,}"


def _score_text(summary: Summary, metric: Metric) -> str:
    """A score, with any error from sampling the slots, and then its spread over seeds."""
    score: Estimate | None = summary.estimate(metric.name)
    error = summary.strict_sampling_error if metric.name == "strict_score" else summary.sampling_error
    if error is None or score is None:
        return estimate_text(score, metric.format)
    value, _, spread = estimate_text(score, metric.format).partition(" ")
    return f"{value} ± {error:.{3 if error > 5e-4 else 4}f} {spread}".rstrip()


def _limits_text(summary: Summary) -> str:
    """The verdict. A miss has its size, which is that of the worst seed."""
    misses = [Miss._make(run.worst_miss) for run in summary.runs if run.worst_miss]
    if not misses:
        return summary.verdict
    seeds = f" ({len(misses)} of {len(summary.runs)})" * (len(misses) < len(summary.runs))
    return f"missed{seeds}: {max(misses, key=lambda miss: miss.share)}"


class TaskTables:
    """Makes the tables of one task.

    Args:
        title: The task's name.
        summaries: A row for each policy, in order.
        notes: What stands under each table.
        track_of: What a run's method is told.
    """

    def __init__(
        self, title: str, summaries: Sequence[Summary], notes: Sequence[str], track_of: Callable[[Run], str]
    ) -> None:
        self._title = title
        self._summaries = summaries
        self._notes = notes
        self._track_of = track_of
        self._units = summaries[0].runs[0].units if summaries else Units()
        self._objective = summaries[0].objective if summaries else ENERGY_EFFICIENCY

    def _table(self, columns: Sequence[_Column]) -> Table:
        rows = [tuple(column.cell_of(summary) for column in columns) for summary in self._summaries]
        return Table(self._title, tuple(column.heading for column in columns), rows, self._notes)

    def full(self) -> Table:
        """A column for every metric that the task has."""
        return self._table(list(self._all_columns()))

    def first(self) -> Table:
        """Three columns, which fit a terminal of 80: the name, the score that ranks, and the verdict with its size."""
        score = _ranking_metric(self._summaries)
        columns = [self._score_column(score), _Column("Limits", _limits_text)]
        if not any(summary.estimate(score.name) for summary in self._summaries):
            columns[0] = _Column(self._objective.short_heading, lambda each: f"{each.objective_value.value:#.5g}")
        table = self._table(columns)
        others = sum(max(map(len, cells)) + 3 for cells in zip(table.columns, *table.rows, strict=True))
        width = max(_TERMINAL_WIDTH - others, _NARROWEST_NAME)
        rows = []
        for summary, cells in zip(self._summaries, table.rows, strict=True):
            first_line, *other_lines = textwrap.wrap(summary.policy, width, subsequent_indent="  ") or [""]
            rows += [(first_line, *cells), *((line, "", "") for line in other_lines)]
        return table._replace(columns=("Policy", *table.columns), rows=rows)

    def _all_columns(self) -> Iterator[_Column]:
        has_strict = any(summary.strict_score for summary in self._summaries)
        is_exact = not any(run.sampled for summary in self._summaries for run in summary.runs)
        objective_format = METRICS["objective_value"].format
        yield _Column("Policy", lambda summary: summary.policy)
        yield self._score_column(METRICS["score"])
        if has_strict:
            yield self._score_column(METRICS["strict_score"])
        yield _Column(self._objective.short_heading, lambda each: estimate_text(each.objective_value, objective_format))
        yield from map(self._metric_column, [METRICS["worst_shortfall"], *self._further_metrics()])
        yield _Column("Verdict", lambda summary: summary.verdict)
        if is_exact and not has_strict:
            yield _Column("Feasible runs", lambda summary: f"{summary.feasible_runs} of {len(summary.runs)}")
        yield _Column("Given the multipliers", lambda summary: "yes" if summary.runs[0].given_multipliers else "no")
        yield _Column("Steps", lambda summary: steps_text(summary.runs))
        yield _Column("Track", lambda summary: self._track_of(summary.runs[0]))

    def _further_metrics(self) -> list[Metric]:
        found = [
            metric for metric in optional_metrics() if any(metric.name in each.further for each in self._summaries)
        ]
        replaced = {metric.replaces for metric in found}
        return [metric for metric in found if metric.name not in replaced]

    @staticmethod
    def _score_column(metric: Metric) -> _Column:
        return _Column(metric.label, lambda summary: _score_text(summary, metric))

    def _metric_column(self, metric: Metric) -> _Column:
        return _Column(metric.heading(self._units), lambda each: estimate_text(each.shown(metric.name), metric.format))

    def for_a_paper(self) -> Table:
        """Five narrow columns, which fit one column of a paper."""
        score = _ranking_metric(self._summaries)
        miss, miss_label = METRICS["worst_shortfall"], "Shortfall"
        has_delays = METRICS["worst_delay"] in self._further_metrics()
        if has_delays and not any(summary.largest_shortfall for summary in self._summaries):
            miss, miss_label = METRICS["worst_delay"], "Delay"

        def name_text(summary: Summary) -> str:
            return textwrap.fill(summary.policy, _PAPER_NAME_WIDTH) + "†" * summary.runs[0].given_multipliers

        def miss_text(summary: Summary) -> str:
            estimate = summary.shown(miss.name)
            value = estimate.value if estimate else math.nan
            return f"{value:.4f}" if 0 < value < 0.01 else f"{value:.3g}"

        objective_unit = self._objective.unit.replace(" per", "\nper")
        return self._table(
            [
                _Column("Policy", name_text),
                _Column(score.label, lambda summary: re.sub(r" (?=[(\[])", "\n", _score_text(summary, score))),
                _Column(
                    f"{self._objective.short_name}\n({objective_unit})",
                    lambda each: f"{each.objective_value.value:#.4g}",
                ),
                _Column(f"{miss_label}\n({miss.unit_in(self._units).name})", miss_text),
                _Column("Met", lambda summary: _PAPER_VERDICTS.get(summary.verdict, "some")),
            ]
        )
