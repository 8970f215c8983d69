"""From rows of cells, as text files and spreadsheets hold them, to named columns of numbers."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np

from massive_mimo_env.inputs import checks, limits
from massive_mimo_env.inputs.arrays import Floats

_SAMPLE, _CHUNK_CELLS = 300, 2**16
_CHUNK_ROWS = 300  # with more alive at once, Python's garbage collector doubles the time
_EMPTY = {"", "na", "n/a", "#n/a", "<na>", "null", "none"}
_SPELLINGS = str.maketrans({",": ".", "−": "-", "–": "-", "∞": "inf", "\xa0": " ", "\u202f": " ", "_": "?"})
_WITH_COMMA = re.compile(r"[-+−]?\d+(,\d+)?([eE][-+]?\d+)?|[-+−]?inf|nan", re.IGNORECASE)


@dataclass
class Table:
    """`values` is NaN where a cell is empty or holds text. `texts` has, by column, the first text and its place."""

    values: Floats
    names: list[str] | None = None
    texts: dict[int, str] = field(default_factory=dict)


def require_size(rows: float, columns: float) -> None:
    if rows > limits.MAP_POSITIONS or rows * columns > limits.MAP_ENTRIES:
        raise ValueError(
            f"it is past the limit of {limits.MAP_POSITIONS:,} positions and {limits.MAP_ENTRIES:,} values: "
            "keep a sample of its rows."
        )


def _number(cell: Any) -> float | None:
    """NaN for an empty cell, and `None` for text."""
    text = str(cell).translate(_SPELLINGS).strip().lstrip("'")
    try:
        return np.nan if text.lower() in _EMPTY else float(text)
    except ValueError:
        return None


def _is_number(cell: Any) -> bool:
    return (value := _number(cell)) is not None and not np.isnan(value)


def _blank(row: Sequence[Any]) -> bool:
    return not any(str(cell).strip() for cell in row)


def _is_comment(row: Sequence[Any], width: int) -> bool:
    """A spreadsheet's errors begin with # too, but stand among numbers."""
    first, rest = str(row[0]) if row else "", [_number(cell) for cell in row[1:]]
    if not first.startswith(("#", "%")) or _number(first) is not None:
        return False
    return not (first.endswith(("!", "?")) and " " not in first) and (
        len(row) < width or None in rest or _blank(row[1:]) or _is_numbering(row)
    )


def rows_of_text(text: str) -> Iterator[list[str]]:
    """The cells of each line, with any usual separator."""
    require_size(text.count("\n") - _SAMPLE, 1)
    lines = [line for line in islice(io.StringIO(text[: 2**22]), _SAMPLE) if re.search(r"\d", line)]
    lines = lines[len(lines) // 2 :]  # past any title and header

    def everywhere(mark: str) -> bool:
        return 2 * sum(mark in line for line in lines) > len(lines)

    spaced = all(len(cells := line.split()) > 1 and all(map(_WITH_COMMA.fullmatch, cells)) for line in lines)
    separator = next(filter(everywhere, "\t;|" + "," * (not spaced)), " ")
    unmarked = (re.sub(r"^\s*[#%]+ *", "#", line) if n < _SAMPLE else line for n, line in enumerate(io.StringIO(text)))
    if separator == " ":
        unmarked = (line.strip() for line in unmarked)
    return csv.reader(unmarked, delimiter=separator, skipinitialspace=True)


def _is_numbering(cells: Sequence[Any]) -> bool:
    """The header that pandas gives to columns without names, or one that counts from 1."""
    values = [_number(cell) for cell in cells]
    return any(
        values[skip:] == list(range(first, first + len(values) - skip)) and len(values) - skip > 1
        for skip in (0, 1)
        for first in (0, 1)
    )


def _start(rows: Sequence[Sequence[Any]]) -> tuple[int, int, list[str] | None]:
    """Where the numbers begin, how many columns they have, and those columns' names."""
    body = [row for row in rows if any(map(_is_number, row)) and not str(row[0]).startswith("#")]
    if not body:
        raise ValueError("it holds no numbers: give a row per position and a column per station.")
    width = Counter(map(len, reversed(body))).most_common(1)[0][0]
    body = [row for row in body if len(row) == width]
    numeric = [c for c in range(width) if any(_is_number(row[c]) for row in body[len(body) // 2 :])]
    while not any(str(row[width - 1]).strip() for row in rows if len(row) >= width):
        width -= 1  # a separator at the end of each line
    start, names = 0, None
    for start, row in enumerate(rows):  # noqa: B007
        cells = [str(cell).strip() for cell in row]
        values = [_number(cells[c]) for c in numeric if c < len(cells)]
        gains = [value for value in values if value is not None and (value < 0 or value % 1 > 0)]
        whole = None not in values and any(map(_is_number, cells))
        titled = len(cells) != width and None in map(_number, cells)
        if (gains or whole) and not (
            titled or _is_comment(cells, width) or _is_numbering([cell for cell in cells if cell])
        ):
            break
        cells = [re.sub(r"^#|(?<=^\d)\.0$", "", cell) for cell in cells]
        cells = [""] * (len(cells) == width - 1 > 1) + cells  # R names no column of row names
        fits = len(cells) >= width and _blank(cells[width:]) and sum(map(bool, cells)) >= min(2, width)
        if fits and (names is None or len(set(cells[:width])) >= len(set(names))):  # a row of units is no header
            names = cells[:width]
    else:
        raise ValueError("it holds a header but no numbers: give a row per position and a column per station.")
    return start, width, names


def table_of(rows: Iterable[Sequence[Any]]) -> Table:
    """Skips titles, comments and blank rows, and finds any header."""
    rows = iter(rows)
    head = list(islice(rows, _SAMPLE))
    start, width, names = _start(head)
    table, parts, count = Table(np.zeros(0), names), [], 0
    numbered = enumerate(chain(head[start:], rows), start + 1)
    while chunk := list(islice(numbered, min(_CHUNK_ROWS, _CHUNK_CELLS // width + 1))):
        kept = [(line, row) for line, row in chunk if (len(row) == width and row[0] != "") or _fits(line, row, width)]
        require_size(count := count + len(kept), width)
        if kept:
            lines, cells = zip(*kept, strict=True)
            columns = zip(range(width), zip(*cells, strict=False), strict=False)
            parts.append(np.column_stack([_column(table, index, column, lines) for index, column in columns]))
    table.values = np.vstack(parts)
    return table


def _fits(line: int, row: Sequence[Any], width: int) -> bool:
    """False for a row to skip."""
    if _blank(row) or _is_comment(row, width):
        return False
    if len(row) < width or not _blank(row[width:]):
        raise ValueError(
            f"row {line} has {len(row)} cells where the others have {width}: mend or remove it. With spaces "
            "between the columns, write -inf where a station does not hear a position."
        )
    return True


def _column(table: Table, index: int, cells: Sequence[Any], lines: Sequence[int]) -> Floats:
    if index in table.texts:
        return np.full(len(cells), np.nan)
    try:
        if isinstance(cells[0], str):
            text = "\0".join(cells)
            spelt = (text.translate(_SPELLINGS) if "_" in text or not text.isascii() else text.replace(",", ".")).split(
                "\0"
            )
        else:
            spelt = list(cells)
        return np.array([np.nan if cell == "" else float(cell) for cell in spelt]).reshape(len(cells))
    except (ValueError, TypeError):
        values = [_number(cell) for cell in cells]
    if None in values:
        row = values.index(None)
        table.texts[index] = f"{checks.show(str(cells[row]))} in row {lines[row]}"
    return np.array(values, dtype=float)
