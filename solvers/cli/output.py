"""What the commands print. Results go to standard output, and all else to standard error."""

import sys
import textwrap
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from solvers.basics.streams import complain, is_terminal, printable, say, write_output
from solvers.programs.solution import Solution
from solvers.study.report import COLUMNS, Report

__all__ = ["complain", "print_report", "print_solution", "print_table", "say"]

_HEADING_WIDTH = 11  # so that a report of one seed fits 80 columns


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False, show_edge=False)
    for index, column in enumerate(columns):
        outer = index in (0, len(columns) - 1)  # in a narrow terminal, the figures between them wrap
        table.add_column(column, justify="right" if index else "left", no_wrap=outer, overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    say(f"{title}\n")
    console = Console(width=None if is_terminal(sys.stdout) else 160)
    with console.capture() as drawn:
        console.print(table)
    write_output(drawn.get())
    say("")


def print_solution(name: str, solution: Solution) -> None:
    scenario = solution.policy.scenario
    size = f"{scenario.state_count:,} states, {scenario.action_count:,} actions"
    rows = [
        ("Energy efficiency (bit/s/Hz per mW)", f"{solution.energy_efficiency:#.9g}"),
        ("Upper bound (bit/s/Hz per mW)", f"{solution.upper_bound:#.9g}"),
        ("Relative gap", f"{solution.gap:.1e}"),
        ("Certified to 1e-6", "yes" if solution.converged else "NO"),
        ("Discounted return (bit/s/Hz per mW)", f"{solution.discounted_return:#.9g}"),
        ("States in which it randomises", str(len(solution.policy.randomised))),
    ]
    print_table(f"The exact optimum of {name} ({size})", ("Figure", "Value"), rows)
    users = enumerate(zip(solution.rates, scenario.min_rates, solution.multipliers, strict=True))
    columns = ("User", "Rate (bit/s/Hz)", "Minimum (bit/s/Hz)", "Multiplier (1/mW)")
    print_table("Per user", columns, ((str(user), *(f"{x:.7g}" for x in figures)) for user, figures in users))


def print_report(report: Report) -> None:
    columns = [textwrap.fill(column, _HEADING_WIDTH) for column in COLUMNS]
    for task in report.summaries:
        print_table(task, columns, report.rows(task))
        for note in report.notes(task):
            say(f"- {note}")
        say("")
    say(report.legend)
    say(f"\nThe tables, plots and runs are in {report.folder.path}: start with report.md.")
