"""What the commands print. Results go to standard output, and all else to standard error."""

import sys
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from solvers.basics.streams import complain, is_terminal, printable, say, write_output
from solvers.programs.solution import Solution
from solvers.study.report import Report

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
    console = Console(width=None if is_terminal(sys.stdout) else 240)
    with console.capture() as drawn:
        console.print(table)
    write_output(drawn.get())
    say("")


def print_solution(name: str, solution: Solution) -> None:
    scenario, discounted = solution.policy.scenario, solution.discounted_return
    size = f"{scenario.state_count:,} states, {scenario.action_count:,} actions"
    rows = [
        ("Energy efficiency (bit/s/Hz per mW)", f"{solution.energy_efficiency:#.9g}"),
        ("Upper bound (bit/s/Hz per mW)", f"{solution.upper_bound:#.9g}"),
        ("Relative gap", f"{solution.gap:.1e}"),
        ("Certified to 1e-6", "yes" if solution.converged else "NO"),
        *([] if discounted is None else [("Discounted return (bit/s/Hz per mW)", f"{discounted:#.9g}")]),
        ("States in which it randomises", str(len(solution.policy.randomised))),
    ]
    print_table(f"The exact optimum of {name} ({size})", ("Figure", "Value"), rows)
    rate_prices, delay_prices = np.split(solution.multipliers, [scenario.users])
    columns = {
        "Rate (bit/s/Hz)": solution.rates,
        "Minimum (bit/s/Hz)": scenario.min_rates,
        "Multiplier (1/mW)": rate_prices,
        "Share lost": solution.losses,
        "Delay (slots)": solution.delays_slots,
        "Limit (slots)": scenario.max_delays,
        "Its multiplier": delay_prices,
    }
    shown = {name: values for name, values in columns.items() if values is not None and len(values)}
    users = enumerate(zip(*shown.values(), strict=True))
    print_table("Per user", ("User", *shown), ((str(user), *(f"{x:.7g}" for x in figures)) for user, figures in users))


def print_report(report: Report) -> None:
    for task in report.summaries:
        columns = [textwrap.fill(column, _HEADING_WIDTH) for column in report.columns(task)]
        print_table(task, columns, report.rows(task))
        for note in report.notes(task):
            say(f"- {note}")
        say("")
    say(report.legend)
    say(f"\nThe tables, plots and runs are in {report.folder.path}: start with report.md.")
