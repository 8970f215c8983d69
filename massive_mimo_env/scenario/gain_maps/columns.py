"""Which columns of a table are stations."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from massive_mimo_env.inputs import checks, limits
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.scenario.gain_maps.advice import MapError, Option
from massive_mimo_env.scenario.gain_maps.cells import MapTable

_NO_STATIONS = {
    "time": "time timestamp date datetime epoch utc seconds zeit datum heure temps fecha hora",
    "coordinates": "x y z lat lon lng long latitude longitude coord coords coordinate easting northing alt altitude "
    "height elevation distance dist speed heading",
    "row numbers": "id index idx row no nr number sample point position pos unnamed",
    "another quantity": "sinr snr rsrq freq frequency mean max best total serving",
}
_STATION_IDS = "cell cellid cid ci eci nci pci station bs ap bssid ssid mac enb gnb sector site tx transmitter gateway"
_FEWEST_TO_JUDGE = 8  # rows, before a column's spread says anything
_FEWEST_GRID_LINES = 10
MOST_MARKERS = 3
"""How many different values a file may use for "not heard"."""


def without_margins(table: MapTable) -> MapTable:
    """Without empty columns at either side, and without the unnamed index that pandas and R write."""
    names = table.names or [""] * table.values.shape[1]
    used = [c for c, name in enumerate(names) if name or c in table.texts or not np.isnan(table.values[:, c]).all()]
    first, last = (used[0], used[-1] + 1) if used else (0, len(names))
    index = table.values[:, first]
    if names[first] in ("", "Unnamed: 0") and last - first > 1 and all(names[first + 1 : last]):
        first += first in table.texts or bool(((index >= 0) & (index == np.floor(index))).all())
    texts = {column - first: text for column, text in table.texts.items() if column >= first}
    return replace(table, values=table.values[:, first:last], names=table.names and names[first:last], texts=texts)


def named_columns(table: MapTable, columns: Sequence[str | int] | str | int) -> list[int]:
    """The positions of the columns that a user has named."""
    names = table.names or []
    chosen = []
    for column in columns if checks.is_list(columns) else [columns]:
        if isinstance(column, str) and (column in names or not column.isdecimal()):
            if not names:
                raise ValueError(f"columns names {column!r}, and the file has no header: give positions, from 0.")
            name = checks.choice("columns", column.strip(), names)
            if names.count(name) > 1:
                raise ValueError(f"columns names {name!r}, which the header has twice: give positions, from 0.")
            column = names.index(name)
        position = int(column) if isinstance(column, str) else column
        chosen.append(checks.integer("columns", position, 0, table.values.shape[1] - 1))
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"columns={checks.show(columns)} is not valid: name each station once.")
    return chosen


def _words_of_name(table: MapTable, column: int) -> set[str]:
    name = re.sub("(?<=[a-z])(?=[A-Z])", " ", table.names[column] if table.names else "")
    return set(re.findall(r"[^\W_]+", name.lower()))


def doubtful_columns(table: MapTable, gains_db: Floats) -> dict[int, str]:
    """What each column looks like, if that is not a station. `gains_db` holds all columns, read as gains."""
    heard = [column[np.isfinite(column)] for column in gains_db.T]
    losing = [bool((gains < -10).all()) for gains in heard]
    widest = max((np.ptp(gains) for gains, fine in zip(heard, losing, strict=True) if fine and len(gains)), default=0)
    kinds = {}
    for column, gains in enumerate(heard):
        values = table.values[np.isfinite(table.values[:, column]), column]
        steps = np.diff(values)
        words = _words_of_name(table, column)
        named = [kind for kind, marks in _NO_STATIONS.items() if words & set(marks.split())]
        numbered_station = named == ["row numbers"] and re.search(r"\d", "".join(words)) and "unnamed" not in words
        # A few such values among gains are markers, which have a check of their own.
        amplifying = len(np.unique(gains[gains >= 0])) > min(MOST_MARKERS, int((gains < 0).sum()) // 2)
        if named and not numbered_station:
            kinds[column] = named[0]
        elif column in table.texts:
            kinds[column] = f"text, with {table.texts[column].example}"
        elif len(steps) and values[0] in (0, 1) and (steps == 1).all():
            kinds[column] = "row numbers"
        elif widest and (amplifying or np.isnan(gains_db[:, column]).mean() > 0.25):
            kinds[column] = "time, coordinates or row numbers, since it holds a gain of 0 dB or more"
        elif len(gains) >= _FEWEST_TO_JUDGE and np.ptp(gains) < min(1, widest / 10):
            kinds[column] = "a coordinate, since it hardly varies"
        elif len(gains) >= 4 * _FEWEST_TO_JUDGE and steps[0] and np.allclose(steps, steps[0], 1e-4, 0):
            kinds[column] = "time or a coordinate, since it moves in even steps"
    return kinds


def describe(table: MapTable, kinds: dict[int, str]) -> str:
    """What `doubtful_columns` found, in words."""
    return "; ".join(f"column {table.label(column)!r} looks like {kind}" for column, kind in kinds.items())


def refuse_one_grid(table: MapTable, gains_db: Floats) -> None:
    """Refuse one station's coverage picture. Its columns change smoothly, or many are the strongest in no row."""
    rows, width = gains_db.shape
    named = any(not name.isdecimal() for name in table.names or ())
    heard = np.isfinite(gains_db)
    if named or min(rows, width) < _FEWEST_GRID_LINES or rows > 4 * width or not heard.any():
        return
    filled = np.where(heard, gains_db, gains_db[heard].min())
    column_means = filled.mean(axis=0)
    smooth = np.var(np.diff(column_means)) < 0.5 * np.var(column_means)  # for unrelated stations the ratio is 2
    if smooth or len(np.unique(filled.argmax(axis=1))) < 0.75 * min(rows, width):
        raise MapError(
            f"it has {rows:,} rows and {width:,} columns, and looks like one grid, the coverage of a single station. "
            "Stack the stations' grids into the shape (stations, y, x), as np.stack "
            "does. If each column really is a station, name those in ",
            Option("columns"),
            ".",
        )


