"""The score against one number, for a study whose variants differ in that number alone."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from solvers.reports.statistics import Summary
from solvers.reports.table import write_csv

FILES = ("variants.csv", "variants.pdf")
_NUMBER_IN_LABEL = re.compile(r"(?:(?<= with )|(?<=, ))([\w.]+)=(-?[\d.]+(?:e[-+]?\d+)?)(?=, |$)")
_MOST_TICKS = 8
_LOG_AXIS_FROM = 20  # the ratio of the highest value to the lowest


class _Row(NamedTuple):
    task: str
    policy: str
    """Like `task`, without the varied number."""
    value: float
    score: float
    low: float | None
    high: float | None


def _numbers(summary: Summary) -> dict[str, float]:
    labels = (summary.runs[0].task, summary.policy)
    return {name: float(value) for label in labels for name, value in _NUMBER_IN_LABEL.findall(label)}


def write_variants(summaries: Sequence[Summary], folder: Path) -> None:
    """Write `FILES` if just one number varies, and otherwise remove those of an earlier state of the study."""
    values = defaultdict(set)
    for name, value in (pair for summary in summaries for pair in _numbers(summary).items()):
        values[name].add(value)
    varied = [name for name in values if len(values[name]) > 1]
    scored = [each for each in summaries if len(varied) == 1 and varied[0] in _numbers(each) and each.score]
    if not scored:
        for file in FILES:
            (folder / file).unlink(missing_ok=True)
        return
    (name,) = varied
    metric = "strict_score" if all(summary.strict_score for summary in scored) else "score"
    varied_part = re.compile(rf"( with|,) {re.escape(name)}=[^,]+")
    rows = []
    for summary in scored:
        task, policy = (varied_part.sub("", label) for label in (summary.runs[0].task, summary.policy))
        score = getattr(summary, metric)
        rows.append(_Row(task, policy, _numbers(summary)[name], score.value, *(score.interval or (None, None))))
    rows.sort(key=lambda row: row[:3])
    write_csv(folder / FILES[0], ("task", "policy", name, metric, f"{metric}_low", f"{metric}_high"), rows)
    _draw(rows, name, metric, folder / FILES[1])


def _draw(rows: Sequence[_Row], name: str, metric: str, path: Path) -> None:
    from solvers.plots import COLOURS, literal, new_figure, save_figure

    lines = defaultdict(list)
    has_many_tasks = len({row.task for row in rows}) > 1
    for row in rows:
        lines[f"{row.policy} on {row.task}" if has_many_tasks else row.policy].append(row)
    figure = new_figure(8, 4)
    axes = figure.subplots()
    for index, (label, line) in enumerate(lines.items()):
        rounds, colour = divmod(index, len(COLOURS))
        _, _, values, scores, lows, highs = zip(*line, strict=True)
        axes.plot(values, scores, "o" + ("-", "--", ":")[rounds % 3], color=COLOURS[colour], label=f" {literal(label)}")
        if None not in lows:
            axes.fill_between(values, lows, highs, color=COLOURS[colour], alpha=0.15, linewidth=0)
    lowest = min(row.value for row in rows)
    if 0 < _LOG_AXIS_FROM * lowest <= max(row.value for row in rows):
        axes.set_xscale("log")
    tried = sorted({row.value for row in rows})
    if len(tried) <= _MOST_TICKS:
        axes.set_xticks(tried, [f"{value:g}" for value in tried])
        axes.set_xticks([], minor=True)
    if min(row.score for row in rows) < -2 and max(row.score for row in rows) > 0:
        axes.set_yscale("symlog", linthresh=1)
    axes.set(xlabel=literal(name), ylabel=metric.replace("_", " "))
    axes.grid(alpha=0.25)
    axes.legend(loc="center left", bbox_to_anchor=(1.02, 0.5), frameon=False)
    save_figure(figure, path)
