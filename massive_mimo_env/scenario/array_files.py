"""Files of named arrays: NumPy's .npz, the .mat files of MATLAB and Octave, and plain HDF5. No pickle is run."""

import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from massive_mimo_env.scenario import hdf5_files
from massive_mimo_env.scenario.variables import CELLS, OTHER, SPARSE, STRUCT_ARRAY, Shapes, is_numeric

_SAVE_AS_V7 = "in Octave, write it with save('-v7', ...)"
_SAVE_AS_NPZ = "write it with np.savez(path, signal=..., interference=..., noise=...)"
_UNREAD_FORMATS = {
    b"Octave-1-": f"it is in Octave's -binary format: {_SAVE_AS_V7}",
    b"# Created by Octave": f"it is in Octave's text format: {_SAVE_AS_V7}",
    b"\x1f\x8b": f"it is compressed with gzip, as by Octave's -zip: unpack it or, {_SAVE_AS_V7}",
    b"\x93NUMPY": f"it is an .npy file, which holds a single array: {_SAVE_AS_NPZ}",
    b"\x80": f"it is a pickle, as from pickle.dump or torch.save, and no pickle is run here: {_SAVE_AS_NPZ}",
}
_PYTHON_OBJECT = "a pickled Python object, such as a dict. Save a dict of arrays with np.savez(path, **the_dict)"


class ArrayFormat(NamedTuple):
    """How to read one kind of file."""

    kind: str
    """What a message calls such a file."""
    list_shapes: Callable[[Path], Shapes]
    read_array: Callable[[Path, str], np.ndarray]
    may_reverse_axes: bool = False
    """Whether the program that wrote the file may show each array's axes in the opposite order."""

    def shapes(self, path: Path) -> Shapes:
        """What the file holds. Where the format allows, no array is read for that."""
        with damage(self.kind):
            return self.list_shapes(path)

    def read(self, path: Path, name: str) -> np.ndarray:
        """One array, with the axes that the program which saved it shows."""
        with damage(self.kind):
            return self.read_array(path, name)


def format_of(path: Path) -> ArrayFormat | None:
    """The format of a file, told from its content. Any zip archive is taken for an .npz file."""
    start = _start_of(path)
    if start.startswith(b"PK"):
        return ArrayFormat("an .npz file of numbers", _npz_shapes, _npz_array)
    if start.startswith(b"MATLAB 7") or hdf5_files.is_hdf5(path):
        if start.startswith(b"MATLAB"):
            return ArrayFormat("a .mat file", hdf5_files.matlab_shapes, hdf5_files.matlab_array)
        with damage("an HDF5 file"):
            if hdf5_files.is_octaves(path):
                return ArrayFormat("an HDF5 file of Octave", hdf5_files.octave_shapes, hdf5_files.octave_array)
        return ArrayFormat("an HDF5 file", hdf5_files.plain_shapes, hdf5_files.plain_array, may_reverse_axes=True)
    if start.startswith(b"MATLAB 5") or (path.suffix.lower() == ".mat" and b"\0" in start):
        return ArrayFormat("a .mat file", _matlab_shapes, _matlab_array)
    return None


def why_not_read(path: Path) -> str | None:
    """If a file is of a known kind that is not read here: what the file is, and how to save it instead."""
    start = _start_of(path)
    if start.startswith(b"PK"):
        with damage("an .npz file of numbers"), zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if any(member.endswith("data.pkl") for member in members):
            return f"it is from torch.save, and no pickle is run here: call .numpy() on each tensor, and {_SAVE_AS_NPZ}"
        if {"format.npy", "shape.npy", "data.npy"} <= set(members):
            return f"it is a sparse matrix of SciPy: call .toarray() on it, and {_SAVE_AS_NPZ}"
    return next((text for signature, text in _UNREAD_FORMATS.items() if start.startswith(signature)), None)


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(20)


@contextmanager
def damage(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file of this `kind` into a `ValueError`."""
    try:
        yield
    except (MemoryError, hdf5_files.MissingSourceError):
        raise
    except Exception as error:
        raise ValueError(f"it could not be read as {kind} ({error}): save it again.") from None


def _npz_shapes(path: Path) -> Shapes:
    shapes: Shapes = {}
    with zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as member:
                is_first_version = np.lib.format.read_magic(member) == (1, 0)
                read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
                shape, _, dtype = read(member)
            no_numbers = _PYTHON_OBJECT if dtype.hasobject else OTHER
            shapes[name.removesuffix(".npy")] = shape if dtype.kind in "iufc" else no_numbers
    return shapes


def _npz_array(path: Path, name: str) -> np.ndarray:
    with np.load(path) as archive:
        return np.asarray(archive[name])


def _matlab_shapes(path: Path) -> Shapes:
    from scipy.io import whosmat

    shapes: Shapes = {}
    try:
        listed = whosmat(path, appendmat=False)
    except Exception:  # it cannot list objects such as a `string`, which `loadmat` passes over
        to_load = None
    else:
        to_load = [name for name, _, kind in listed if kind == "struct"]  # only loading a struct shows its fields
        for name, shape, kind in listed:
            if kind != "struct":
                shapes[name] = shape if is_numeric(kind) else {"cell": CELLS, "sparse": SPARSE}.get(kind, OTHER)
    if to_load != []:
        for name, value in _load_matlab(path, to_load).items():
            shapes |= dict(_loaded_shapes(name, value))
    return {name: shape for name, shape in shapes.items() if not name.startswith("__")}


def _load_matlab(path: Path, names: list[str] | None) -> dict[str, object]:
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of several objects, which all lack a name
        return loadmat(path, appendmat=False, variable_names=names)


def _loaded_shapes(name: str, value: object) -> Iterator[tuple[str, tuple[int, ...] | str]]:
    """The entries of `Shapes` for one variable as SciPy loads it, with those of any struct's fields."""
    if type(value) is not np.ndarray:
        yield name, SPARSE if hasattr(value, "toarray") else OTHER
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _loaded_shapes(f"{name}.{field}", value[field].item())
    elif value.dtype.names:
        yield name, STRUCT_ARRAY
    else:
        yield name, value.shape if value.dtype.kind in "iufc" else CELLS if value.dtype.hasobject else OTHER


def _matlab_array(path: Path, name: str) -> np.ndarray:
    variable, *fields = name.split(".")
    value = np.asarray(_load_matlab(path, [variable])[variable])
    for field in fields:
        value = value[field].item()
    return value
