"""The pictures of a study's report."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from solvers.agents.recipes import RECIPES
from solvers.baselines.references import OPTIMA, REFERENCES
from solvers.plots import COLOURS, literal, new_figure
from solvers.reports.records import CURVE_SAMPLES, Point, Run
from solvers.reports.statistics import Summary, interquartile_mean
from solvers.scoring.metrics import METRICS

Tasks = Mapping[str, Sequence[Summary]]

_LINEAR_BELOW = {"worst_shortfall": 0.01, "worst_excess_delay": 0.01, "worst_loss": 0.001}
_AGENT_MARKERS = "osD^vpXP>"
_REFERENCE_MARKERS = {
    "exact": "*",
    "value-iteration": "+",
    "ergodic": "x",
    "fractional-power": "d",
    "best-response": "1",
    "best-team": "p",
    "best-constant": "h",
    "best-feasible-constant": "P",
    "full-power": "<",
    "random": ">",
    "myopic": "2",
    "max-weight": "D",
    "slot-optimum": "*",
    "wmmse": "v",
    "fractional-programming": "^",
    "drift-plus-penalty": "s",
    "adp": "*",
    "selfish-adp": "o",
    "per-cell-adp": "X",
    "optimum": "*",
    "open-loop": "4",
    "closed-loop": "3",
}  # a star for each that scores 1
_OWN_COLOURS = ("#882255", "#332288", "#999933", "#44AA99", "#AA4499")  # from Paul Tol's muted palette
_OWN_MARKERS = "Do^svp"
_LEVELS = {
    "exact": "-",
    "adp": "-",
    "slot-optimum": "-",
    "fractional-programming": "--",
    "ergodic": "-.",
    "max-weight": "--",
    "best-constant": ":",
}  # references drawn across the curves


def _our_names(summary: Summary) -> list[str]:
    """The names of our agents or, for a policy that is not trained, of our references."""
    return list(RECIPES if summary.trained else REFERENCES)


def _style(summary: Summary, summaries: Sequence[Summary]) -> tuple[str, str]:
    """A colour and a marker that a policy keeps from picture to picture. The user's own get colours of their own."""
    names = _our_names(summary)
    if summary.policy not in names:
        own = sorted(each.policy for each in summaries if each.policy not in _our_names(each))
        index = own.index(summary.policy)
        return _OWN_COLOURS[index % len(_OWN_COLOURS)], _OWN_MARKERS[index % len(_OWN_MARKERS)]
    if summary.trained:
        index = names.index(summary.policy)
        colour = index + 2 * (index // len(COLOURS))  # a second round skips the two that most studies use
        return COLOURS[colour % len(COLOURS)], _AGENT_MARKERS[index % len(_AGENT_MARKERS)]
    return "black", _REFERENCE_MARKERS.get(summary.policy, ".")


def _axis_label(field: str, summaries: Sequence[Summary]) -> str:
    heading = METRICS[field].heading(summaries[0].runs[0].units)
    return heading[0].lower() + heading[1:]


def _value(point: Point, field: str, summary: Summary) -> float:
    """In the unit of its `_axis_label`."""
    value = point.value(field)
    return math.nan if value is None else value * METRICS[field].unit_in(summary.runs[0].units).factor


def _of_queues(summaries: Sequence[Summary]) -> dict[str, str]:
    fields = ("worst_delay", "worst_excess_delay", "worst_loss")
    return {field: _axis_label(field, summaries) for field in fields if field in summaries[0].further}


def _any_shortfall(summaries: Sequence[Summary]) -> bool:
    return any(point.worst_shortfall for summary in summaries for run in summary.runs for point in run.curve)


def _strict_curves_differ(summaries: Sequence[Summary]) -> bool:
    """Whether every point has a strict score. Without limits, that would only repeat the score."""
    points = [point for summary in summaries for run in summary.runs for point in run.curve]
    return all(point.strict_score is not None for point in points) and any(
        point.strict_score != point.score for point in points
    )


def _misses(summaries: Sequence[Summary]) -> dict[str, str]:
    """The label of each field that shows a missed limit. With queues, a shortfall that is always zero is left out."""
    of_queues = _of_queues(summaries)
    if of_queues and not _any_shortfall(summaries):
        return of_queues
    return {"worst_shortfall": _axis_label("worst_shortfall", summaries), **of_queues}


def _label(summary: Summary) -> str:
    name = literal(summary.policy)
    if name.startswith("_"):  # a legend would leave it out
        name = f" {name}"
    return name + (" (given multipliers)" if summary.trained and summary.runs[0].given_multipliers else "")


def learning_curves(tasks: Tasks) -> Figure:
    """Per task: score, objective and shortfall against training steps, as interquartile mean and range over seeds."""
    tasks = {name: each for name, each in tasks.items() if any(summary.trained for summary in each)}
    rows = [2 if _of_queues(summaries) else 1 for summaries in tasks.values()]
    figure = new_figure(14, 4.1 * sum(rows))
    parts = figure.subfigures(len(tasks), squeeze=False, height_ratios=rows).flat
    for part, count, (name, summaries) in zip(parts, rows, tasks.items(), strict=True):
        panels = {
            "score": _score_label(summaries),
            "strict_score": "strict score",
            "objective_value": summaries[0].objective.label,
            **_misses(summaries),
        }
        if any(summary.score is None for summary in summaries):
            del panels["score"]
        if not _strict_curves_differ(summaries):
            del panels["strict_score"]
        if not _any_shortfall(summaries):
            panels.pop("worst_shortfall", None)
        columns = math.ceil(len(panels) / count)
        for place, (field, label) in enumerate(panels.items()):
            axes = part.add_subplot(count, columns, place + 1)
            for summary in summaries:
                _draw_curve(axes, summary, field, summaries)
            axes.set(xlabel="training steps", ylabel=label)
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
            axes.grid(alpha=0.25)
            _spread_near_the_optimum(axes, field, summaries)
        several = any(len(summary.runs) > 1 for summary in summaries)
        title = literal(name) + (": interquartile mean and range over seeds" if several else "")
        if any(run.comparable_curve != run.curve for summary in summaries for run in summary.runs):
            title += f"\nEach point has {CURVE_SAMPLES:,} slots, so a worst case looks worse than in the table"
        part.suptitle(title, wrap=True)
        entries = part.axes[0].get_legend_handles_labels()
        part.axes[columns - 1].legend(*entries, loc="center left", bbox_to_anchor=(1.02, 0.5), frameon=False)
    return figure


def score_against_time(tasks: Tasks) -> Figure:
    """Per task, a point per run."""
    figure = new_figure(9, 4.3 * len(tasks))
    for axes, (name, summaries) in zip(figure.subplots(len(tasks), squeeze=False).flat, tasks.items(), strict=True):
        for summary in summaries:
            colour, marker = _style(summary, summaries)
            points: Any = np.array([(run.result.decision_ms, run.result.score) for run in summary.runs], dtype=float)
            size = 13 if summary.policy in OPTIMA else 8
            axes.plot(
                *points.T, marker, color=colour, markersize=size, fillstyle="none", label=_label(summary), clip_on=False
            )
        axes.set(xlabel="time per decision (ms)", ylabel=_score_label(summaries), xscale="log")
        axes.set_title(literal(name), wrap=True)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.25)
        _spread_near_the_optimum(axes, "score", summaries)
        axes.legend(loc="center left", bbox_to_anchor=(1.02, 0.5), frameon=False)
    return figure


