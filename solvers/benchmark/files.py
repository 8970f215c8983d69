"""What the benchmark writes beside a study's files."""

from collections.abc import Iterator
from pathlib import Path

from massive_mimo_env.inputs.files import write_text
from solvers.benchmark import series
from solvers.benchmark.entry import PARTIAL, Entry
from solvers.benchmark.protocol import V1, Protocol, short_name
from solvers.benchmark.ranking import GIVEN_NOTE, Ranking
from solvers.live.result import CURVES
from solvers.plots import save_figure
from solvers.reports import latex
from solvers.reports.statistics import Estimate, estimate_text
from solvers.reports.table import Table, write_csv
from solvers.scoring.result import miss_text


def files_of(protocol: Protocol) -> tuple[str, ...]:
    """The names of the files that a ranking under a protocol can have."""
    pictures = (f"{name}.{kind}" for name in protocol.pictures for kind in ("csv", "pdf"))
    return (*pictures, "ranking.csv", "ranking.tex", "intervals.pdf", "improvement.csv")


FILES = files_of(V1)


def write_files(ranking: Ranking, folder: Path) -> None:
    """Write the ranking's tables, and its protocol's pictures."""
    from solvers.benchmark import plots

    rows = [_ranking_row(ranking, entry) for entry in ranking.entries]
    write_csv(folder / "ranking.csv", list(rows[0]), [list(row.values()) for row in rows])
    write_text(folder / "ranking.tex", _latex(ranking))
    save_figure(plots.intervals(ranking), folder / "intervals.pdf")
    write_csv(
        folder / "improvement.csv",
        ("policy", "against", "probability", "probability_low", "probability_high"),
        ((each.entry.policy, each.other.policy, *_with_ends(each.probability)) for each in ranking.improvements),
    )

    for name in ranking.protocol.pictures:
        PICTURES[name](ranking, folder)


def _write_profiles(ranking: Ranking, folder: Path) -> None:
    from solvers.benchmark import plots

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


def _write_curves(ranking: Ranking, folder: Path) -> None:
    from solvers.benchmark import plots

    curves = list(series.curves(ranking))
    save_figure(plots.curves(ranking, curves), folder / "curves.pdf")
    write_csv(
        folder / "curves.csv",
        ("policy", "task", "steps", ranking.protocol.metric.name, "lowest", "highest"),
        (
            (curve.entry.policy, curve.task, *point)
            for curve in curves
            for point in zip(curve.steps, curve.middle, curve.low, curve.high, strict=True)
        ),
    )


def _write_multipliers(ranking: Ranking, folder: Path) -> None:
    """The files are left out if no run of the study showed any multipliers."""
    from solvers.benchmark import plots

    if traces := list(series.traces(ranking)):
        save_figure(plots.multipliers(traces), folder / "multipliers.pdf")
        columns = ("policy", "task", "seed", "steps", "cost", "multiplier", "optimal")
        write_csv(folder / "multipliers.csv", columns, (row for trace in traces for row in _trace_rows(trace)))
    else:  # those of an earlier version of the method must not pass for this one's
        (folder / "multipliers.pdf").unlink(missing_ok=True)
        (folder / "multipliers.csv").unlink(missing_ok=True)


def _write_regret(ranking: Ranking, folder: Path) -> None:
    from solvers.benchmark import plots

    curves = list(series.live_curves(ranking))
    save_figure(plots.regret(ranking, curves), folder / "regret.pdf")
    write_csv(
        folder / "regret.csv",
        ("policy", "family", "slots", *CURVES),
        (
            (curve.entry.policy, curve.family, *point)
            for curve in curves
            for point in zip(curve.slots, *curve.means.values(), strict=True)
        ),
    )


PICTURES = {
    "regret": _write_regret,
    "profiles": _write_profiles,
    "curves": _write_curves,
    "multipliers": _write_multipliers,
}
"""What writes each picture that a protocol can name, as a PDF file and a CSV file."""


def _with_ends(estimate: Estimate) -> tuple[float | None, ...]:
    return estimate.value, *(estimate.interval or (None, None))


def _ranking_row(ranking: Ranking, entry: Entry) -> dict[str, object]:
    metric = ranking.protocol.metric.name
    value, low, high = _with_ends(entry.aggregate)
    return {
        "policy": entry.policy,
        "place": ranking.place(entry),
        metric: value,
        f"{metric}_low": low,
        f"{metric}_high": high,
        **{task: entry.on_task(task) for task in ranking.tasks},
        "tasks": len(entry.runs),
        "steps": entry.steps,
        "track": entry.track,
        "given_multipliers": entry.given_multipliers,
        "stored": entry.stored,
        "suite": ranking.suite,
        "protocol": ranking.protocol.version,
        "outside_protocol": "; ".join(entry.departures),
        f"mean_{metric}": entry.mean_score,
        "worst_miss": entry.worst_miss,
        "start_multipliers": " ".join(map(str, entry.start_multipliers or ())),
        "pretrained": entry.pretrained,
        "part": ranking.part,
        "has_every_run": entry.covers_suite,
    }


def _trace_rows(trace: series.Trace) -> Iterator[tuple[object, ...]]:
    for steps, learned in zip(trace.steps, trace.learned, strict=True):
        for cost, pair in enumerate(zip(learned, trace.optimal, strict=True)):
            yield trace.entry.policy, trace.run.task, trace.run.seed, steps, cost, *pair


def _latex(ranking: Ranking) -> str:
    """Stored baselines that count as 0 everywhere are left out. A method without every task has no aggregate."""
    shown = series.drawn(ranking)
    entries = [entry for entry in ranking.entries if entry in shown or entry.scores.pooled().any()]
    rows = [
        (
            entry.policy
            + "†" * entry.given_multipliers
            + "‡" * bool(entry.departures)
            + "§" * bool(entry.start_multipliers)
            + " (pretrained)" * entry.pretrained,
            entry.track.removeprefix("model-"),
            "-" if entry.group == PARTIAL else estimate_text(entry.aggregate, ".3f").replace(" ", "\n", 1),
            "-" if entry.group == PARTIAL else f"{entry.mean_score:.3f}",
            miss_text(entry.worst_miss),
            *entry.cells(ranking.tasks),
        )
        for entry in entries
    ]
    columns = ("Method", "Model", ranking.protocol.metric.label, "Mean", "Worst\nmiss", *map(short_name, ranking.tasks))
    notes = [note for note in ranking.notes() if note != GIVEN_NOTE]
    notes += [GIVEN_NOTE] * any(entry.given_multipliers for entry in entries)
    return latex.document([Table(ranking.title, columns, rows, notes)], ranking.protocol.legend)
