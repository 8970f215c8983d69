"""`read_gain_map`: from a table to gains in dB, refusing whatever could be misread."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from massive_mimo_env.inputs import checks, limits
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.inputs.cells import Table
from massive_mimo_env.inputs.files import PathLike
from massive_mimo_env.inputs.tables import read_table, table_of_array

UNITS = ("db", "loss-db", "linear")

_NO_STATIONS = {
    "time": "time timestamp date datetime epoch utc seconds zeit datum heure temps fecha hora",
    "coordinates": "x y z lat lon lng long latitude longitude coord coords coordinate easting northing alt altitude "
    "height elevation distance dist speed heading",
    "row numbers": "id index idx row no nr number sample point position pos unnamed",
    "another quantity": "sinr snr rsrq freq frequency mean max best total serving",
}
_FEWEST_TO_JUDGE = 8  # rows, before a column's spread says anything


def read_gain_map(
    path: PathLike,
    unit: str = "db",
    columns: Sequence[str | int] | None = None,
    offset_db: float = 0,
    *,
    table: str | None = None,
) -> Floats:
    """Gains in dB, shape (positions, stations), from CSV, TSV, plain columns, .xlsx, .npy, .npz or .mat.

    An empty cell, NaN or −inf means that the station does not hear that position, and gives −inf.

    Args:
        unit: "db" for gains such as −100, "loss-db" for losses such as 100, or "linear" for 1e-10.
        columns: the stations, by name or by position from 0. By default all, unless one looks like something else.
        offset_db: added to every gain. For received powers in dBm, it is minus the transmit power in dBm.
        table: the sheet or the variable, in a file that has several.
    """
    unit, offset_db = checks.choice("unit", unit, UNITS), checks.real("offset_db", offset_db, -500, 500)
    try:
        found = _without_margins(read_table(Path(path), table))
        chosen = list(range(found.values.shape[1])) if columns is None else _chosen(found, columns)
        _require_upright(len(found.values), len(chosen))
        if columns is None and (doubt := _doubt(found, unit, offset_db)):
            raise ValueError(doubt)
        return _gains(found, chosen, unit, offset_db)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def gains_of_array(source: Any) -> Floats:
    """The checks of a file in dB. An array has no `columns` to overrule a doubt, so that is only a warning."""
    try:
        found = table_of_array(source)
        _require_upright(*found.values.shape)
        gains = _gains(found, list(range(found.values.shape[1])), "db", 0)
    except ValueError as error:
        raise ValueError(f"gain_map: {error} read_gain_map takes a file with such options.") from None
    if doubt := _doubt(found, "db", 0):
        warnings.warn(f"gain_map: {doubt.partition('. ')[0]}. If so, leave it out.", stacklevel=5)
    return gains


def _without_margins(table: Table) -> Table:
    """Without empty columns at either side, and without the unnamed index that pandas and R write."""
    names = table.names or [""] * table.values.shape[1]
    used = [c for c, name in enumerate(names) if name or c in table.texts or not np.isnan(table.values[:, c]).all()]
    first, last = (used[0], used[-1] + 1) if used else (0, len(names))
    index = table.values[:, first]
    if names[first] in ("", "Unnamed: 0") and last - first > 1 and all(names[first + 1 : last]):
        first += first in table.texts or bool(((index >= 0) & (index == np.floor(index))).all())
    texts = {c - first: text for c, text in table.texts.items() if c >= first}
    return Table(table.values[:, first:last], table.names and names[first:last], texts)


def _label(table: Table, column: int) -> str | int:
    names = table.names
    return names[column] if names and names[column] and names.count(names[column]) == 1 else column


def _chosen(table: Table, columns: Any) -> list[int]:
    names, chosen = table.names or [], []
    for column in columns if checks.is_list(columns) else [columns]:
        if isinstance(column, str) and (column in names or not column.isdecimal()):
            if not names:
                raise ValueError(f"columns names {column!r}, and the file has no header: give positions, from 0.")
            name = checks.choice("columns", column.strip(), names)
            if names.count(name) > 1:
                raise ValueError(f"columns names {name!r}, which the header has twice: give positions, from 0.")
            column = names.index(name)
        chosen.append(
            checks.integer("columns", int(column) if isinstance(column, str) else column, 0, table.values.shape[1] - 1)
        )
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"columns={checks.show(columns)} is not valid: name each station once.")
    return chosen


def _require_upright(positions: int, stations: int) -> None:
    if stations > positions:
        raise ValueError(
            f"it has {positions:,} rows and {stations:,} columns, so it looks transposed: "
            "give a row per position and a column per station."
        )
    if stations > limits.CELLS:
        raise ValueError(f"it has {stations:,} columns, and the limit is {limits.CELLS} stations: pass columns=.")


def _in_db(values: Floats, unit: str, offset_db: float) -> Floats:
    with np.errstate(all="ignore"):
        gains = 10 * np.log10(values) if unit == "linear" else values if unit == "db" else -values
    return np.where(np.isnan(values) | (values == -np.inf), -np.inf, gains + offset_db)


def _doubt(table: Table, unit: str, offset_db: float) -> str | None:
    """Why some columns may not be stations."""
    heard = [column[np.isfinite(column)] for column in table.values.T]
    gains = [_in_db(column, unit, offset_db) for column in heard]
    gains = [column[column != -np.inf] for column in gains]
    losing = [bool((column < -10).all()) for column in gains]
    widest = max((np.ptp(each) for each, fine in zip(gains, losing, strict=True) if fine and len(each)), default=0)
    kinds = {}
    for column, (values, own) in enumerate(zip(heard, gains, strict=True)):
        name = re.sub("(?<=[a-z])(?=[A-Z])", " ", table.names[column] if table.names else "").lower()
        words, steps = set(re.findall(r"[^\W_]+", name)), np.diff(values)
        named = [kind for kind, marks in _NO_STATIONS.items() if words & set(marks.split())]
        if named and not (named == ["row numbers"] and re.search(r"\d", name) and "unnamed" not in words):
            kinds[column] = named[0]
        elif column in table.texts:
            kinds[column] = f"text, with {table.texts[column]}"
        elif len(steps) and values[0] in (0, 1) and (steps == 1).all():
            kinds[column] = "row numbers"
        elif widest and not losing[column] and not (own < 0).all():
            kinds[column] = "time, coordinates or row numbers, since it holds a gain of 0 dB or more"
        elif len(own) >= _FEWEST_TO_JUDGE and np.ptp(own) < min(1, widest / 10):
            kinds[column] = "a coordinate, since it hardly varies"
        elif len(own) >= 4 * _FEWEST_TO_JUDGE and steps[0] and np.allclose(steps, steps[0], 1e-4, 0):
            kinds[column] = "time or a coordinate, since it moves in even steps"
    if not kinds:
        return None
    said = "; ".join(f"column {_label(table, column)!r} looks like {kind}" for column, kind in kinds.items())
    rest = [_label(table, column) for column in range(len(heard)) if column not in kinds]
    return (
        f"{said}. Name the stations, perhaps as columns={rest}." if rest else f"{said}. Name the stations in columns=."
    )


def _gains(table: Table, chosen: list[int], unit: str, offset_db: float) -> Floats:
    for column in set(chosen) & set(table.texts):
        raise ValueError(f"column {_label(table, column)!r} holds {table.texts[column]}: give a number, or nothing.")
    values = table.values[:, chosen]
    finite, gains = values[np.isfinite(values)], _in_db(values, unit, offset_db)
    if not len(finite) or gains.max() == -np.inf:
        raise ValueError("no station hears any position: fill in the gains.")
    span, (low, high) = f"its values run from {finite.min():.4g} to {finite.max():.4g}", limits.GAIN_RANGE_DB
    if unit != "linear" and finite.min() >= 0 and finite.max() <= 1:
        raise ValueError(f'{span}, so they look linear: pass unit="linear".')
    if (unit == "linear" and finite.min() < 0) or (unit == "loss-db" and np.median(finite) < 0):
        raise ValueError(f'{span}, so they look like gains in dB: pass unit="db".')
    if np.median(gains[gains > -np.inf]) >= 0:
        fix = 'For path losses pass unit="loss-db"; for gains over the noise, pass the noise in dBm as offset_db.'
        raise ValueError(f"{span}, which would amplify the signal. {fix}")
    first, rest = values[0], values[1:][np.isfinite(values[1:])]
    whole = (
        len(first) > 1 and (first >= 0).all() and (first == np.floor(first)).all() and (first[1:] > first[:-1]).all()
    )
    if whole and not table.names and len(rest) and ((rest < 0).all() or (rest != np.floor(rest)).mean() > 0.95):
        raise ValueError(f"its first row, {checks.show(first)}, may number the stations: remove it, or use names.")
    wrong = np.argwhere((gains > high) | ((gains < low) & (gains > -np.inf)))
    for row, column in wrong[:1]:
        raise ValueError(
            f"column {_label(table, chosen[column])!r} holds {values[row, column]:g} at position {row}, counted "
            f"from 0, outside [{low:g}, {high:g}] dB. If it stands for no signal, leave it empty or write -inf."
        )
    return gains
