"""`Ranking`: the methods of a study beside the stored ones, by the protocol's one number."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from massive_mimo_env import TASKS
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.files import PathLike
from solvers.baselines.references import OPTIMA
from solvers.benchmark import protocol, statistics
from solvers.benchmark.statistics import Scores
from solvers.reports.records import Run
from solvers.reports.statistics import Estimate, interquartile_mean
from solvers.study.plan import tasks_in
from solvers.study.report import Report, estimate_text, markdown_table, plain_markdown

RANKED = "Ranked"
GIVEN = "Given the multipliers"
PARTIAL = "On only some of the tasks"
LEGEND = (
    "The strict score is the interquartile mean over tasks and seeds [stratified bootstrap 95% interval, from five "
    "seeds up], where a run below 0 counts as 0. The mean is over the same runs, and also shows a task on which a "
    "method fails. The worst miss is that of any limit in any run, as a share of the limit. A task's column is the "
    "interquartile mean over its seeds, as it is. The optimum is the yardstick, and has no place."
)
_UNCOUNTED_TRAINING = "it is a policy of your own, so any training behind it was not counted"


@dataclass(frozen=True, eq=False)
class Entry:
    """One method on one suite."""

    policy: str
    runs: Mapping[str, Sequence[Run]]
    """The method's finished runs, for each task that has any."""
    track: str
    stored: bool
    """Whether its rows came with the package."""
    covers_suite: bool
    is_users_policy: bool = False
    """Whether it is a user's own policy, which was given with the references and may have been trained."""

    @property
    def all_runs(self) -> list[Run]:
        """The runs of all tasks."""
        return [run for each in self.runs.values() for run in each]

    @property
    def trained(self) -> bool:
        """Whether it is an agent."""
        return self.all_runs[0].seed is not None

    @property
    def given_multipliers(self) -> bool:
        """Whether any run was given them."""
        return any(run.given_multipliers for run in self.all_runs)

    @property
    def group(self) -> str:
        """The heading under which it stands. Only `RANKED` methods get a place."""
        if not self.covers_suite:
            return PARTIAL
        return GIVEN if self.given_multipliers else RANKED

    @cached_property
    def departures(self) -> list[str]:
        """How it is outside the protocol."""
        return [_UNCOUNTED_TRAINING] if self.is_users_policy else protocol.departures(self.runs)

    @property
    def is_yardstick(self) -> bool:
        """Whether it is the optimum, which defines the score and does not compete."""
        return not self.trained and not self.is_users_policy and self.all_runs[0].policy in OPTIMA

    @property
    def steps(self) -> int | None:
        """The most env steps that any of its runs took, or `None` if they were not counted."""
        steps = [run.steps for run in self.all_runs]
        return None if self.is_users_policy or None in steps else max(each or 0 for each in steps)

    @property
    def start_multipliers(self) -> Sequence[float] | None:
        """The first start of the multipliers that any of its runs chose, other than zero."""
        return next((run.start_multipliers for run in self.all_runs if run.start_multipliers), None)

    @property
    def worst_miss(self) -> float:
        """The most by which any of its runs misses a limit, as a share of that limit."""
        return max(map(protocol.worst_miss, self.all_runs))

    @property
    def mean_score(self) -> float:
        """The plain mean of the scores whose interquartile mean is `strict_score`."""
        return float(self.scores.pooled().mean())

    def has_budget_of(self, other: "Entry") -> bool:
        """Whether it is fair to compare the two. A policy that needs no training suits any budget."""
        budgets = {run.budget for entry in (self, other) if entry.trained for run in entry.all_runs}
        return len(budgets) <= 1

    @cached_property
    def scores(self) -> Scores:
        """As the protocol counts them."""
        by_task = {task: np.array([protocol.counted_score(run) for run in each]) for task, each in self.runs.items()}
        return Scores(by_task, self.trained)

    @cached_property
    def strict_score(self) -> Estimate:
        """The one number, over the tasks that it has."""
        return statistics.aggregate(self.scores)

    def on_task(self, task: str) -> float | None:
        """The interquartile mean of its strict scores on one task, which may be negative."""
        if task not in self.runs:
            return None
        return float(interquartile_mean([run.result.strict_score or 0.0 for run in self.runs[task]]))

    def cells(self, tasks: Sequence[str]) -> list[str]:
        """`on_task`, for a table."""
        return ["-" if score is None else f"{score:z.3f}" for score in map(self.on_task, tasks)]


