"""A study's report, from its stored rows alone: tables as text, CSV, Markdown and LaTeX, and pictures."""

import csv
import io
import math
import re
import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from massive_mimo_env.inputs.files import PathLike, write_text
from massive_mimo_env.objectives import ENERGY_EFFICIENCY
from massive_mimo_env.units import Units
from solvers.agents.recipes import AGENTS
from solvers.baselines.references import OPTIMA, REFERENCES
from solvers.reports import latex
from solvers.reports.latex import TaskTable
from solvers.reports.records import OPTIONAL_METRICS, Point, Run, Shown
from solvers.reports.statistics import Estimate, Summary
from solvers.scoring.verdict import MET, MISSED, UNDECIDED
from solvers.study.folder import MAP_PICTURE, OPENING, REPORT_FILES, Folder, read_runs
from solvers.study.plan import planned

COLUMNS = (
    "Policy",
    "Score",
    "EE (bit/s/Hz per mW)",
    "Worst shortfall (bit/s/Hz)",
    "Feasible runs",
    "Given the multipliers",
)
_TOLD = (COLUMNS[5], "Steps", "Track")
NO_TRACK = "not stated"
_SCORES = ("score", "strict_score")
_STYLES = {"network_efficiency": "#.4g", "megabits_per_joule": ".5g"}
_STRICT = "Strict score"
_LEGENDS = {"95% interval": "[bootstrap 95% interval]", "range": "(range, with fewer than five seeds)"}
_PAPER_LEGEND = (
    "† is given the multipliers. The shortfall or the delay is that of the worst user. Under Met, ≈ is within sampling "
    "error, and with some the seeds differ."
)
_PAPER_VERDICTS = {MET: "yes", MISSED: "no", UNDECIDED: "≈", "none": "-"}
_PAPER_NAME_WIDTH = 23
_ANY_RUN = Run(
    "", "", None, curve=[Point(0, 0, 0, None)], versions={}
)  # it names the columns where no run has finished
_Row = dict[str, object]


