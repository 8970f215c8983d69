"""`Table`: what every report, ranking and answer shows. Its renderers are here, in `console` and in `latex`.

Each renderer keeps a user's text as text, whatever characters it holds.
"""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from massive_mimo_env.inputs.files import PathLike, write_text

_ONLY_NUMBERS = re.compile(r"(?:[-+\d.,±% ()\[\]e]|to|inf|mean)*")


class Table(NamedTuple):
    """A table as plain text. Without columns it is a paragraph, whose text is its title."""

    title: str
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    """The first cell of a row is a name. LaTeX keeps a line break in a cell or in a heading."""
    notes: Sequence[str] = ()


def markdown(table: Table, title_level: int = 0) -> str:
    """A table with its title and its notes. The title is a heading of `title_level`, or with 0 a paragraph."""
    title = f"{'#' * title_level} {plain_markdown(table.title)}".strip()
    grid = markdown_table(table.columns, table.rows) if table.columns else ""
    notes = "\n".join(f"- {plain_markdown(note)}" for note in table.notes)
    return "\n\n".join(filter(None, [title, grid, notes]))


def markdown_table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The grid of a table alone. The first column is aligned to the left."""
    lines = [
        list(map(plain_markdown, columns)),
        ["---", *["---:"] * (len(columns) - 1)],
        *([plain_markdown(name), *map(_markdown_cell, cells)] for name, *cells in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _markdown_cell(text: str) -> str:
    """The brackets of an interval need no escape, and read better without."""
    return text if _ONLY_NUMBERS.fullmatch(text) and "](" not in text else plain_markdown(text)


def plain_markdown(text: str) -> str:
    """Text that Markdown shows as it is."""
    text = re.sub(r"[\\`*\[\]|~$#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def write_csv(path: PathLike, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8 CSV atomically. Text that a spreadsheet would run as a formula gets a leading quote."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for row in rows:
        writer.writerow(_csv_cell(value) for value in row)
    write_text(path, text.getvalue())


def _csv_cell(value: object) -> object:
    if not isinstance(value, str):
        return value
    value = re.sub(r"[\r\n\t]", " ", value)
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
