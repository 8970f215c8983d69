"""Arrays in HDF5, in three layouts: plain, that of MATLAB's -v7.3, and that of Octave's -hdf5.

MATLAB and Octave write an array's axes in reverse. Their arrays are given back as their `size` shows them.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from massive_mimo_env.scenario.variables import CELLS, OTHER, SPARSE, STRUCT_ARRAY, Shapes, is_numeric

if TYPE_CHECKING:
    import h5py

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALLEST_USER_BLOCK = 512
_OCTAVE_MARK = "OCTAVE_NEW_FORMAT"
_MARKER_ATTRIBUTES = ("_FillValue", "missing_value")
_BROKEN_LINK = "a link whose target is missing. Put the file that it points to back"
_Entries = Iterator[tuple[str, tuple[int, ...] | str]]


class MissingSourceError(ValueError):
    """A file is whole, but another file that holds some of its values is not there."""


def is_hdf5(path: Path) -> bool:
    """Whether a file has HDF5's signature. That stands at its start, or behind a user block of 512·2^k bytes."""
    offset = 0
    with path.open("rb") as file:
        while found := file.read(len(_SIGNATURE)):
            if found == _SIGNATURE:
                return True
            offset = max(2 * offset, _SMALLEST_USER_BLOCK)
            file.seek(offset)
    return False


def _opened(path: Path) -> "h5py.File":
    import h5py

    return h5py.File(path, "r")


def _is_dataset(entry: object) -> bool:
    return hasattr(entry, "dtype") and hasattr(entry, "shape")


def _shape_of(dataset: "h5py.Dataset") -> tuple[int, ...] | str:
    has_numbers = dataset.dtype.kind in "iufc" or dataset.dtype.names == ("real", "imag")
    return dataset.shape if has_numbers and dataset.shape is not None else OTHER


def _reversed(shape: tuple[int, ...] | str) -> tuple[int, ...] | str:
    return shape[::-1] if isinstance(shape, tuple) else shape


def plain_shapes(path: Path) -> Shapes:
    """Every dataset, at any depth, and under each name that a link gives it."""
    with _opened(path) as file:
        return dict(_plain_entries(file, "", []))


def _plain_entries(group: "h5py.Group", prefix: str, outer_groups: "list[h5py.Group]") -> _Entries:
    """`outer_groups` end a circle of links."""
    for key, entry in group.items():
        if entry is None:
            yield prefix + key, _BROKEN_LINK
        elif _is_dataset(entry):
            yield prefix + key, _shape_of(entry)
        elif hasattr(entry, "items") and entry not in (group, *outer_groups):
            yield from _plain_entries(entry, f"{prefix}{key}/", [*outer_groups, group])


def plain_array(path: Path, name: str) -> np.ndarray:
    """One dataset, with its axes as they are stored."""
    with _opened(path) as file:
        dataset = file[name]
        _require_sources(dataset)
        array = np.asarray(dataset[()])
        if array.dtype.names == ("real", "imag"):
            return array["real"] + 1j * array["imag"]
        return _unpacked(array, dataset.attrs)


def _require_sources(dataset: "h5py.Dataset") -> None:
    """A virtual dataset is a view of others. Where one of those is missing, HDF5 reads zeros and says nothing."""
    own_file = Path(dataset.file.filename)
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        stated = Path(own_file.name if source.file_name == "." else source.file_name)
        places = (own_file.parent / stated, stated, own_file.parent / stated.name)  # where HDF5 looks
        found = next((place for place in places if place.is_file()), None)
        if found is None:
            raise MissingSourceError(f"{dataset.name} is a view of {stated}, which is missing: put that file back.")
        with _opened(found) as file:
            if file.get(source.dset_name) is None:
                raise MissingSourceError(
                    f"{dataset.name} is a view of {source.dset_name} in {stated}, which has no such dataset: put "
                    "the right file back."
                )
            _require_sources(file[source.dset_name])


def _unpacked(array: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """The values that netCDF's attributes stand for. A value that was never written becomes NaN."""
    markers = [marker for name in _MARKER_ATTRIBUTES for marker in np.ravel(attributes.get(name, ()))]
    is_missing = np.isin(array, markers)
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale = np.asarray(attributes.get("scale_factor", 1), dtype=float).item()
        offset = np.asarray(attributes.get("add_offset", 0), dtype=float).item()
        array = scale * array.astype(float) + offset
    return np.where(is_missing, np.nan, array) if is_missing.any() else array


def matlab_shapes(path: Path) -> Shapes:
    """Every variable, and every field of a struct."""
    with _opened(path) as file:
        return dict(_matlab_entries(file, ""))


def _matlab_entries(group: "h5py.Group", prefix: str) -> _Entries:
    for key, entry in group.items():
        if key.startswith("#"):  # "#refs#" holds the contents of cells
            continue
        name = prefix + key
        matlab_class = np.asarray(entry.attrs.get("MATLAB_class", "double")).astype(str).item()
        if "MATLAB_sparse" in entry.attrs:
            yield name, SPARSE
        elif not _is_dataset(entry):
            yield from _matlab_entries(entry, f"{name}.")
        elif entry.dtype.hasobject:
            yield name, CELLS if matlab_class == "cell" else STRUCT_ARRAY
        elif is_numeric(matlab_class) and not entry.attrs.get("MATLAB_empty", 0):
            yield name, _reversed(_shape_of(entry))
        else:
            yield name, OTHER


def matlab_array(path: Path, name: str) -> np.ndarray:
    """One variable or field."""
    return plain_array(path, name.replace(".", "/")).T


def is_octaves(path: Path) -> bool:
    """Whether Octave has written an HDF5 file. It keeps each variable as a group of a `type` and a `value`."""
    with _opened(path) as file:
        return any(entry is not None and _OCTAVE_MARK in entry.attrs for entry in file.values())


def octave_shapes(path: Path) -> Shapes:
    """Every variable, and every field of a struct."""
    with _opened(path) as file:
        return dict(_octave_entries(file, ""))


def _octave_entries(group: "h5py.Group", prefix: str) -> _Entries:
    for key, entry in group.items():
        if _OCTAVE_MARK not in entry.attrs:
            continue
        name = prefix + key
        kind = entry["type"][()].decode()
        value = entry["value"]
        if kind == "scalar struct":
            yield from _octave_entries(value, f"{name}.")
        elif "sparse" in kind:
            yield name, SPARSE
        elif kind.endswith(("matrix", "scalar")) and _is_dataset(value) and "OCTAVE_EMPTY_MATRIX" not in value.attrs:
            yield name, _reversed(_shape_of(value))
        else:
            yield name, {"cell": CELLS, "struct": STRUCT_ARRAY}.get(kind, OTHER)


def octave_array(path: Path, name: str) -> np.ndarray:
    """One variable or field."""
    return plain_array(path, "/".join(f"{part}/value" for part in name.split("."))).T