class Report:
    """The tables of a study, finished or not. Notebooks show it as Markdown.

    Args:
        path: The study's folder.

    Attributes:
        runs: The finished and the skipped runs.
        summaries: By task, each policy's statistics over seeds, best first. They are ranked by the strict score if
            all have one, and otherwise by the score.
    """

    def __init__(self, path: PathLike) -> None:
        self.folder = Folder(path)
        settings = self.folder.settings()
        self._planned = planned(settings)
        self._own = settings.get("own", {})
        self.runs = read_runs(path)
        groups: dict[str, dict[str, list[Run]]] = {task: defaultdict(list) for task, _, _ in self._planned}
        for run in self.runs:
            if run.skipped is None:
                groups[run.task][run.policy].append(run)
        self.summaries = {task: _ranked(list(map(Summary.of, each.values()))) for task, each in groups.items()}

    def columns(self, task: str) -> tuple[str, ...]:
        """The headings of a task's table. Only exact runs without a strict score are counted as feasible or not.

        Args:
            task: A key of `summaries`.
        """
        further = [Shown.of(name, self._units(task)).heading for name in self._further(task)]
        strict = [_STRICT] if self._has_strict(task) else []
        feasible = [COLUMNS[4]] if self._counts_feasible(task) else []
        objective = self.summaries[task][0].objective if self.summaries[task] else ENERGY_EFFICIENCY
        return *COLUMNS[:2], *strict, objective.short_heading, *further, "Verdict", *feasible, *_TOLD

    def _has_strict(self, task: str) -> bool:
        return any(summary.strict_score for summary in self.summaries[task])

    def _counts_feasible(self, task: str) -> bool:
        runs = [run for summary in self.summaries[task] for run in summary.runs]
        return not self._has_strict(task) and not any(run.sampled for run in runs)

    def _units(self, task: str) -> Units:
        return self.summaries[task][0].runs[0].units if self.summaries[task] else Units()

    def _further(self, task: str) -> list[str]:
        """The fields in the columns after the objective."""
        found = {name for summary in self.summaries[task] for name in summary.further}
        if "megabits_per_joule" in found:
            found.remove("network_efficiency")
        return ["worst_shortfall", *(name for name in OPTIONAL_METRICS if name in found)]

    def rows(self, task: str) -> list[tuple[str, ...]]:
        """The cells under `columns`.

        Args:
            task: A key of `summaries`.
        """
        return [
            (
                summary.policy,
                _score(summary.score, summary.sampling_error),
                *([_score(summary.strict_score, summary.strict_sampling_error)] if self._has_strict(task) else []),
                estimate_text(summary.objective_value, "#.5g"),
                *(estimate_text(summary.shown(name), _STYLES.get(name, ".3g")) for name in self._further(task)),
                summary.verdict,
                *([f"{summary.feasible_runs} of {len(summary.runs)}"] if self._counts_feasible(task) else []),
                "yes" if summary.runs[0].given_multipliers else "no",
                steps_text(summary.runs),
                self.track(summary.runs[0]),
            )
            for summary in self.summaries[task]
        ]

    def is_own(self, policy: str) -> bool:
        """Whether a method is the user's own.

        Args:
            policy: The method's name in the tables.
        """
        return policy in self._own

    def track(self, run: Run) -> str:
        """What a run's method is told. Rows of releases up to 1.2.0 have a track only if the method is ours.

        Args:
            run: One of `runs`.
        """
        ours = None if run.policy in self._own else AGENTS.get(run.policy) or REFERENCES.get(run.policy)
        return run.track or (ours.track if ours else NO_TRACK)

    def notes(self, task: str) -> list[str]:
        """What was skipped, sampled, tuned or left unfinished. Policies with one note share a line.

        Args:
            task: A key of `summaries`.
        """
        runs = [run for run in self.runs if run.task == task]
        said: dict[str, dict[str, None]] = defaultdict(dict)
        for run in runs:
            for note in [*run.assumptions, *run.notes] if run.skipped is None else [f"Skipped. {run.skipped}"]:
                said[note][run.policy] = None
        unfinished = Counter(policy for name, policy, _ in self._planned if name == task)
        unfinished -= Counter(run.policy for run in runs)
        for policy, count in unfinished.items():
            said[f"Unfinished runs: {count}. Repeat the study's command to finish them."][policy] = None
        everyone = {summary.policy for summary in self.summaries[task]}
        notes = [
            note if set(who) == everyone and len(who) > 1 else f"{', '.join(who)}: {note}" for note, who in said.items()
        ]
        for library in dict.fromkeys(library for run in runs for library in run.versions):
            used = sorted({run.versions[library] for run in runs if library in run.versions})
            if len(used) > 1:
                notes.append(f"The runs used different versions of {library}: {', '.join(used)}.")
        if task == next(iter(self.summaries)) and (strays := self.folder.strays()):
            places = ", ".join(place.relative_to(self.folder.path).as_posix() for place in strays)
            notes.append(
                f"Not shown, since study.json does not list them: {places}. To add such runs, repeat the study's "
                "command with their agents and seeds."
            )
        return notes

    @property
    def legend(self) -> str:
        """How to read the tables."""
        kinds = {_spread(summary) for each in self.summaries.values() for summary in each}
        spreads = " or ".join(_LEGENDS[kind] for kind in _LEGENDS if kind in kinds)
        sentences = [
            "The optimum scores 1 and the best constant power 0. The score charges for missed rate at the "
            "optimal multipliers, so read it with the shortfall."
        ]
        if any(run.can_pass_one or run.cannot_reach_one for run in self.runs):
            sentences = [
                "The best constant power scores 0. A score of 1 is the optimum's, unless a note says "
                "otherwise. The score charges for missed rate, so read it with the shortfall."
            ]
        if any(run.delays_slots is not None for run in self.runs):
            sentences.append("The score charges for delay in the same way.")
        if any(map(self._has_strict, self.summaries)):
            sentences.append(
                "The strict score gives no credit for what is spare and charges twice for a miss, so in it "
                "that constant power can get less than 0."
            )
        sentences.append(
            "'Given the multipliers' means that the policy was trained or computed with the optimal prices."
        )
        sentences.append("The verdict says whether the limits are met.")
        if any(run.score_interval for run in self.runs):
            sentences.append("± is the 95% interval from sampling the slots.")
        if spreads:
            sentences.append(f"Over seeds: the interquartile mean {spreads}.")
        return " ".join(sentences)

    def table(self, task: str) -> str:
        """One task's table, in Markdown.

        Args:
            task: A key of `summaries`.
        """
        return markdown_table(self.columns(task), self.rows(task))

    def markdown(self) -> str:
        """All tables, with their notes and the legend."""
        parts = []
        for task in self.summaries:
            notes = "\n".join(f"- {plain_markdown(note)}" for note in self.notes(task))
            parts += [f"## {plain_markdown(task)}", self.table(task), notes]
        return "\n\n".join(filter(None, [*parts, self.legend])) + "\n"

    def latex(self) -> str:
        """A LaTeX document with a booktabs table for each task. Those have few columns, to fit one of a paper."""
        return latex.document(map(self._paper_table, self.summaries), f"{self.legend} {_PAPER_LEGEND}")

    def _paper_table(self, task: str) -> TaskTable:
        summaries = self.summaries[task]
        objective = summaries[0].objective if summaries else ENERGY_EFFICIENCY
        units = self._units(task)
        miss_heading = f"Shortfall\n({units.rate.name})"
        miss_values = [summary.worst_shortfall.scaled(units.rate.factor) for summary in summaries]
        if "worst_delay" in self._further(task) and not any(summary.largest_shortfall for summary in summaries):
            miss_heading = f"Delay\n({units.delay.name})"
            miss_values = [summary.further["worst_delay"].scaled(units.delay.factor) for summary in summaries]
        strict = _all_strict(summaries)
        rows = [
            (
                textwrap.fill(summary.policy, _PAPER_NAME_WIDTH) + "†" * summary.runs[0].given_multipliers,
                re.sub(r" (?=[(\[])", "\n", _ranking_score(summary, strict)),
                f"{summary.objective_value.value:#.4g}",
                f"{miss.value:.3g}" if miss.value == 0 or miss.value >= 0.01 else f"{miss.value:.4f}",
                _PAPER_VERDICTS.get(summary.verdict, "some"),
            )
            for summary, miss in zip(summaries, miss_values, strict=True)
        ]
        unit = objective.unit.replace(" per", "\nper")
        columns = ("Policy", _STRICT if strict else "Score", f"{objective.short_name}\n({unit})", miss_heading, "Met")
        return TaskTable(task, columns, rows, self.notes(task))

    _repr_markdown_ = __str__ = markdown


