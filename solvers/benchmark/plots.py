"""The benchmark's pictures. A method keeps its colour in all of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from solvers.benchmark import series, statistics
from solvers.benchmark.entry import PARTIAL, Entry
from solvers.benchmark.protocol import short_name
from solvers.benchmark.ranking import Ranking
from solvers.plots import COLOURS, literal, new_figure

_OWN_COLOURS = ("black", "#882255", "#332288", "#999933", "#44AA99", "#AA4499")
_OWN_LINES = ("-", "--", ":", "-.")
_TASKS_PER_ROW = 3
_LIVE_ROWS = {
    "regret": "cumulative regret",
    "violation": "cumulative violation (slots)",
    "window_violation": "the same without making up",
}


def _style(ranking: Ranking, entry: Entry) -> dict[str, Any]:
    """The study's own methods are darker and thicker than the stored ones."""
    alike = sorted(other.policy for other in series.drawn(ranking) if other.stored == entry.stored)
    if entry.policy not in alike:
        return {"color": "0.55"}
    index = alike.index(entry.policy)
    if entry.stored:
        return {"color": COLOURS[index % len(COLOURS)], "linewidth": 1.3}
    rounds, colour = divmod(index, len(_OWN_COLOURS))
    return {"color": _OWN_COLOURS[colour], "linewidth": 2.2, "linestyle": _OWN_LINES[rounds % len(_OWN_LINES)]}


def _label(ranking: Ranking, entry: Entry) -> str:
    label = literal(entry.policy) + " (outside the protocol)" * bool(entry.departures)
    return f" {label}" if label.startswith("_") else label  # a legend would leave it out


def _metric(ranking: Ranking) -> str:
    return ranking.protocol.metric.label.lower()


def _steps_axis(axes: Axes) -> None:
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_xlabel("env steps")
    axes.locator_params("x", nbins=5)
    axes.grid(alpha=0.25)


def intervals(ranking: Ranking) -> Figure:
    """The aggregate score of each method that has every task. Stored baselines at 0 are left out."""
    shown = series.drawn(ranking)
    entries = [
        entry for entry in ranking.entries if entry.group != PARTIAL and (entry in shown or entry.aggregate.value)
    ]
    figure = new_figure(7, 1.2 + 0.32 * len(entries))
    axes = figure.subplots()
    for row, entry in enumerate(entries):
        colour = _style(ranking, entry)["color"]
        axes.plot(entry.aggregate.value, row, "o", color=colour, markersize=5, clip_on=False)
        if entry.aggregate.interval:
            axes.plot(
                entry.aggregate.interval, (row, row), color=colour, linewidth=7, alpha=0.35, solid_capstyle="butt"
            )
    axes.set_yticks(range(len(entries)), [_label(ranking, entry) for entry in entries])
    axes.set(xlabel=f"{_metric(ranking)}: interquartile mean and 95% interval", ylim=(len(entries) - 0.5, -0.5))
    axes.set_title(ranking.title, wrap=True)
    axes.grid(alpha=0.25)
    return figure


def profiles(ranking: Ranking, found: Sequence[tuple[Entry, statistics.Profile]]) -> Figure:
    """Performance profiles, with their 95% intervals."""
    figure = new_figure(8, 4)
    axes = figure.subplots()
    for entry, profile in found:
        style = _style(ranking, entry)
        axes.step(series.THRESHOLDS, profile.shares, where="post", label=_label(ranking, entry), **style)
        if profile.low is not None and profile.high is not None:
            shade = {"color": style["color"], "alpha": 0.12, "linewidth": 0}
            axes.fill_between(series.THRESHOLDS, profile.low, profile.high, step="post", **shade)
    axes.set(xlabel=f"{_metric(ranking)} τ", ylabel="share of runs above τ", xlim=(0, 1), ylim=(-0.02, 1.02))
    axes.set_title(ranking.title, wrap=True)
    axes.grid(alpha=0.25)
    axes.legend(loc="center left", bbox_to_anchor=(1.02, 0.5), frameon=False)
    return figure


