"""A `Table` on the console."""

import os
import sys
import textwrap
from collections.abc import Sequence

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from solvers.reports.table import Table
from solvers.streams import is_terminal, printable, say, write_output

_COLUMN_GAP = 2
_ANY_WIDTH = 10_000


def show(table: Table, heading_width: int | None = None) -> None:
    """Print a table. One that is wider than the terminal comes in parts, so that no number is cut.

    Args:
        table: What to print.
        heading_width: Wrap the columns' headings at so many characters.
    """
    if not table.columns:
        say(table.title)
        return
    columns = [printable(column) for column in table.columns]
    if heading_width:
        columns = [textwrap.fill(column, heading_width, break_long_words=False) for column in columns]
    cells = [[printable(cell) for cell in row] for row in table.rows]
    say(f"{table.title}\n")
    for shown in _parts(columns, cells, Console().width if is_terminal(sys.stdout) else _wanted_width()):
        grid = RichTable(box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False, show_edge=False)
        for index in shown:
            grid.add_column(Text(columns[index]), justify="right" if index else "left", no_wrap=True)
        for row in cells:
            grid.add_row(*(Text(row[index]) for index in shown))
        console = Console(width=_ANY_WIDTH)
        with console.capture() as drawn:
            console.print(grid)
        write_output(drawn.get())
        say("")
    for note in table.notes:
        say(f"- {note}")


def _wanted_width() -> int:
    """The width of output to a file or a pipe."""
    columns = os.environ.get("COLUMNS", "")
    return int(columns) if columns.isdecimal() else _ANY_WIDTH


def _parts(columns: Sequence[str], rows: Sequence[Sequence[str]], width: int) -> list[list[int]]:
    """The columns of each part of a table. Every part begins with the first column."""
    widths = [
        max(map(cell_len, [*heading.splitlines(), *(row[index] for row in rows), ""]))
        for index, heading in enumerate(columns)
    ]
    parts = [[0]]
    for index in range(1, len(columns)):
        needed = sum(widths[shown] + _COLUMN_GAP for shown in parts[-1]) + widths[index]
        if needed > width and len(parts[-1]) > 1:
            parts.append([0])
        parts[-1].append(index)
    return parts
