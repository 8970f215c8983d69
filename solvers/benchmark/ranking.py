"""`Ranking`: the methods of a study beside the stored ones, by their protocol's aggregate score."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.files import PathLike
from solvers.benchmark import statistics
from solvers.benchmark.entry import GIVEN, PARTIAL, RANKED, Entry, entries_of
from solvers.benchmark.protocol import Protocol, short_name
from solvers.benchmark.suites import suite_and_protocol
from solvers.reports.records import mixed_scoring_notes
from solvers.reports.statistics import Estimate, estimate_text
from solvers.reports.table import Table, markdown, plain_markdown
from solvers.scoring.result import miss_text
from solvers.study.plan import planned, tasks_in
from solvers.study.report import Report
from solvers.study.settings import checked_seeds

GIVEN_NOTE = "† is given the multipliers."


class Improvement(NamedTuple):
    """The probability that a method of the study improves on another."""

    entry: Entry
    other: Entry
    probability: Estimate


class Ranking:
    """A suite's tables. Notebooks show them as Markdown.

    Args:
        suite: A key of the protocol's `suites`.
        path: The folder of a study of that suite. Without it, there are only the stored rows.
        protocol: The rules. By default, those of ours that have such a suite.
        tasks: A part of the suite's tasks, by id or by column. By default those that the study has, or else all.
        seeds: How many seeds, or a list. By default those of the study, or else the protocol's. Seeds outside the
            protocol are left out, unless there are no others. Every row is cut to these tasks and seeds.

    Attributes:
        tasks: The ids of the columns.
        seeds: The seeds of the rows.
        entries: A row for each method: the ranked ones first, and the best first.

    Raises:
        ValueError: A task of the study has an id's name, but is another task.
    """

    def __init__(
        self,
        suite: str,
        path: PathLike | None = None,
        protocol: Protocol | None = None,
        tasks: str | Sequence[str] | None = None,
        seeds: int | Sequence[int] | None = None,
    ) -> None:
        self.suite, self.protocol = suite_and_protocol(suite, protocol)
        self.report = None if path is None else Report(path)
        self._planned = planned(self.report.folder.settings()) if self.report else []
        self.tasks = self.protocol.tasks_named(self.suite, self._tasks_of_study() if tasks is None else tasks)
        self.seeds = self._ranked_seeds(seeds)
        run_here = []
        if self.report:
            in_suite = [name for name in self.report.summaries if self.protocol.column_of(name) in self.tasks]
            for name, task in tasks_in(self.report.folder.settings(), in_suite).items():
                if task != self.protocol.task_named(name):
                    raise ValueError(f"{path} has another task under the name {name}: run it with run_benchmark.")
            run_here = entries_of(self.report, self.tasks, self.seeds, False, self.protocol)
        names = {entry.policy for entry in run_here}
        stored = [
            replace(entry, policy=f"{entry.policy} (stored)") if entry.policy in names else entry
            for entry in entries_of(Report(self.protocol.stored_rows), self.tasks, self.seeds, True, self.protocol)
        ]
        self.entries = sorted([*run_here, *stored], key=self._order)

    def _tasks_of_study(self) -> list[str] | None:
        """The suite's tasks on which the study plans any run, or `None` if there are none."""
        columns = {self.protocol.column_of(key.task) for key in self._planned}
        return [task for task in self.protocol.suites[self.suite] if task in columns] or None

    def _ranked_seeds(self, seeds: int | Sequence[int] | None) -> tuple[int, ...]:
        """The seeds of the rows, by the rule that the class's docstring gives."""
        asked = map(self.protocol.seed_of, self._planned) if seeds is None else checked_seeds(seeds)
        numbers = sorted({seed for seed in asked if seed is not None})
        in_protocol = [seed for seed in numbers if seed in self.protocol.seeds]
        return tuple(in_protocol or numbers or self.protocol.seeds)

    def _order(self, entry: Entry) -> tuple[float, ...]:
        """Among methods that all count as 0, the nearest to 0 comes first."""
        unclipped = np.mean([entry.on_task(task) or 0.0 for task in entry.runs])
        return (RANKED, GIVEN, PARTIAL).index(entry.group), -entry.aggregate.value, -float(unclipped)

    @property
    def title(self) -> str:
        """A heading that names the suite, the protocol's version, and any `part`."""
        whole = f"Suite {self.suite}, protocol {self.protocol.version}"
        return f"{whole}, {self.part}" if self.part else whole

    @property
    def part(self) -> str:
        """To which tasks and seeds the rows are cut, in words. It is empty for the whole suite."""
        words = []
        if self.tasks != self.protocol.suites[self.suite]:
            words.append(f"on {', '.join(map(short_name, self.tasks))}")
        if self.seeds != self.protocol.seeds:
            words.append(f"with {'seeds' if self.seeds[1:] else 'seed'} {', '.join(map(str, self.seeds))}")
        return " ".join(["only", *words]) if words else ""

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
        own = entry.aggregate.value
        return 1 + sum(other.aggregate.value > own + 1e-9 for other in self._rivals_of(entry))

    def _rivals_of(self, entry: Entry) -> list[Entry]:
        """A method outside the protocol is shown at the place that it would have, and moves no other."""
        placed = [other for other in self.entries if other.group == RANKED and not other.is_yardstick]
        if self.protocol.places_by_track:
            placed = [other for other in placed if other.track == entry.track]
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
        figures = (self.protocol.metric.label, "Mean", "Worst miss", *map(short_name, self.tasks))
        columns = ("Method", "Place", *figures, "Steps", "Track")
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
            estimate_text(entry.aggregate, ".3f"),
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
            "(pretrained)": entry.pretrained,
        }
        return " ".join([entry.policy, *(mark for mark, applies in marks.items() if applies)])

    def notes(self) -> list[str]:
        """What is outside the protocol, or missing."""
        notes = [
            f"‡ {entry.policy} is outside the protocol: {'; '.join(entry.departures)}."
            for entry in self.entries
            if entry.departures
        ]
        if any(entry.given_multipliers and entry.group != GIVEN for entry in self.entries):
            notes.append(GIVEN_NOTE)
        for entry in self.entries:
            if entry.start_multipliers:
                start = checks.show(np.round(entry.start_multipliers, 4))
                notes.append(f"§ {entry.policy} started its multipliers at {start}, and not at zero.")
        policies_by_note: dict[str, dict[str, None]] = defaultdict(dict)
        for entry in self.entries:
            for note in entry.notes():
                policies_by_note[note][entry.policy] = None
        for run in self.report.runs if self.report else ():
            if run.skipped:
                policies_by_note[f"On {short_name(run.task)}: Skipped. {run.skipped}"][run.policy] = None
        notes += [f"{', '.join(policies)}. {note}" for note, policies in policies_by_note.items()]
        runs = [replace(run, policy=entry.policy) for entry in self.entries for run in entry.all_runs]
        return [*self._failures(), *notes, *mixed_scoring_notes(runs)]

    def _failures(self) -> list[str]:
        """A sentence for each method that lacks some of the runs which the study plans."""
        runs = self.report.runs if self.report else []
        ended = {(run.task, run.policy, run.seed) for run in runs if run.skipped or self.protocol.counts(run)}
        lacking: dict[str, list[str]] = defaultdict(list)
        for key in self._planned:
            column, seed = self.protocol.column_of(key.task), self.protocol.seed_of(key)
            if key not in ended and column in self.tasks and seed in (None, *self.seeds):
                lacking[key.policy].append(short_name(column) + f" (seed {seed})" * (seed is not None))
        return [f"{policy} failed, or has no score, on {', '.join(names)}." for policy, names in lacking.items()]

    def verdicts(self) -> list[str]:
        """A sentence for each method of the study."""
        sentences = []
        for entry in self.run_here:
            place = self.place(entry)
            apart = "the yardstick" if entry.is_yardstick else entry.group.lower()
            standing = f"place {place} of {1 + len(self._rivals_of(entry))}" if place else f"no place ({apart})"
            if place and self.protocol.places_by_track:
                standing += f" in the track '{entry.track}'"
            if self.part:
                standing += f", {self.part}"
            outside = ", outside the protocol" * bool(entry.departures)
            sentences.append(f"{entry.policy}: {estimate_text(entry.aggregate, '.3f')}, {standing}{outside}.")
        return sentences

    def markdown(self) -> str:
        """All tables, with their notes and the legend."""
        parts = [markdown(table, title_level=2) for table in self.tables()]
        notes = "\n".join(f"- {plain_markdown(note)}" for note in self.notes())
        verdicts = map(plain_markdown, self.verdicts())
        return "\n\n".join(filter(None, [*parts, notes, self.protocol.legend, *verdicts])) + "\n"

    _repr_markdown_ = __str__ = markdown
