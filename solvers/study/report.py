"""A study's report, from its stored rows alone: tables as text, CSV, Markdown and LaTeX, and pictures."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from massive_mimo_env.inputs.files import PathLike, write_text
from solvers.agents.recipes import AGENTS
from solvers.baselines.references import OPTIMA, REFERENCES
from solvers.reports import latex
from solvers.reports.csv_files import CsvFiles
from solvers.reports.records import Run, mixed_scoring_notes
from solvers.reports.statistics import Summary
from solvers.reports.table import Table, markdown, markdown_table
from solvers.reports.task_tables import PAPER_LEGEND, TaskTables, ranked
from solvers.reports.variants import write_variants
from solvers.scoring.estimates import NO_LIMIT_BINDS_NOTE
from solvers.study.folder import MAP_PICTURE, OPENING, REPORT_FILES, Folder, read_runs
from solvers.study.plan import planned

NO_TRACK = "not stated"
_FIRST_REFERENCES = (*OPTIMA, "adp", "best-constant", "full-power", "random")
_LEGENDS = {"95% interval": "[95% interval]", "range": "(range, with fewer than five seeds)"}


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
        self.summaries = {task: ranked(list(map(Summary.of, each.values()))) for task, each in groups.items()}

    def _tables(self, task: str) -> TaskTables:
        return TaskTables(task, self.summaries[task], self.notes(task), self.track)

    def table_of(self, task: str) -> Table:
        """A task's full table with its notes, as plain text.

        Args:
            task: A key of `summaries`.
        """
        return self._tables(task).full()

    def first_table(self, task: str, all_rows: bool = False) -> Table:
        """A narrow table for a newcomer, with the agents' advice and whatever the agents lack as its notes.

        Args:
            task: A key of `summaries`.
            all_rows: Keep every baseline. By default there are the optimum, the best other, and a few simple ones.
        """
        summaries = self.summaries[task]
        ours = [each.policy for each in summaries if not each.trained and not self.is_own(each.policy)]
        others = [name for name in ours if name not in (*_FIRST_REFERENCES, "value-iteration")]
        hidden = [] if all_rows else ["value-iteration", *others[1:]]  # the first would repeat the optimum
        agents = [each for each in summaries if each.policy not in ours]
        users_runs = [
            run for run in self.runs if run.task == task and (run.seed is not None or self.is_own(run.policy))
        ]
        noted_runs = users_runs or [summary.runs[0] for summary in summaries[:1]]
        notes = self._notes_on(task, list(filter(_needs_its_notes, noted_runs)))
        for summary in agents:
            worst_run = min(summary.runs, key=lambda run: run.result.strict_score or 0)
            seed = f", seed {worst_run.seed}" * (len(summary.runs) > 1)
            notes += [f"{summary.policy}{seed}: {sentence}" for sentence in worst_run.advice]
        if given := [each.policy for each in agents if each.runs[0].given_multipliers]:
            notes.append(f"{', '.join(given)}: Trained with the optimal multipliers in its reward.")
        return TaskTables(task, [each for each in summaries if each.policy not in hidden], notes, self.track).first()

    def columns(self, task: str) -> tuple[str, ...]:
        """The headings of a task's table. Only exact runs without a strict score are counted as feasible or not.

        Args:
            task: A key of `summaries`.
        """
        return tuple(self.table_of(task).columns)

    def rows(self, task: str) -> list[tuple[str, ...]]:
        """The cells under `columns`.

        Args:
            task: A key of `summaries`.
        """
        return list(map(tuple, self.table_of(task).rows))

    def is_own(self, policy: str) -> bool:
        """Whether a method is the user's own.

        Args:
            policy: The method's name in the tables.
        """
        return policy in self._own

    def track(self, run: Run) -> str:
        """What a run's method is told. If the row does not say, only our own methods have a track.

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
        return self._notes_on(task, [run for run in self.runs if run.task == task])

    def _notes_on(self, task: str, chosen_runs: Sequence[Run]) -> list[str]:
        """The notes of some runs, and those of the task as a whole."""
        runs = [run for run in self.runs if run.task == task]
        said: dict[str, dict[str, None]] = defaultdict(dict)
        for run in chosen_runs:
            for note in [*run.assumptions, *run.notes] if run.skipped is None else [f"Skipped. {run.skipped}"]:
                said[note][run.policy] = None
        unfinished = Counter(policy for name, policy, _ in self._planned if name == task)
        unfinished -= Counter(run.policy for run in runs)
        for policy, count in unfinished.items():
            said[f"Unfinished runs: {count}. Repeat the study's command with --resume to finish them."][policy] = None
        everyone = {summary.policy for summary in self.summaries[task]}
        notes = [
            note if set(who) == everyone and len(who) > 1 else f"{', '.join(who)}: {note}" for note, who in said.items()
        ]
        for library in dict.fromkeys(library for run in runs for library in run.versions):
            used = sorted({run.versions[library] for run in runs if library in run.versions})
            if len(used) > 1:
                notes.append(f"The runs used different versions of {library}: {', '.join(used)}.")
        notes += mixed_scoring_notes(runs)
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
        kinds = {summary.spread for each in self.summaries.values() for summary in each}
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
        if any(summary.strict_score for each in self.summaries.values() for summary in each):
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
        tables = [markdown(self.table_of(task), title_level=2) for task in self.summaries]
        return "\n\n".join([*tables, self.legend]) + "\n"

    def latex(self) -> str:
        """A LaTeX document with a booktabs table for each task. The tables have few columns, to fit one of a paper."""
        tables = [self._tables(task).for_a_paper() for task in self.summaries]
        return latex.document(tables, f"{self.legend} {PAPER_LEGEND}")

    _repr_markdown_ = __str__ = markdown