class Table(NamedTuple):
    """A table, as plain text."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]


class Improvement(NamedTuple):
    """The probability that a method of the study improves on another."""

    entry: Entry
    other: Entry
    probability: Estimate


def entries_of(report: Report, tasks: Sequence[str], stored: bool) -> list[Entry]:
    """The methods that have finished any run on these tasks."""
    runs: dict[str, dict[str, list[Run]]] = defaultdict(dict)
    for task in tasks:
        for summary in report.summaries.get(task, ()):
            runs[summary.policy][task] = list(summary.runs)
    entries = []
    for policy, by_task in runs.items():
        first_run = next(iter(by_task.values()))[0]
        is_users_policy = first_run.seed is None and report.is_own(policy)
        entries.append(
            Entry(policy, by_task, report.track(first_run), stored, len(by_task) == len(tasks), is_users_policy)
        )
    return entries


def miss_text(share: float) -> str:
    """A miss as a percentage. One that is above 0 never shows as 0."""
    if 0 < share < 0.001:
        return "<0.1%"
    return f"{share:.1%}" if 0 < share < 1 else f"{share:.0%}"


def _notes_of(entry: Entry) -> Iterator[str]:
    """What a method's runs assume or lack. A note that holds on only some of its tasks names those."""
    tasks_by_note: dict[str, dict[str, None]] = defaultdict(dict)
    for run in entry.all_runs:
        lacks = ["A run without a strict score counts as 0."] if run.result.strict_score is None else []
        for note in [*run.assumptions, *lacks]:
            tasks_by_note[note][protocol.short_name(run.task)] = None
    for note, tasks in tasks_by_note.items():
        yield note if len(tasks) == len(entry.runs) > 1 else f"On {' and '.join(tasks)}: {note}"