def require_row_per_position(table: MapTable, stations: list[int]) -> None:
    """Refuse a table with a row per position and station, as drive tests write it, and one that is transposed."""
    rows, width = table.values.shape
    others = [column for column in range(width) if column not in stations]
    for column in others:
        named = bool(_words_of_name(table, column) & set(_STATION_IDS.split()))
        if not (named or (column in table.texts and len(stations) == 1)):
            continue
        ids = _distinct_rows(table, [column])
        if not 1 < ids <= rows / 4 or (column not in table.texts and np.nanmin(table.values[:, column]) < 0):
            continue
        places = [other for other in others if other != column and _may_name_a_place(table, other)]
        repeated = bool(places) and _distinct_rows(table, [*places, column]) > 1.25 * _distinct_rows(table, places)
        if repeated or (named and len(stations) == 1 and len(others) == len(places) + 1):
            index = [table.label(place) for place in places]
            raise ValueError(
                f"it seems to have a row per position and station, with the station in column {table.label(column)!r}. "
                "Pivot it to a row per position and a column per station, as with pandas: frame.pivot_table("
                f"index={index}, columns={table.label(column)!r}, values={table.label(stations[0])!r})."
            )
    if len(stations) > rows:
        raise ValueError(
            f"it has {rows:,} rows and {len(stations):,} columns, so it looks transposed: "
            "give a row per position and a column per station."
        )
    if len(stations) > limits.CELLS:
        problem = f"it has {len(stations):,} columns, and the limit is {limits.CELLS} stations: pass "
        raise MapError(problem, Option("columns"), ".")


def _may_name_a_place(table: MapTable, column: int) -> bool:
    marks = " ".join(_NO_STATIONS[kind] for kind in ("time", "coordinates", "row numbers")).split()
    return bool(_words_of_name(table, column) & {*marks, "location", "loc", "rx", "ue", "user"})


def _distinct_rows(table: MapTable, columns: list[int]) -> int:
    parts = [table.texts[c].codes if c in table.texts else np.nan_to_num(table.values[:, c]) for c in columns]
    return len(np.unique(np.column_stack(parts), axis=0))