def _needs_its_notes(run: Run) -> bool:
    """Whether a row would mislead without its notes."""
    if run.skipped is not None or run.changed_fields or run.start_multipliers or NO_LIMIT_BINDS_NOTE in run.notes:
        return True
    has_other_scale = run.result.strict_score is None or run.can_pass_one or run.cannot_reach_one
    return has_other_scale or (run.is_of_function and (run.steps or 0) > run.settings["steps"])


def write_report(path: PathLike) -> Report:
    """Write the tables and pictures of a study, finished or not, from its stored runs alone.

    Args:
        path: The study's folder.

    Returns:
        The report.
    """
    report = Report(path)
    folder = report.folder.path
    results, summary, page, *_, tex = (folder / name for name in REPORT_FILES)
    summaries = [each for of_task in report.summaries.values() for each in of_task]
    csv_files = CsvFiles([run for run in report.runs if run.skipped is None], summaries, report.track)
    csv_files.write_results(results)
    csv_files.write_summary(summary)
    write_variants(summaries, folder)
    pictures = {} if "live_slots" in report.folder.settings() else _write_pictures(report)
    if (folder / MAP_PICTURE).exists():
        pictures[MAP_PICTURE] = "The gains that were read"
    write_text(tex, report.latex())
    opening = folder / OPENING
    answer = opening.read_text(encoding="utf-8", errors="replace") + "\n" if opening.is_file() else ""
    links = "".join(f"\n![{caption}]({name})\n" for name, caption in pictures.items())
    write_text(page, f"# Results\n\n{answer}{report.markdown()}{links}")
    return report


def _write_pictures(report: Report) -> dict[str, str]:
    """Draw the pictures that the runs give. Returns each one's caption, by the name of its file."""
    from solvers.plots import save_figure
    from solvers.reports import plots

    drawn = {task: each for task, each in report.summaries.items() if each}
    timed = {task: [row for row in each if "decision_ms" in row.further and row.score] for task, each in drawn.items()}
    trained = {task: each for task, each in drawn.items() if any(summary.trained for summary in each)}
    pictures = [
        ("learning_curves.png", "Learning curves", plots.learning_curves, trained),
        ("efficiency_shortfall.png", "The objective against the shortfall", plots.efficiency_against_shortfall, drawn),
        ("score_time.png", "Score against time per decision", plots.score_against_time, timed),
    ]
    captions = {}
    for name, caption, draw, by_task in pictures:
        if tasks := {task: summaries for task, summaries in by_task.items() if summaries}:
            save_figure(draw(tasks), report.folder.path / name)
            captions[name] = caption
    return captions