def _ceiling(summaries: Sequence[Summary]) -> float:
    return max(run.score_ceiling or 1.0 for summary in summaries for run in summary.runs)


def _cannot_reach_one(summaries: Sequence[Summary]) -> bool:
    return any(run.cannot_reach_one for summary in summaries for run in summary.runs)


def _score_label(summaries: Sequence[Summary]) -> str:
    if _cannot_reach_one(summaries):
        return "score (1 needs the present gains)"
    return "score (1 is the best found)" if _ceiling(summaries) > 1 else "score (1 is optimal)"


def _scale_by_distance_from_one(axes: Axes, linear_within: float) -> None:
    """Make the y axis linear near a score of 1, and logarithmic further away."""
    functions = (lambda score: np.arcsinh((score - 1) / linear_within), lambda y: 1 + linear_within * np.sinh(y))
    axes.set_yscale("function", functions=functions)


def _spread_near_the_optimum(axes: Axes, field: str, summaries: Sequence[Summary]) -> None:
    """Good agents differ in the third digit, so these scales are logarithmic in the distance from the optimum."""
    low, high = axes.dataLim.intervaly
    if field == "score" and _cannot_reach_one(summaries) and high < 0.9:
        axes.set_yscale("function", functions=(np.arcsinh, np.sinh))
        ticks = [-100, -30, -10, -3, -1, -0.5, 0, 0.25, 0.5, 0.75, 1]
        axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_ylim(min(1.3 * low, -0.05), 1)
    elif field == "strict_score":
        _scale_by_distance_from_one(axes, linear_within=0.1)
        ticks = [-100, -30, -10, -3, -1, 0, 0.5, 0.8, 0.9, 1]
        axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_ylim(min(1.3 * low, -0.3), max(high, 1) + 0.02)
    elif field == "score" and (ceiling := _ceiling(summaries)) > 1:
        _scale_by_distance_from_one(axes, linear_within=0.1)
        ticks = [-100, -30, -10, -3, -1, 0, 0.5, 0.8, 0.9, 1, 1.1]
        axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.axhspan(ceiling, 2 * ceiling, color="0.88", linewidth=0, label="beyond any policy")
        axes.set_ylim(min(1.3 * low, -0.3), ceiling + 0.05)
    elif field == "score":
        _scale_by_distance_from_one(axes, linear_within=1e-3)
        ticks = [-100, -10, -1, 0, 0.5, 0.9, 0.99, 0.999, 1]
        axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_ylim(min(1.3 * low, -0.3), 1.0003)
    elif field in _LINEAR_BELOW:
        axes.set_yscale("symlog", linthresh=_LINEAR_BELOW[field], linscale=0.5)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylim(-_LINEAR_BELOW[field] / 5, max(1.4 * high, 10 * _LINEAR_BELOW[field]))
    elif field == "worst_delay" and 0 < low <= high:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        labelled = "2345" if high < 30 * low else "3"  # the first digits of the minor ticks that have room
        axes.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in labelled else "")


