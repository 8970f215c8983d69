"""Reading one table of numbers from text, a workbook, or a file of NumPy or MATLAB. No pickle is run."""

import csv
import zipfile
from collections.abc import Collection
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks, files, limits
from massive_mimo_env.scenario.array_files import ArrayFormat, damage, format_of
from massive_mimo_env.scenario.gain_maps.advice import MapError, Option
from massive_mimo_env.scenario.gain_maps.cells import MapTable, require_size, rows_of_text, table_of
from massive_mimo_env.scenario.gain_maps.xlsx import faulty_cells
from massive_mimo_env.scenario.variables import name_in


def read_table(path: Path, name: str | None, missing_texts: Collection[str]) -> MapTable:
    """Read a file, whose kind is told from its content.

    Args:
        path: The file.
        name: A sheet or a variable.
        missing_texts: Cells that count as empty.
    """
    with path.open("rb") as file:
        start = file.read(20)
    _require_bytes(path.stat().st_size)
    if start.startswith(b"PK"):
        with damage("a workbook or an .npz file"), zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
        _require_bytes(sum(entry.file_size for entry in entries))
        if any(entry.filename.endswith(".npy") for entry in entries):
            return _npz(path, name)
    if start.startswith((b"PK", b"\xd0\xcf\x11\xe0")):
        return _workbook(path, name, missing_texts)
    if array_format := format_of(path):
        return _variable(path, name, array_format)
    if name is not None:
        raise MapError(Option("table", name), " names a sheet or a variable, and this file has none: leave it out.")
    if start.startswith(b"\x93NUMPY"):
        with damage("an .npy file of numbers"):
            array = np.load(path, mmap_mode="r")
        return table_of_array(array)
    text = files.decode(path.read_bytes())
    if "\0" in text:
        raise ValueError("it is not text, nor .xlsx, .npy, .npz or .mat: unpack it, or save it as CSV.")
    try:
        return table_of(rows_of_text(text), missing_texts)
    except csv.Error as error:
        raise ValueError(f"it is not valid CSV ({error}): close every quote.") from None


def table_of_array(source: ArrayLike) -> MapTable:
    """From an array, with or without named fields, or from a data frame."""
    try:
        array = np.ma.filled(source, np.nan) if np.ma.isMaskedArray(source) else np.asarray(source)
    except (ValueError, TypeError):
        raise ValueError("its rows differ in length: give the shape (positions, stations).") from None
    if array.dtype.names and array.ndim == 1:
        require_size(len(array), len(array.dtype.names))
        return table_of([array.dtype.names, *array.tolist()])
    if array.ndim == 3 and array.size and array.dtype.kind in "iuf":
        return _table_of_grid(array)
    if array.ndim != 2 or not array.size or array.dtype.kind not in "iuf":
        raise ValueError(
            f"it has the shape {array.shape} and the type {array.dtype}: give real numbers in the shape "
            "(positions, stations), or (stations, y, x)."
        )
    require_size(*array.shape)
    return MapTable(np.array(array, dtype=float), list(map(str, getattr(source, "columns", ()))) or None)


def _table_of_grid(array: np.ndarray) -> MapTable:
    """From a radio map of shape (stations, y, x), as ray tracers give it."""
    stations = len(array)
    if stations > min(array.shape[1:]):
        raise ValueError(
            f"it has the shape {array.shape}, and a grid is read as (stations, y, x), with fewer stations than "
            "rows or columns: put the stations first, as np.moveaxis does, or give (positions, stations)."
        )
    require_size(array[0].size, stations)
    return MapTable(np.array(array.reshape(stations, -1).T, dtype=float, order="C"), None)


def _require_bytes(size: int) -> None:
    if size > limits.MAP_FILE_BYTES:
        raise ValueError(f"it is past the limit of {limits.MAP_FILE_BYTES // 2**20:,} MiB: keep a sample of its rows.")


def _only(name: str | None, names: Collection[str], tables: Collection[str], kind: str) -> str:
    if name is not None:
        return checks.choice("table", name, names)
    if not tables:
        raise ValueError(f"it has no {kind} of numbers: save the gains as a plain matrix, a column per station.")
    if len(tables) > 1:
        choices = ", ".join(map(repr, tables))
        raise MapError(f"it has more than one {kind}: pass ", Option("table"), f" with one of {choices}.")
    return next(iter(tables))


def _npz(path: Path, name: str | None) -> MapTable:
    with damage("an .npz file of numbers"), np.load(path) as archive:
        arrays = {key: archive[key] for key in archive.files if name is None or key.casefold() == name.casefold()}
        names = archive.files
    tables = [key for key, array in arrays.items() if np.ndim(array) > 1 or len(arrays) == 1]
    return table_of_array(arrays[_only(name, names, tables, "array")])


def _variable(path: Path, name: str | None, array_format: ArrayFormat) -> MapTable:
    found = array_format.shapes(path)
    numeric = {key: shape for key, shape in found.items() if isinstance(shape, tuple)}
    tables = [key for key, shape in numeric.items() if (len(shape) > 1 and min(shape) > 1) or len(numeric) == 1]
    outside_structs = [key for key in tables if "." not in key]
    name = _only(name and name_in(found, name), found, outside_structs or tables, "matrix")
    shape = numeric.get(name) or (1,)
    entries_per_row = np.prod(shape[1:], dtype=float)
    if len(shape) == 3:  # a grid, whose stations come first
        require_size(rows=entries_per_row, columns=shape[0])
    else:
        require_size(rows=shape[0], columns=entries_per_row)
    return table_of_array(array_format.read(path, name))


def _workbook(path: Path, name: str | None, missing_texts: Collection[str]) -> MapTable:
    from python_calamine import CalamineWorkbook

    with damage("a workbook"), path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
        sheets = {title: book.get_sheet_by_name(title) for title in book.sheet_names}
    tables = [title for title, sheet in sheets.items() if sheet.height]
    if len(tables) > 1:  # sheets of notes do not count
        tables = [
            title for title in tables if any(float in map(type, row) for row in sheets[title].to_python(nrows=99))
        ]
    title = _only(name, sheets, tables, "sheet")
    require_size(sheets[title].height, sheets[title].width)
    rows = sheets[title].to_python(skip_empty_area=False)
    with damage("a workbook"):
        faults = faulty_cells(path, title)
    for (row, column), text in (faults or {}).items():
        require_size(row, column)
        rows += [[] for _ in range(len(rows), row + 1)]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    width = max(map(len, rows), default=0)
    table = table_of((row + [""] * (width - len(row)) for row in rows), missing_texts)
    numbers = np.delete(table.values, list(table.texts), axis=1)
    if faults is None and np.isnan(numbers).any():
        raise ValueError("it has empty cells, and in this format a cell with an error looks empty: save it as .xlsx.")
    return table
