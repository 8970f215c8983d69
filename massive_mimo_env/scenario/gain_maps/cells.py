"""From rows of cells, as text files and spreadsheets hold them, to named columns of numbers.

People's tables have more in them than numbers. These rules sort that out, and the first 300 rows decide them.

| What is found | The rule | Where |
| --- | --- | --- |
| The separator | The first of tab, `;`, `|` and `,` that is in most lines. Otherwise spaces. | `rows_of_text` |
| A decimal comma | `-80,5 -91,2` is two numbers, if all lines have that form. | `rows_of_text` |
| Short rows | Padded to the header's width, as spreadsheets mean them. A single one is refused. | `_padded_to_header` |
| The width | The most common length of a row with numbers, less columns that are empty throughout. | `_start` |
| The first position | The first row with a number that could be a gain, or with only errors. | `_holds_measurements` |
| The header | Of the rows above that which fit the width, the last with the most distinct cells. | `_start` |
| A header of numbers | `0, 1, 2` or `1, 2, 3` counts as a header. | `_is_numbering` |
| Units | A row of `dB`, `mW` or dashes, right under the header, is left out. | `_holds_units` |
| A comment | A row that starts with `#` or `%`, unless that cell is an error such as `#DIV/0!`. | `_is_comment` |
| An empty cell | `NA`, `null` and the like count as empty. | `number_of` |
| A column of labels | It has no number, no error, and few texts that look like a number. | `_Column.text` |
| A summary row | It has a word such as "mean" or "total". | `_Column.add` |

This module only reports labels, summary rows and doubtful titles. `columns` and `reading` decide what to refuse.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from massive_mimo_env.inputs import checks, limits
from massive_mimo_env.inputs.arrays import Floats, Ints

_SAMPLE = 300
_CHUNK_CELLS = 2**16
_CHUNK_ROWS = 300  # with more alive at once, Python's garbage collector doubles the time
_EMPTY = {"", "na", "n/a", "#n/a", "<na>", "null", "none"}
_SPELLINGS = str.maketrans({",": ".", "−": "-", "–": "-", "∞": "inf", "\xa0": " ", "\u202f": " ", "_": "?"})
_WITH_COMMA = re.compile(r"[-+−]?\d+(,\d+)?([eE][-+]?\d+)?|[-+−]?inf|nan", re.IGNORECASE)
_FAILED_MEASUREMENT = re.compile(r"#\S*[!?]|#+|Err:\d+|=.+|(\w+ |[<>~≈] ?)?[-−–]\d[\d.,]*\W?( ?dBm?)?", re.IGNORECASE)
_UNIT_OF_GAINS = re.compile(r"[(\[]?(in )?(db[mwi]?|m?w|lin(ear)?)[)\]]?|:?[-=_]{3,}:?", re.IGNORECASE)
_LIKE_A_NUMBER = re.compile(r"[-+−–<>.]|\d+($|[^a-z\d]|db|m?w|e[-+\d])", re.IGNORECASE)  # not so a name such as 4G
_SUMMARY = re.compile(
    r"((?:.{0,30} )?(?:average|total)|avg|mean|median|std|sd|st\.? ?dev|std\.? ?dev|standard deviation"
    r"|variance|min|minimum|max|maximum|sum|subtotal|count|mittelwert|summe|moyenne|promedio)[.: ]*",
    re.IGNORECASE,
)


@dataclass
class Text:
    """What is known of a column that holds text."""

    example: str
    """The column's first text, and where that text stands."""
    only_words: bool = True
    """Whether nothing in it could be meant as a number, as "-95 dBm" or "#REF!" could."""
    codes: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """A number for each row, equal where the texts are."""


@dataclass
class MapTable:
    """`values` is NaN where a cell is empty or holds text. `texts` describes the columns with text."""

    values: Floats
    names: list[str] | None = None
    texts: dict[int, Text] = field(default_factory=dict)
    summary_row: str | None = None
    """The first row that is labelled as an average or the like, in words."""
    doubtful_rows: Sequence[int] = ()
    """The rows, counted from 1, that were left out as titles, though they have the shape of a position."""

    def label(self, column: int) -> str | int:
        """A column's name if that is its own, and otherwise its position."""
        names = self.names
        return names[column] if names and names[column] and names.count(names[column]) == 1 else column


def require_size(rows: float, columns: float) -> None:
    """Raise `ValueError` if a table is past the size limits."""
    if rows > limits.MAP_POSITIONS or rows * columns > limits.MAP_ENTRIES:
        raise ValueError(
            f"it is past the limit of {limits.MAP_POSITIONS:,} positions and {limits.MAP_ENTRIES:,} values: "
            "keep a sample of its rows."
        )


