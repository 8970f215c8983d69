"""`read_gain_map`: from a table to gains in dB, refusing whatever could be misread."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks, limits
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.inputs.files import PathLike
from massive_mimo_env.scenario.gain_maps import columns as map_columns
from massive_mimo_env.scenario.gain_maps.advice import MapError, Option, Spelling, as_keyword
from massive_mimo_env.scenario.gain_maps.cells import MapTable, number_of
from massive_mimo_env.scenario.gain_maps.tables import read_table, table_of_array
from massive_mimo_env.scenario.gain_maps.values import Markers, find_markers, find_summary_row

UNITS = ("db", "loss-db", "linear")

Missing = float | str | Sequence[float | str]


@dataclass(frozen=True, eq=False)
class Survey:
    """What was read from a file."""

    gains_db: Floats
    """Shape (positions, stations). It is −inf where a station does not hear a position."""
    stations: list[str | int]
    """Each station's column, by name or by position from 0."""
    unheard_positions: int
    """How many rows were left out, since no station hears them. Rows with no cells at all are not counted."""


def read_gain_map(
    path: PathLike,
    unit: str = "db",
    columns: Sequence[str | int] | None = None,
    offset_db: float = 0,
    *,
    table: str | None = None,
    missing: Missing | None = None,
) -> Floats:
    """Read a table with a row per position and a column per station: CSV, TSV, plain columns, xlsx, npy, npz or mat.

    An empty cell, NaN or −inf means that the station does not hear that position. So does a linear gain of 0.
    An array may also be a grid of shape (stations, y, x), such as the `path_gain` of Sionna RT.

    Args:
        path: The file.
        unit: "db" for gains such as −100, "loss-db" for losses such as 100, or "linear" for 1e-10.
        columns: The stations, by name or by position from 0. By default all, unless one looks like something else.
        offset_db: Added to every gain. For received powers in dBm, it is minus the transmit power in dBm.
        table: The sheet or the variable, in a file that has several.
        missing: One value or several that also mean "not heard", as the file writes them, such as 250 or "--".
            An empty list says that every number is a measurement, even one that looks like a marker.

    Returns:
        Gains in dB, shape (positions, stations), with −inf for "not heard". Positions that no station hears are
        left out.

    Raises:
        ValueError: The file could be misread. The message names the cause and the fix.
    """
    return read_survey(path, unit, columns, offset_db, table=table, missing=missing).gains_db


def read_survey(
    path: PathLike,
    unit: str = "db",
    columns: Sequence[str | int] | None = None,
    offset_db: float = 0,
    *,
    table: str | None = None,
    missing: Missing | None = None,
    spelling: Spelling = as_keyword,
) -> Survey:
    """As `read_gain_map`, with more about what was read. `spelling` writes the options that a message advises."""
    reader = _Reader(checks.choice("unit", unit, UNITS), checks.real("offset_db", offset_db, -500, 500), missing)
    try:
        found = map_columns.without_margins(read_table(Path(path), table, reader.missing_texts))
        survey = reader.read(found, columns)
    except ValueError as error:
        raise ValueError(f"{path}: {error.spelled(spelling) if isinstance(error, MapError) else error}") from None
    for notice in reader.notices:
        warnings.warn(f"{path}: {notice.spelled(spelling)}", stacklevel=3)
    return survey


def gains_of_array(source: ArrayLike, on_doubt: Callable[[str], None]) -> Floats:
    """The checks of a file in dB. Where a file's options would settle a doubt, `on_doubt` gets its text."""
    reader = _Reader("db", 0, None)
    try:
        found = table_of_array(source)
        stations = list(range(found.values.shape[1]))
        map_columns.refuse_one_grid(found, found.values)
        map_columns.require_row_per_position(found, stations)
        _refuse_numbered_stations(found, stations)
        gains = reader.checked_gains(found, stations)
    except ValueError as error:
        raise ValueError(f"gain_map: {error} read_gain_map takes a file with such options.") from None
    if kinds := map_columns.doubtful_columns(found, gains):
        on_doubt(f"gain_map: {map_columns.describe(found, kinds)}. If so, leave it out.")
    heard = gains[np.isfinite(gains)]
    markers = find_markers(heard, heard)
    if markers.apart or markers.floor is not None:
        on_doubt(f"gain_map: {markers.apart or markers.floor} may stand for no signal. If so, write -inf in its place.")
    return gains