def write_report(path: PathLike) -> Report:
    """Write the tables and pictures of a study, finished or not, from its stored runs alone.

    Args:
        path: The study's folder.

    Returns:
        The report.
    """
    from solvers.plots import save_figure
    from solvers.reports import plots

    report = Report(path)
    results, summary, page, curves, scatter, times, tex = (report.folder.path / name for name in REPORT_FILES)
    summaries = [summary for each in report.summaries.values() for summary in each]
    finished = [run for run in report.runs if run.skipped is None]
    unneeded = _unneeded_columns(finished, summaries)
    rows = [_result_row(run) | {"track": report.track(run)} for run in finished]
    _write_rows(results, rows, unneeded, _result_row(_ANY_RUN) | {"track": ""})
    unneeded -= {f"{name}_{end}" for name in set(_SCORES) - unneeded for end in ("low", "high")}  # over seeds
    rows = [_summary_row(each) | {"track": report.track(each.runs[0])} for each in summaries]
    _write_rows(summary, rows, unneeded, _summary_row(Summary.of([_ANY_RUN])) | {"track": ""})
    pictures = ""
    drawn = {task: each for task, each in report.summaries.items() if each}
    if any(summary.trained for each in drawn.values() for summary in each):
        save_figure(plots.learning_curves(drawn), curves)
        pictures += f"\n![Learning curves]({curves.name})\n"
    if drawn:
        save_figure(plots.efficiency_against_shortfall(drawn), scatter)
        pictures += f"\n![The objective against the shortfall]({scatter.name})\n"
    timed = {task: [row for row in each if "decision_ms" in row.further and row.score] for task, each in drawn.items()}
    if timed := {task: each for task, each in timed.items() if each}:
        save_figure(plots.score_against_time(timed), times)
        pictures += f"\n![Score against time per decision]({times.name})\n"
    if (report.folder.path / MAP_PICTURE).exists():
        pictures += f"\n![The gains that were read]({MAP_PICTURE})\n"
    write_text(tex, report.latex())
    opening = report.folder.path / OPENING
    answer = opening.read_text(encoding="utf-8", errors="replace") + "\n" if opening.is_file() else ""
    write_text(page, f"# Results\n\n{answer}{report.markdown()}{pictures}")
    return report