def curves(ranking: Ranking, found: Sequence[series.Curve]) -> Figure:
    """A panel of learning curves for each task."""
    rows = -(-len(ranking.tasks) // _TASKS_PER_ROW)
    figure = new_figure(11, 0.9 + 3 * rows)
    grid = figure.subplots(rows, min(_TASKS_PER_ROW, len(ranking.tasks)), sharey=True, squeeze=False)
    panels = dict(zip(ranking.tasks, grid.flat, strict=False))
    for unused in grid.flat[len(panels) :]:
        unused.remove()
    lines = {}
    for curve in found:
        axes = panels[curve.task]
        style = _style(ranking, curve.entry)
        end = {"marker": "o", "markersize": 4, "markevery": [-1]}
        (lines[_label(ranking, curve.entry)],) = axes.plot(curve.steps, curve.middle, **end, **style)
        axes.fill_between(curve.steps, curve.low, curve.high, color=style["color"], alpha=0.12, linewidth=0)
    for task, axes in panels.items():
        axes.set(title=short_name(task), ylim=(-0.03, 1.05))
        _steps_axis(axes)
    for axes in grid[:, 0]:
        axes.set_ylabel(f"{_metric(ranking)}, or 0 if it is less")
    figure.suptitle(f"{ranking.title}: interquartile mean and range over seeds", wrap=True)
    figure.legend(list(lines.values()), list(lines), loc="outside lower center", ncols=4, frameon=False)
    return figure


def multipliers(found: Sequence[series.Trace]) -> Figure:
    """A panel for each method and task. Each line is one multiplier of one run, over its optimal value."""
    keys = list(dict.fromkeys((trace.entry.policy, trace.run.task) for trace in found))
    rows = -(-len(keys) // _TASKS_PER_ROW)
    figure = new_figure(11, 0.9 + 2.8 * rows)
    panels = {key: figure.add_subplot(rows, _TASKS_PER_ROW, place + 1) for place, key in enumerate(keys)}
    lines = {}
    for trace in found:
        axes = panels[trace.entry.policy, trace.run.task]
        for cost in np.flatnonzero(trace.optimal):
            is_delay = int(cost >= trace.entry.protocol.task_named(trace.run.task).scenario.users)
            style: dict[str, Any] = {"color": COLOURS[is_delay], "marker": "o", "markersize": 2, "markevery": [-1]}
            ratios = trace.learned[:, cost] / trace.optimal[cost]
            label = ("of a minimum rate", "of a delay limit")[is_delay]
            (lines[label],) = axes.plot(trace.steps, ratios, linewidth=0.8, alpha=0.6, **style)
    for (policy, task), axes in panels.items():
        lines["optimal"] = axes.axhline(1, color="black", linestyle="--", linewidth=1)
        axes.set_title(f"{literal(policy)}: {short_name(task)}", wrap=True, fontsize=10)
        axes.set(ylabel="learned / optimal", ylim=(0, max(2.0, min(axes.get_ylim()[1], 5.0))))
        _steps_axis(axes)
    figure.suptitle("The multipliers of the limits that bind: a line for each limit and seed")
    figure.legend(list(lines.values()), list(lines), loc="outside lower center", ncols=3, frameon=False)
    return figure


def regret(ranking: Ranking, found: Sequence[series.LiveCurves]) -> Figure:
    """A column for each family, and a row for each kind of curve. The optimum is the twin."""
    figure = new_figure(11, 8)
    grid = figure.subplots(len(_LIVE_ROWS), len(ranking.tasks), sharex=True, squeeze=False)
    lines = {}
    for curves in found:
        style = _style(ranking, curves.entry) | ({"linestyle": ":"} if curves.entry.is_yardstick else {})
        for axes, name in zip(grid[:, ranking.tasks.index(curves.family)], _LIVE_ROWS, strict=True):
            (lines[_label(ranking, curves.entry)],) = axes.plot(curves.slots, curves.means[name], **style)
    for row, label in zip(grid, _LIVE_ROWS.values(), strict=True):
        row[0].set_ylabel(label)
        for axes in row:
            axes.set_yscale("symlog", linthresh=100, linscale=1.5)
            axes.yaxis.set_major_formatter(EngFormatter(sep=""))
            _steps_axis(axes)
            axes.set_xlabel("slots" if axes in grid[-1] else "")
    for axes, family in zip(grid[0], ranking.tasks, strict=True):
        axes.set_title(family)
    figure.suptitle(f"{ranking.title}: means over each family's networks. The scales are linear up to 100.", wrap=True)
    figure.legend(list(lines.values()), list(lines), loc="outside lower center", ncols=4, frameon=False)
    return figure
