"""Fills the tables of the leaderboard and of the README from the stored rows.

    python benchmarks/leaderboard_page.py
    python benchmarks/leaderboard_page.py --store solvers/benchmark/rows results/mine

With `--store`, the runs in those folders first become the protocol's stored rows.

A table follows a comment that names its rows:

- `<!-- track: NAME -->`: the methods of one track, or with "given" those that are given the multipliers;
- `<!-- agents -->`: the protocol's agents;
- `<!-- suite: NAME -->`: a suite's ranking, with the columns that the page's table has;
- `<!-- study: FOLDER TASK [POLICY ...] -->`: a study's table, with the columns that the page's table has.
"""

import argparse
import re
import tempfile
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

from massive_mimo_env.inputs.files import write_text
from solvers.benchmark import Ranking, plots, series
from solvers.benchmark.entry import Entry, entries_of
from solvers.benchmark.protocol import V1, short_name
from solvers.benchmark.suites import PROTOCOL_OF_SUITE
from solvers.plots import save_figure
from solvers.reports.statistics import estimate_text
from solvers.reports.table import markdown_table
from solvers.scoring.result import miss_text
from solvers.study import Report, join_studies
from solvers.study.folder import pack
from solvers.study.report import NO_TRACK

ROOT = Path(__file__).parent.parent
PAGES = (ROOT / "README.md", ROOT / "docs" / "leaderboard.md")
_MARKED_TABLE = re.compile(r"^<!-- (track|agents|study|suite):? ?(.*?) -->\n\n(\|.*\|)\n(?:\|.*\|\n)*", re.M)
_LEFT_OUT = ("exact", "full-power", "random")  # of a study's table: 1, and at most 0, on every task
_TASKS = V1.suites["all"]
_TASK_COLUMNS = [short_name(task) for task in _TASKS]


@cache
def _entries(suite: str) -> Mapping[str, Entry]:
    return {entry.policy: entry for entry in Ranking(suite).entries}


def _best_first(entries: Sequence[Entry]) -> list[Entry]:
    """By the aggregate score on the small suite, and then on the large one."""

    def order(entry: Entry) -> list[float]:
        on_suites = [_entries(suite).get(entry.policy) for suite in ("small", "large")]
        return [-each.aggregate.value if each and each.covers_suite else 0.0 for each in on_suites]

    return sorted(entries, key=order)


def _aggregate(policy: str, suite: str) -> str:
    entry = _entries(suite).get(policy)
    if entry is None or not entry.covers_suite:
        return "-"
    return f"{estimate_text(entry.aggregate, '.3f')}, mean {entry.mean_score:.3f}"


def track_table(track: str) -> str:
    """Baselines that count as 0 on every task are left out."""
    entries = [
        entry
        for entry in _entries("all").values()
        if ("given" if entry.given_multipliers else entry.track) == track
        and (entry.trained or entry.scores.pooled().any())
    ]
    rows = [
        (
            entry.policy,
            _aggregate(entry.policy, "small"),
            _aggregate(entry.policy, "large"),
            *entry.cells(_TASKS),
            miss_text(entry.worst_miss),
        )
        for entry in _best_first(entries)
    ]
    return markdown_table(("Method", "Suite small", "Suite large", *_TASK_COLUMNS, "Worst miss"), rows)


def agents_table() -> str:
    """Each agent's strict score on each task."""
    agents = _best_first([entry for entry in _entries("all").values() if entry.trained])
    rows = [(entry.policy, entry.track, *entry.cells(_TASKS), miss_text(entry.worst_miss)) for entry in agents]
    return markdown_table(("Agent", "Track", *_TASK_COLUMNS, "Worst miss"), rows)


def ranking_table(suite: str, heading_line: str) -> str:
    """A suite's stored ranking, with the columns that the page's table has."""
    table = next(Ranking(suite).tables())
    columns = heading_line.strip("| ").split(" | ")
    return markdown_table(columns, [[row[table.columns.index(column)] for column in columns] for row in table.rows])


def study_table(arguments: str, heading_line: str) -> str:
    """FOLDER is "protocol", or one in `benchmarks/leaderboard`. TASK is an id, with which the task's name starts."""
    folder, task_id, *policies = arguments.split()
    report = Report(V1.stored_rows if folder == "protocol" else ROOT / "benchmarks" / "leaderboard" / folder)
    (task,) = (name for name in report.summaries if name.startswith(task_id))
    columns = heading_line.strip("| ").split(" | ")
    places = [report.columns(task).index(column) for column in columns]
    given = {summary.policy for summary in report.summaries[task] if summary.runs[0].given_multipliers}
    shown = policies or [summary.policy for summary in report.summaries[task] if summary.policy not in _LEFT_OUT]
    rows = [[row[place] for place in places] for row in report.rows(task) if row[0] in shown]
    return markdown_table(columns, [[name + "†" * (name in given), *cells] for name, *cells in rows])


def _refilled(found: re.Match[str]) -> str:
    kind, arguments, heading_line = found.groups()
    if kind == "study":
        table = study_table(arguments, heading_line)
    elif kind == "suite":
        table = ranking_table(arguments, heading_line)
    else:
        table = track_table(arguments) if kind == "track" else agents_table()
    return f"{found[0].splitlines()[0]}\n\n{table}\n"


def pages() -> dict[Path, str]:
    """The text that each page should have."""
    return {page: _MARKED_TABLE.sub(_refilled, page.read_text(encoding="utf-8")) for page in PAGES}


def store(folders: Sequence[Path], target: Path | None = None, suite: str = "all") -> None:
    """Make the runs in these folders the stored rows. It raises `ValueError` if a method is outside the protocol."""
    protocol = PROTOCOL_OF_SUITE[suite]
    with tempfile.TemporaryDirectory() as scratch:
        joined = join_studies(folders, Path(scratch, "joined"))
        Ranking(suite, joined.folder.path)  # it refuses other tasks under the suites' names
        for entry in entries_of(joined, protocol.suites[suite], protocol.seeds, True, protocol):
            faults = protocol.departures(entry.runs) + ["it states no track"] * (entry.track == NO_TRACK)
            if faults:
                raise ValueError(f"{entry.policy} cannot be stored: {'; '.join(faults)}.")
        pack(joined.folder.path, target or protocol.stored_rows)
    if "regret" in protocol.pictures and target is None:
        ranking = Ranking(suite)
        save_figure(plots.regret(ranking, list(series.live_curves(ranking))), ROOT / "docs" / "figures" / "regret.png")


def main() -> None:
    """The command."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--store", nargs="+", type=Path, metavar="DIR", help="Folders of massive-mimo benchmark.")
    parser.add_argument("--suite", default="all", choices=PROTOCOL_OF_SUITE, help="The suite of those folders.")
    arguments = parser.parse_args()
    if arguments.store:
        try:
            store(arguments.store, suite=arguments.suite)
        except ValueError as error:
            parser.exit(1, f"{error}\n")
    for page, text in pages().items():
        write_text(page, text)


if __name__ == "__main__":
    main()