def number_of(cell: object) -> float | None:
    """NaN for an empty cell, and `None` for text."""
    text = str(cell).translate(_SPELLINGS).strip().lstrip("'")
    try:
        return np.nan if text.lower() in _EMPTY else float(text)
    except ValueError:
        return None


def _is_number(cell: object) -> bool:
    return (value := number_of(cell)) is not None and not np.isnan(value)


def _blank(row: Sequence[object]) -> bool:
    return not any(str(cell).strip() for cell in row)


def _is_comment(row: Sequence[object], width: int) -> bool:
    """A spreadsheet's errors begin with # too, but stand among numbers."""
    first = str(row[0]) if row else ""
    rest = [number_of(cell) for cell in row[1:]]
    if not first.startswith(("#", "%")) or number_of(first) is not None:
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
    rows = csv.reader(unmarked, delimiter=separator, skipinitialspace=True)
    return rows if separator == " " else _padded_to_header(rows)


def _padded_to_header(rows: Iterator[list[str]]) -> Iterator[list[str]]:
    """Spreadsheets leave out the empty cells that end a row. A single short row is more likely a damaged one."""
    width = 0
    for line, row in enumerate(rows, 1):  # noqa: B007
        if len(row) > 0 and not row[0].startswith("#") and any(map(_is_number, row)):
            rows = chain([row], rows)
            break
        if not _blank(row):
            width = len(row) if row[-1].strip() else 0
        yield row
    else:
        return
    sample = list(islice(rows, _SAMPLE))
    lengths = {len(row) for row in sample if any(map(_is_number, row))}
    if len(lengths) == 1 and min(lengths) < width:  # that was a title, and no header
        width = 0
    short_rows = []
    for number, row in enumerate(chain(sample, rows), line):
        if len(row) < width and not _blank(row) and not row[0].startswith(("#", "%")):
            short_rows.append((number, len(row)))
            row = row + [""] * (width - len(row))
        yield row
    if len(short_rows) == 1:
        number, cells = short_rows[0]
        raise ValueError(f"row {number} has {cells} cells where the header has {width}: mend or remove it.")


def _is_numbering(cells: Sequence[object]) -> bool:
    """The header that pandas gives to columns without names, or one that counts from 1."""
    values = [number_of(cell) for cell in cells]
    return any(
        values[skip:] == list(range(first, first + len(values) - skip)) and len(values) - skip > 1
        for skip in (0, 1)
        for first in (0, 1)
    )


class _Start(NamedTuple):
    """The top of a table."""

    row: int
    """The first that is read as a position, counted from 0."""
    width: int
    names: list[str] | None
    doubtful_rows: list[int]
    """The rows above it, counted from 1, that have the shape of a position."""