def _refuse_numbered_stations(table: MapTable, stations: list[int]) -> None:
    values = table.values[:, stations]
    first = values[0]
    if table.names or len(first) < 2:
        return
    rest = values[1:][np.isfinite(values[1:])]
    counting = first[0] >= 0 and (first == np.floor(first)).all() and (first[1:] > first[:-1]).all()
    if counting and len(rest) and ((rest < 0).all() or (rest != np.floor(rest)).mean() > 0.95):
        raise ValueError(f"its first row, {checks.show(first)}, may number the stations: remove it, or use names.")


class _Reader:
    """Turns a table into gains. `notices` collects what its user should be told."""

    def __init__(self, unit: str, offset_db: float, missing: Missing | None) -> None:
        self._unit = unit
        self._offset_db = offset_db
        given = checks.plain(missing)
        self._missing = [] if given is None else given if isinstance(given, list) else [given]
        self._trusts_numbers = given == []
        for marker in self._missing:
            if isinstance(marker, bool) or not isinstance(marker, str | int | float):
                raise ValueError(f"missing={checks.show(missing)} is not valid: give a number or a text, or a list.")
        self.missing_texts = {marker.strip() for marker in self._missing if number_of(marker) is None}
        self.notices: list[MapError] = []

    def read(self, table: MapTable, columns: Sequence[str | int] | None) -> Survey:
        for number in map(number_of, self._missing):
            if number is not None:
                table.values[np.isclose(table.values, number, rtol=1e-6, atol=0)] = np.nan  # as float32 rounds it
        kinds: dict[int, str] = {}
        for row in table.doubtful_rows:
            self.notices.append(
                MapError(f"row {row} is taken for a title, and left out. If it is a position, mend it.")
            )
        self._refuse_pixels(table.values)
        if columns is None:
            map_columns.refuse_one_grid(table, self._in_db(table.values))
            kinds = map_columns.doubtful_columns(table, self._in_db(table.values))
            stations = [column for column in range(table.values.shape[1]) if column not in kinds]
        else:
            stations = map_columns.named_columns(table, columns)
        map_columns.require_row_per_position(table, stations or list(kinds))
        _refuse_numbered_stations(table, stations)
        self._refuse_summary_rows(table, stations)
        markers = self._markers_in(table, stations)
        if markers.apart:
            raise self._about_markers(table, stations, markers.apart, "far from the other values")
        self._leave_out(table, kinds, stations)
        gains = self.checked_gains(table, stations)
        if markers.floor is not None:  # only now, since a wrong unit piles values up too
            raise self._about_markers(table, stations, [markers.floor], "far more often than the values next to it")
        heard = gains.max(axis=1) > -np.inf
        return Survey(gains[heard], [table.label(column) for column in stations], int((~heard).sum()))

    def _in_db(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            gains = 10 * np.log10(values) if self._unit == "linear" else values if self._unit == "db" else -values
        return np.where(np.isnan(values) | (values == -np.inf), -np.inf, gains + self._offset_db)

    def _refuse_pixels(self, values: Floats) -> None:
        """Whole numbers from 0 to 255 may be losses, or the grey levels of a picture, in which more is stronger."""
        finite = values[np.isfinite(values)]
        bytes_only = len(finite) and finite.min() >= 0 and 1 < finite.max() <= 255 and not (finite % 1).any()
        if bytes_only and self._unit != "loss-db" and np.median(self._in_db(finite[finite > 0])) >= 0:
            raise MapError(
                f"its values are whole numbers from {finite.min():g} to {finite.max():g}, which would amplify the "
                "signal. If they are the pixel values of a picture, convert them to dB by its colour scale first, "
                "since brighter is usually stronger. If they are path losses, pass ",
                Option("unit", "loss-db"),
                "; for gains over the noise, give the noise in dBm in ",
                Option("offset_db"),
                ".",
            )

    def _leave_out(self, table: MapTable, kinds: dict[int, str], stations: list[int]) -> None:
        """A column of words cannot be a station. Any other doubt is the user's to settle."""
        words = [column for column in kinds if column in table.texts and table.texts[column].only_words]
        if len(words) < len(kinds) or not stations:
            if any(table.texts[column].example.startswith("'=") for column in kinds if column in table.texts):
                raise ValueError(
                    f"{map_columns.describe(table, kinds)}. That formula has no stored result: open the workbook in a "
                    "spreadsheet program, and save it again."
                )
            problem = f"{map_columns.describe(table, kinds)}. Name the stations"
            advice = Option("columns", [table.label(column) for column in stations] or None)
            markers = ["If a text stands for no signal, give it in ", Option("missing"), ". "]
            mixed = any(column in table.texts and np.isfinite(table.values[:, column]).any() for column in kinds)
            if mixed:
                problem = f"{map_columns.describe(table, kinds)}. Mend those cells. "
                raise MapError(problem, *markers, "If such a column is no station, pass ", advice, ".")
            raise MapError(problem, ", perhaps as " if stations else " in ", advice, ".")
        for column in words:
            self.notices.append(MapError(f"column {table.label(column)!r} holds only text, and is left out."))

    def _refuse_summary_rows(self, table: MapTable, stations: list[int]) -> None:
        if table.summary_row:
            raise ValueError(f"{table.summary_row} is a summary, and no position: remove all such rows.")
        if found := find_summary_row(table.values[:, stations]):
            row, statistic = found
            raise ValueError(
                f"position {row}, counted from 0, holds the {statistic} of the others, so it is a summary: "
                "remove all such rows."
            )

    def _markers_in(self, table: MapTable, stations: list[int]) -> Markers:
        if self._trusts_numbers:
            return Markers([], None)
        values = table.values[:, stations]
        gains = self._in_db(values)
        heard = np.isfinite(values) & (gains != -np.inf)
        return find_markers(values[heard], gains[heard])

    def _about_markers(self, table: MapTable, stations: list[int], markers: list[float], remark: str) -> MapError:
        cells = np.argwhere(table.values[:, stations] == markers[0])
        row, column = cells[0]
        more = f" and in {len(cells) - 1:,} more cells" if len(cells) > 1 else ""
        advised = [*self._missing, *(int(marker) if marker % 1 == 0 else marker for marker in markers)]
        return MapError(
            f"column {table.label(stations[column])!r} holds {markers[0]:g} at position {row}, counted from 0{more}, "
            f"{remark}. If it stands for no signal, pass ",
            Option("missing", advised[0] if len(advised) == 1 else advised),
            ". If it is a measurement, pass ",
            Option("missing", []),
            ".",
        )

    def checked_gains(self, table: MapTable, stations: list[int]) -> Floats:
        """The stations' gains in dB, unless the unit or a single value is wrong."""
        for column in sorted(set(stations) & set(table.texts)):
            problem = f"column {table.label(column)!r} holds {table.texts[column].example}: give a number, or nothing."
            raise MapError(problem, " If it stands for no signal, give it in ", Option("missing"), ".")
        values = table.values[:, stations]
        gains = self._in_db(values)
        self._require_right_unit(values[np.isfinite(values)], gains)
        low, high = limits.GAIN_RANGE_DB
        for row, column in np.argwhere((gains > high) | ((gains < low) & (gains > -np.inf)))[:1]:
            raise MapError(
                f"column {table.label(stations[column])!r} holds {values[row, column]:g} at position {row}, counted "
                f"from 0, outside [{low:g}, {high:g}] dB. If it stands for no signal, leave it empty, or give it in ",
                Option("missing"),
                ".",
            )
        return gains

    def _require_right_unit(self, finite: Floats, gains: Floats) -> None:
        if not len(finite) or gains.max() == -np.inf:
            raise ValueError("no station hears any position: fill in the gains.")
        span = f"its values run from {finite.min():.4g} to {finite.max():.4g}"
        if self._unit != "linear" and finite.min() >= 0 and finite.max() <= 1:
            raise MapError(f"{span}, so they look linear: pass ", Option("unit", "linear"), ".")
        if (self._unit == "linear" and finite.min() < 0) or (self._unit == "loss-db" and np.median(finite) < 0):
            raise MapError(f"{span}, so they look like gains in dB: pass ", Option("unit", "db"), ".")
        if np.median(gains[gains > -np.inf]) >= 0:
            raise MapError(
                f"{span}, which would amplify the signal. For path losses pass ",
                Option("unit", "loss-db"),
                "; for gains over the noise, give the noise in dBm in ",
                Option("offset_db"),
                ".",
            )
