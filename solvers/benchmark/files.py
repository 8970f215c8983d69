"""What the benchmark writes beside a study's files."""

from collections.abc import Iterator
from pathlib import Path

from massive_mimo_env.inputs.files import write_text
from solvers.benchmark import protocol, series
from solvers.benchmark.ranking import LEGEND, PARTIAL, Entry, Ranking, miss_text
from solvers.reports import latex
from solvers.reports.statistics import Estimate
from solvers.study.report import estimate_text, write_csv

FILES = (
    *(f"{name}.{kind}" for name in ("profiles", "curves", "multipliers") for kind in ("csv", "pdf")),
    "ranking.csv",
    "ranking.tex",
    "intervals.pdf",
    "improvement.csv",
)


def write_files(ranking: Ranking, folder: Path) -> None:
    """Write all `FILES`. Those of the multipliers are left out if no run of the study showed any."""
    from solvers.benchmark import plots
    from solvers.plots import save_figure

    rows = [_ranking_row(ranking, entry) for entry in ranking.entries]
    write_csv(folder / "ranking.csv", list(rows[0]), [list(row.values()) for row in rows])
    write_text(folder / "ranking.tex", _latex(ranking))
    save_figure(plots.intervals(ranking), folder / "intervals.pdf")
    write_csv(
        folder / "improvement.csv",
        ("policy", "against", "probability", "probability_low", "probability_high"),
        ((each.entry.policy, each.other.policy, *_with_ends(each.probability)) for each in ranking.improvements),
    )

    profiles = list(series.profiles(ranking))
    save_figure(plots.profiles(ranking, profiles), folder / "profiles.pdf")
    write_csv(
        folder / "profiles.csv",
        ("policy", "threshold", "share_above", "share_low", "share_high"),
        (
            (entry.policy, round(threshold, 3), *(None if part is None else part[index] for part in profile))
            for entry, profile in profiles
            for index, threshold in enumerate(series.THRESHOLDS)
        ),
    )

    curves = list(series.curves(ranking))
    save_figure(plots.curves(ranking, curves), folder / "curves.pdf")
    write_csv(
        folder / "curves.csv",
        ("policy", "task", "steps", "strict_score", "lowest", "highest"),
        (
            (curve.entry.policy, curve.task, *point)
            for curve in curves
            for point in zip(curve.steps, curve.middle, curve.low, curve.high, strict=True)
        ),
    )

    if traces := list(series.traces(ranking)):
        save_figure(plots.multipliers(traces), folder / "multipliers.pdf")
        columns = ("policy", "task", "seed", "steps", "cost", "multiplier", "optimal")
        write_csv(folder / "multipliers.csv", columns, (row for trace in traces for row in _trace_rows(trace)))
    else:  # those of an earlier version of the method must not pass for this one's
        (folder / "multipliers.pdf").unlink(missing_ok=True)
        (folder / "multipliers.csv").unlink(missing_ok=True)


def _with_ends(estimate: Estimate) -> tuple[float | None, ...]:
    return estimate.value, *(estimate.interval or (None, None))


def _ranking_row(ranking: Ranking, entry: Entry) -> dict[str, object]:
    value, low, high = _with_ends(entry.strict_score)
    return {
        "policy": entry.policy,
        "place": ranking.place(entry),
        "strict_score": value,
        "strict_score_low": low,
        "strict_score_high": high,
        **{task: entry.on_task(task) for task in ranking.tasks},
        "tasks": len(entry.runs),
        "steps": entry.steps,
        "track": entry.track,
        "given_multipliers": entry.given_multipliers,
        "stored": entry.stored,
        "suite": ranking.suite,
        "protocol": protocol.VERSION,
        "outside_protocol": "; ".join(entry.departures),
        "mean_strict_score": entry.mean_score,
        "worst_miss": entry.worst_miss,
        "start_multipliers": " ".join(map(str, entry.start_multipliers or ())),
    }


def _trace_rows(trace: series.Trace) -> Iterator[tuple[object, ...]]:
    for steps, learned in zip(trace.steps, trace.learned, strict=True):
        for cost, pair in enumerate(zip(learned, trace.optimal, strict=True)):
            yield trace.entry.policy, trace.run.task, trace.run.seed, steps, cost, *pair


def _latex(ranking: Ranking) -> str:
    """Stored baselines that count as 0 everywhere are left out. A method without every task has no one number."""
    shown = series.drawn(ranking)
    entries = [entry for entry in ranking.entries if entry in shown or entry.scores.pooled().any()]
    rows = [
        (
            entry.policy
            + "†" * entry.given_multipliers
            + "‡" * bool(entry.departures)
            + "§" * bool(entry.start_multipliers),
            entry.track.removeprefix("model-"),
            "-" if entry.group == PARTIAL else estimate_text(entry.strict_score, ".3f").replace(" ", "\n", 1),
            "-" if entry.group == PARTIAL else f"{entry.mean_score:.3f}",
            miss_text(entry.worst_miss),
            *entry.cells(ranking.tasks),
        )
        for entry in entries
    ]
    columns = ("Method", "Model", "Strict score", "Mean", "Worst\nmiss", *map(protocol.short_name, ranking.tasks))
    notes = [note for note in ranking.notes() if not note.startswith("†")]
    notes += ["† is given the multipliers."] * any(entry.given_multipliers for entry in entries)
    return latex.document([latex.TaskTable(ranking.title, columns, rows, notes)], LEGEND)