def _start(rows: Sequence[Sequence[object]]) -> _Start:
    """Every row below the header is a position, unless it holds units. Without a header, titles come before them."""
    body = [row for row in rows if any(map(_is_number, row)) and not str(row[0]).startswith("#")]
    if not body:
        raise ValueError("it holds no numbers: give a row per position and a column per station.")
    width = Counter(map(len, reversed(body))).most_common(1)[0][0]
    body = [row for row in body if len(row) == width]
    numeric = [c for c in range(width) if any(_is_number(row[c]) for row in body[len(body) // 2 :])]
    while not any(str(row[width - 1]).strip() for row in rows if len(row) >= width):
        width -= 1  # a separator at the end of each line
    names = None
    below_header = None
    full_headers = []
    padded_titles = []
    for number, row in enumerate(rows):
        cells = [str(cell).strip() for cell in (row[:width] if _blank(row[width:]) else row)]
        if _holds_measurements(cells, width, numeric):
            break
        if below_header == number and (_blank(cells) or _holds_units(cells)):
            below_header += 1
            continue
        if len(cells) == width > 1 and not (_blank(cells) or cells[0].startswith(("#", "%"))):
            padded_titles.append(number + 1)
        cells = [re.sub(r"^#|(?<=^\d)\.0$", "", cell) for cell in cells]
        cells = [""] * (len(cells) == width - 1 > 1) + cells  # R names no column of row names
        fits = len(cells) == width and sum(cell.lower() not in _EMPTY for cell in cells) >= min(2, width)
        if fits and (names is None or len(set(cells)) >= len(set(names))):
            names = cells
            below_header = number + 1
            if all(cells) and width > 1 and not (cells[0].endswith(":") or str(row[0]).startswith("#")):
                full_headers.append(number + 1)
    else:
        raise ValueError("it holds a header but no numbers: give a row per position and a column per station.")
    if below_header is None:
        return _Start(number, width, None, padded_titles)
    return _Start(below_header, width, names, full_headers[:-1])


def _holds_measurements(cells: list[str], width: int, numeric: list[int]) -> bool:
    """Whether a row has numbers in the `numeric` columns, or nothing there but failed measurements."""
    filled = [cells[c] for c in numeric if c < len(cells) and cells[c]]
    if len(cells) == width > 1 and filled and all(map(_FAILED_MEASUREMENT.fullmatch, filled)):
        return True
    values = [number_of(cell) for cell in filled]
    gains = [value for value in values if value is not None and (value < 0 or value % 1 > 0)]
    whole = None not in values and any(map(_is_number, cells))
    titled = len(cells) != width and None in map(number_of, cells)
    return bool(gains or whole) and not (
        titled or _is_comment(cells, width) or _is_numbering([cell for cell in cells if cell])
    )


def _holds_units(cells: list[str]) -> bool:
    """A rule of dashes under the header counts too."""
    return any(map(_UNIT_OF_GAINS.fullmatch, cells)) and not any(re.search(r"\d|^#", cell) for cell in cells)


def table_of(rows: Iterable[Sequence[object]], missing_texts: Collection[str] = ()) -> MapTable:
    """Skips titles, comments and blank rows, and finds any header. A cell in `missing_texts` counts as empty."""
    if missing_texts:
        rows = (["nan" if str(cell).strip() in missing_texts else cell for cell in row] for row in rows)
    rows = iter(rows)
    head = list(islice(rows, _SAMPLE))
    start, width, names, doubtful_rows = _start(head)
    columns = [_Column() for _ in range(width)]
    count = 0
    numbered = enumerate(chain(head[start:], rows), start + 1)
    while chunk := list(islice(numbered, min(_CHUNK_ROWS, _CHUNK_CELLS // width + 1))):
        kept = [(line, row) for line, row in chunk if (len(row) == width and row[0] != "") or _fits(line, row, width)]
        require_size(count := count + len(kept), width)
        if kept:
            lines, kept_rows = zip(*kept, strict=True)
            for column, cells in zip(columns, zip(*kept_rows, strict=False), strict=False):
                column.add(cells, lines)
    # Where many rows have such a word, it names what was measured.
    summaries = [column.summaries[0] for column in columns if 0 < len(column.summaries) <= count / 2]
    return MapTable(
        values=np.column_stack([np.concatenate(column.values) for column in columns]),
        names=names,
        texts={index: column.text() for index, column in enumerate(columns) if column.example},
        summary_row=summaries[0] if summaries else None,
        doubtful_rows=doubtful_rows,
    )


def _fits(line: int, row: Sequence[object], width: int) -> bool:
    """False for a row to skip."""
    if _blank(row) or _is_comment(row, width):
        return False
    if len(row) < width or not _blank(row[width:]):
        raise ValueError(
            f"row {line} has {len(row)} cells where the others have {width}: mend or remove it. With spaces "
            "between the columns, write -inf where a station does not hear a position. If empty cells are left "
            "out at the ends of rows, add a header."
        )
    return True


class _Column:
    """Collects one column, some rows at a time."""

    def __init__(self) -> None:
        self.values: list[Floats] = []
        self.example = ""
        self.summaries: list[str] = []
        self._codes: list[Ints] = []
        self._words = 0
        self._like_numbers = 0
        self._errors = 0

    def add(self, cells: Sequence[object], lines: Sequence[int]) -> None:
        try:
            self.values.append(_plain_numbers(cells))
            self._codes.append(np.broadcast_to(np.int64(0), len(cells)))
            return
        except (ValueError, TypeError):
            numbers = [number_of(cell) for cell in cells]
        self.values.append(np.array(numbers, dtype=float))
        self._codes.append(np.array([hash(cell) for cell in cells], dtype=np.int64))
        for cell, number, line in zip(cells, numbers, lines, strict=True):
            if number is None:
                text = str(cell).strip()
                self.example = self.example or f"{checks.show(text)} in row {line}"
                self._errors += text.startswith(("#", "=", "Err:"))
                self._like_numbers += bool(_LIKE_A_NUMBER.match(text))
                self._words += 1
                if _SUMMARY.fullmatch(text):
                    self.summaries.append(f"row {line}, {checks.show(text)},")

    def text(self) -> Text:
        has_numbers = any(np.isfinite(values).any() for values in self.values)
        only_words = not (has_numbers or self._errors) and 2 * self._like_numbers < self._words
        return Text(self.example, only_words, np.concatenate(self._codes))


def _plain_numbers(cells: Sequence[Any]) -> Floats:
    """The fast way, for cells that are all numbers or empty. It raises on any other."""
    spelt = list(cells)
    if isinstance(cells[0], str):
        text = "\0".join(cells)
        spelt = (text.translate(_SPELLINGS) if "_" in text or not text.isascii() else text.replace(",", ".")).split(
            "\0"
        )
    elif bool in set(map(type, cells)):
        raise TypeError("TRUE is no number")
    return np.array([np.nan if cell == "" else float(cell) for cell in spelt]).reshape(len(cells))