def write_csv(path: PathLike, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8 CSV atomically. Text that a spreadsheet would run as a formula gets a leading quote."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for row in rows:
        writer.writerow(_cell(value) for value in row)
    write_text(path, text.getvalue())


def _cell(value: object) -> object:
    if not isinstance(value, str):
        return value
    value = re.sub(r"[\r\n\t]", " ", value)
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value


def markdown_table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table whose first column has names, and is aligned to the left."""
    lines = [
        columns,
        ["---", *["---:"] * (len(columns) - 1)],
        *((plain_markdown(name), *cells) for name, *cells in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def plain_markdown(text: str) -> str:
    """Text that Markdown shows as it is."""
    text = re.sub(r"[\\`*\[\]|~$#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def steps_text(runs: Sequence[Run]) -> str:
    """The most training steps that any of some runs took."""
    if runs[0].seed is None:
        return "0"
    if any(run.steps is None for run in runs):
        return "not counted"
    return f"{max(run.steps or 0 for run in runs):,}"


def _all_strict(summaries: Sequence[Summary]) -> bool:
    return bool(summaries) and all(summary.strict_score for summary in summaries)


def _ranked(summaries: Sequence[Summary]) -> list[Summary]:
    strict = _all_strict(summaries)
    return sorted(summaries, key=lambda summary: _rank(summary, summary.strict_score if strict else summary.score))


def _rank(summary: Summary, score: Estimate | None) -> tuple[float, ...]:
    if score is None or summary.score is None:
        late = summary.further.get("worst_excess_delay")
        return summary.worst_shortfall.value, late.value if late else 0, -summary.objective_value.value
    is_optimum = summary.policy in OPTIMA and math.isclose(summary.score.value, 1, abs_tol=1e-3)  # not so under a delay
    return not is_optimum, -score.value


def _spread(summary: Summary) -> str:
    """What the low and the high ends of its estimates are."""
    estimate = summary.energy_efficiency
    if estimate.interval is None:
        return ""
    return "range" if estimate.is_range else "95% interval"


def estimate_text(estimate: Estimate | None, style: str) -> str:
    """An estimate and any interval or range, in a format such as ".3f"."""
    if estimate is None:
        return "none"
    pattern = " ({} to {})" if estimate.is_range else " [{}, {}]"
    interval = estimate.interval and pattern.format(*(format(end, style) for end in estimate.interval))
    return f"{estimate.value:{style}}{interval or ''}"


def _ranking_score(summary: Summary, strict: bool) -> str:
    if strict:
        return _score(summary.strict_score, summary.strict_sampling_error)
    return _score(summary.score, summary.sampling_error)


def _score(score: Estimate | None, error: float | None) -> str:
    if error is None or score is None:
        return estimate_text(score, "z.3f")
    value, _, spread = estimate_text(score, "z.3f").partition(" ")
    return f"{value} ± {error:.{3 if error > 5e-4 else 4}f} {spread}".rstrip()


def _unneeded_columns(runs: Sequence[Run], summaries: Sequence[Summary]) -> set[str]:
    """A study keeps the columns that it has always had, unless some row needs more."""
    unneeded = {name for name in OPTIONAL_METRICS if not any(name in summary.further for summary in summaries)}
    if all(summary.objective is ENERGY_EFFICIENCY for summary in summaries):
        unneeded |= {"objective", "objective_value"}
    if not any(run.can_pass_one for run in runs):
        unneeded.add("score_ceiling")
    if runs and all(run.result.strict_score is None for run in runs):
        unneeded.add("strict_score")
    with_ends = unneeded if any(run.score_interval for run in runs) else {*unneeded, *_SCORES}
    return unneeded | {f"{name}_{end}" for name in with_ends for end in ("low", "high")}


def _write_rows(path: PathLike, rows: Sequence[_Row], unneeded: set[str], example: _Row) -> None:
    columns = [name for name in example if name not in unneeded]
    write_csv(path, columns, ([row[name] for name in columns] for row in rows))


def _fields(record: object, *names: str) -> _Row:
    return {name: getattr(record, name) for name in names}


def _result_row(run: Run) -> _Row:
    low, high = run.score_interval or (None, None)
    row = _fields(run, "task", "policy", "seed") | _fields(run.result, "energy_efficiency", "worst_shortfall", "score")
    row |= _fields(run, "feasible", "given_multipliers") | {"steps": run.result.steps, "sampled": run.sampled}
    row |= _fields(run.result, *OPTIONAL_METRICS) | {"score_low": low, "score_high": high}
    row |= _fields(run, "verdict", "score_ceiling", "objective")
    low, high = run.strict_score_interval or (None, None)
    return (
        row
        | _fields(run.result, "objective_value", "strict_score")
        | {"strict_score_low": low, "strict_score_high": high}
    )


def _summary_row(summary: Summary) -> _Row:
    def estimates(*names: str) -> _Row:
        cells: _Row = {}
        for name in names:
            estimate = summary.further.get(name) or getattr(summary, name, None)
            low, high = (estimate and estimate.interval) or (None, None)
            cells |= {name: estimate and estimate.value, f"{name}_low": low, f"{name}_high": high}
        return cells

    first = summary.runs[0]
    row = _fields(first, "task", "policy") | {"runs": len(summary.runs)}
    row |= estimates("score", "energy_efficiency", "worst_shortfall") | _fields(summary, "largest_shortfall")
    row |= {"feasible_share": summary.feasible_runs / len(summary.runs), "given_multipliers": first.given_multipliers}
    row |= {"low_and_high": _spread(summary)} | estimates(*OPTIONAL_METRICS) | _fields(summary, "verdict")
    row |= _fields(first, "objective") | estimates("objective_value", "strict_score")
    return row | {"steps": max(run.result.steps for run in summary.runs)}