def _draw_curve(axes: Axes, summary: Summary, field: str, summaries: Sequence[Summary]) -> None:
    if not summary.trained:
        level = _value(summary.runs[0].result, field, summary)
        if level == math.inf:
            return
        if summary.policy in _LEVELS:
            axes.axhline(level, color="black", linestyle=_LEVELS[summary.policy], linewidth=1, label=summary.policy)
        elif summary.policy not in REFERENCES:
            axes.axhline(level, color=_style(summary, summaries)[0], linestyle="--", linewidth=1, label=_label(summary))
        return
    colour, marker = _style(summary, summaries)
    points = [run.comparable_curve for run in summary.runs]
    steps = [point.steps for point in points[0]]
    curves = [np.interp(steps, [p.steps for p in each], [_value(p, field, summary) for p in each]) for each in points]
    values = np.transpose(curves)
    values[np.isinf(values)] = np.nan  # the delay of a user who never sends leaves a gap
    axes.plot(steps, interquartile_mean(values), color=colour, marker=marker, markersize=3.5, label=_label(summary))
    axes.fill_between(steps, values.min(axis=1), values.max(axis=1), color=colour, alpha=0.15, linewidth=0)


def efficiency_against_shortfall(tasks: Tasks) -> Figure:
    """Per task and kind of miss: a point per run. Beside the whole, a close view of the runs near the best one."""
    rows = [len(_misses(summaries)) for summaries in tasks.values()]
    heights = [4.3 if count == 1 else 3.2 * count for count in rows]
    figure = new_figure(12, sum(heights))
    parts = figure.subfigures(len(tasks), squeeze=False, height_ratios=heights).flat
    for part, count, (name, summaries) in zip(parts, rows, tasks.items(), strict=True):
        best = summaries[0].runs[0]
        objective = summaries[0].objective
        grid = part.subplots(count, 2, squeeze=False)
        labels = _misses(summaries)
        if "worst_shortfall" in labels:
            labels["worst_shortfall"] += "; 0 meets the rates" if count > 1 else "; 0 is feasible"
        for pair, (field, label) in zip(grid, labels.items(), strict=True):
            for axes, title in zip(pair, ("all policies", f"near {literal(summaries[0].policy)}"), strict=True):
                for summary in summaries:
                    shown = [run.result for run in summary.runs if axes is pair[0] or _is_near(run, best)]
                    points = [_value(each, field, summary) for each in shown], [each.objective_value for each in shown]
                    colour, marker = _style(summary, summaries)
                    size = 13 if summary.policy in OPTIMA else 7
                    axes.plot(*points, marker, color=colour, markersize=size, fillstyle="none", label=_label(summary))
                if field in ("worst_shortfall", "worst_excess_delay"):
                    axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
                axes.set(xlabel=label, ylabel=objective.label if count == 1 else objective.short_heading)
                axes.set_title(title if field == next(iter(labels)) else "")
                axes.grid(alpha=0.25)
                axes.margins(0.08)
                axes.locator_params("x", nbins=7)
        part.suptitle(literal(name), wrap=True)
        grid[0, 1].legend(loc="center left", bbox_to_anchor=(1.02, 0.5), frameon=False, fontsize=9)
    return figure


def _is_near(run: Run, best: Run) -> bool:
    own = run.result
    top = best.result
    return (
        own.worst_shortfall <= 0.03 * min(best.rates) + top.worst_shortfall
        and abs(own.objective_value - top.objective_value) <= 0.1 * abs(top.objective_value)
        and (own.worst_delay or 0) <= 1.3 * (top.worst_delay or 0)
    )