class Ranking:
    """A suite's tables. Notebooks show them as Markdown.

    Args:
        suite: A key of `SUITES`.
        path: The folder of a study of that suite. Without it, there are only the stored rows.

    Attributes:
        tasks: The suite's ids.
        entries: A row for each method: the ranked ones first, and the best first.

    Raises:
        ValueError: A task of the study has an id's name, but is another task.
    """

    def __init__(self, suite: str, path: PathLike | None = None) -> None:
        self.suite = suite
        self.tasks = protocol.tasks_of(suite)
        self.report = None if path is None else Report(path)
        run_here = []
        if self.report:
            for name, task in tasks_in(self.report.folder.settings(), self.tasks).items():
                if task != TASKS[name]:
                    raise ValueError(f"{path} has another task under the name {name}: run it with run_benchmark.")
            run_here = entries_of(self.report, self.tasks, stored=False)
        names = {entry.policy for entry in run_here}
        stored = [
            replace(entry, policy=f"{entry.policy} (stored)") if entry.policy in names else entry
            for entry in entries_of(Report(protocol.STORED_ROWS), self.tasks, stored=True)
        ]
        self.entries = sorted([*run_here, *stored], key=self._order)

    def _order(self, entry: Entry) -> tuple[float, ...]:
        """Among methods that all count as 0, the nearest to 0 comes first."""
        unclipped = np.mean([entry.on_task(task) or 0.0 for task in entry.runs])
        return (RANKED, GIVEN, PARTIAL).index(entry.group), -entry.strict_score.value, -float(unclipped)

    @property
    def title(self) -> str:
        """A heading that names the suite and the protocol's version."""
        return f"Suite {self.suite}, protocol {protocol.VERSION}"

    @property
    def run_here(self) -> list[Entry]:
        """The entries that are not stored ones."""
        return [entry for entry in self.entries if not entry.stored]

    def place(self, entry: Entry) -> int | None:
        """One more than the number of better methods inside the protocol, or `None` for a method that stands apart.

        Args:
            entry: One of `entries`.
        """
        if entry.group != RANKED or entry.is_yardstick:
            return None
        own = entry.strict_score.value
        return 1 + sum(other.strict_score.value > own + 1e-9 for other in self._rivals_of(entry))

    def _rivals_of(self, entry: Entry) -> list[Entry]:
        """A method outside the protocol is shown at the place that it would have, and moves no other."""
        placed = [other for other in self.entries if other.group == RANKED and not other.is_yardstick]
        return [other for other in placed if other is not entry and not other.departures]

    @cached_property
    def improvements(self) -> list[Improvement]:
        """For each method of the study, against each other method that shares a task and a budget with it."""
        pairs = [(entry, other) for entry in self.run_here for other in self.entries if other is not entry]
        pairs = [(entry, other) for entry, other in pairs if entry.has_budget_of(other)]
        found = ((entry, other, statistics.improvement(entry.scores, other.scores)) for entry, other in pairs)
        return [Improvement(entry, other, probability) for entry, other, probability in found if probability]

    def tables(self) -> Iterator[Table]:
        """One for each group of methods, and then the probabilities of improvement."""
        columns = (
            "Method",
            "Place",
            "Strict score",
            "Mean",
            "Worst miss",
            *map(protocol.short_name, self.tasks),
            "Steps",
            "Track",
        )
        for group in (RANKED, GIVEN, PARTIAL):
            rows = [self._row(entry) for entry in self.entries if entry.group == group]
            if group == RANKED:
                yield Table(self.title, columns, rows)
            elif rows:
                yield Table(group, (columns[0], *columns[2:]), [(row[0], *row[2:]) for row in rows])
        cells = {(each.entry, each.other): estimate_text(each.probability, ".2f") for each in self.improvements}
        if cells:
            title = "The probability that a run improves on one of another method, on the tasks that both have"
            rows = [(other.policy, *(cells.get((own, other), "-") for own in self.run_here)) for other in self.entries]
            rows = [row for row in rows if set(row[1:]) != {"-"}]
            yield Table(title, ("Against", *(entry.policy for entry in self.run_here)), rows)

    def _row(self, entry: Entry) -> tuple[str, ...]:
        return (
            self.marked(entry),
            str(self.place(entry) or "-"),
            estimate_text(entry.strict_score, ".3f"),
            f"{entry.mean_score:.3f}",
            miss_text(entry.worst_miss),
            *entry.cells(self.tasks),
            "not counted" if entry.steps is None else f"{entry.steps:,}",
            entry.track,
        )

    def marked(self, entry: Entry) -> str:
        """A method's name, with the marks that `notes` explains.

        Args:
            entry: One of `entries`.
        """
        marks = {
            "‡": bool(entry.departures),
            "†": entry.given_multipliers and entry.group != GIVEN,
            "§": entry.start_multipliers is not None,
        }
        return " ".join([entry.policy, *(mark for mark, applies in marks.items() if applies)])

    def notes(self) -> list[str]:
        """What is outside the protocol, or missing."""
        notes = [
            f"‡ {entry.policy} is outside the protocol: {'; '.join(entry.departures)}."
            for entry in self.entries
            if entry.departures
        ]
        if any(entry.given_multipliers and entry.group == PARTIAL for entry in self.entries):
            notes.append("† is given the multipliers.")
        for entry in self.entries:
            if entry.start_multipliers:
                start = checks.show(np.round(entry.start_multipliers, 4))
                notes.append(f"§ {entry.policy} started its multipliers at {start}, and not at zero.")
        policies_by_note: dict[str, dict[str, None]] = defaultdict(dict)
        for entry in self.entries:
            for note in _notes_of(entry):
                policies_by_note[note][entry.policy] = None
        for run in self.report.runs if self.report else ():
            if run.skipped:
                policies_by_note[f"On {protocol.short_name(run.task)}: Skipped. {run.skipped}"][run.policy] = None
        return notes + [f"{', '.join(policies)}. {note}" for note, policies in policies_by_note.items()]

    def verdicts(self) -> list[str]:
        """A sentence for each method of the study."""
        sentences = []
        for entry in self.run_here:
            place = self.place(entry)
            apart = "the yardstick" if entry.is_yardstick else entry.group.lower()
            standing = f"place {place} of {1 + len(self._rivals_of(entry))}" if place else f"no place ({apart})"
            outside = ", outside the protocol" * bool(entry.departures)
            sentences.append(f"{entry.policy}: {estimate_text(entry.strict_score, '.3f')}, {standing}{outside}.")
        return sentences

    def markdown(self) -> str:
        """All tables, with their notes and the legend."""
        parts = [
            f"## {table.title}\n\n{markdown_table(list(map(plain_markdown, table.columns)), table.rows)}"
            for table in self.tables()
        ]
        notes = "\n".join(f"- {plain_markdown(note)}" for note in self.notes())
        return "\n\n".join(filter(None, [*parts, notes, LEGEND, *map(plain_markdown, self.verdicts())])) + "\n"

    _repr_markdown_ = __str__ = markdown
