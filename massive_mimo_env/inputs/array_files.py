"""Files of named arrays: NumPy's .npz, MATLAB's .mat up to -v7.3, and plain HDF5. No pickle is run."""

import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

Shapes = dict[str, tuple[int, ...] | None]
"""The shape of each variable, by name. It is `None` for one that is no array of numbers."""
_HDF5 = b"\x89HDF"
_MATLAB_HDF5 = b"MATLAB 7.3"


class ArrayFormat(NamedTuple):
    """How to read one kind of file."""

    kind: str
    """As a message names it."""
    list_shapes: Callable[[Path], Shapes]
    read_array: Callable[[Path, str], np.ndarray]

    def shapes(self, path: Path) -> Shapes:
        """What the file holds. Where the format allows, no array is read for that."""
        with damage(self.kind):
            return self.list_shapes(path)

    def read(self, path: Path, name: str) -> np.ndarray:
        """One array, with the axes that the program which saved it shows."""
        with damage(self.kind):
            return self.read_array(path, name)


def format_of(path: Path) -> ArrayFormat | None:
    """That of a file, told from its content. Any zip archive is taken for an .npz file."""
    with path.open("rb") as file:
        start = file.read(20)
    if start.startswith(b"PK"):
        return ArrayFormat("an .npz file of numbers", _npz_shapes, _npz_array)
    if start.startswith(_HDF5):
        return ArrayFormat("an HDF5 file", _hdf5_shapes, _hdf5_array)
    if start.startswith(_MATLAB_HDF5):
        return ArrayFormat("a .mat file", _hdf5_shapes, _hdf5_array)
    if start.startswith(b"MATLAB 5") or (path.suffix.lower() == ".mat" and b"\0" in start):
        return ArrayFormat("a .mat file", _matlab_shapes, _matlab_array)
    return None


@contextmanager
def damage(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file of this `kind` into a `ValueError`."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"it could not be read as {kind} ({error}): save it again.") from None


def _is_numeric(kind: str) -> bool:
    return kind in ("double", "single") or "int" in kind


def _npz_shapes(path: Path) -> Shapes:
    shapes: Shapes = {}
    with zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as member:
                is_first_version = np.lib.format.read_magic(member) == (1, 0)
                read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
                shape, _, dtype = read(member)
            shapes[name.removesuffix(".npy")] = shape if dtype.kind in "iufc" else None
    return shapes


def _npz_array(path: Path, name: str) -> np.ndarray:
    with np.load(path) as archive:
        return np.asarray(archive[name])


def _matlab_shapes(path: Path) -> Shapes:
    from scipy.io import loadmat, whosmat

    shapes: Shapes
    try:
        shapes = {name: shape if _is_numeric(kind) else None for name, shape, kind in whosmat(path, appendmat=False)}
    except Exception:  # it cannot list objects such as a `string`, which `loadmat` passes over
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of several objects, which all lack a name
            variables = loadmat(path, appendmat=False)
        arrays = {name: value for name, value in variables.items() if type(value) is np.ndarray}
        shapes = {name: array.shape for name, array in arrays.items() if array.dtype.kind in "iufc"}
    shapes.pop("__function_workspace__", None)
    return shapes


def _matlab_array(path: Path, name: str) -> np.ndarray:
    from scipy.io import loadmat

    return np.asarray(loadmat(path, appendmat=False, variable_names=[name])[name])


def _is_matlabs(path: Path) -> bool:
    """MATLAB writes the axes of an array into HDF5 in reverse."""
    with path.open("rb") as file:
        return file.read(len(_MATLAB_HDF5)) == _MATLAB_HDF5


def _hdf5_shapes(path: Path) -> Shapes:
    import h5py

    shapes: Shapes = {}
    order = -1 if _is_matlabs(path) else 1

    def add(name: str, entry: object) -> None:
        if isinstance(entry, h5py.Dataset) and not name.startswith("#"):  # "#refs#" holds the contents of cells
            matlab_class = np.asarray(entry.attrs.get("MATLAB_class", "double")).astype(str).item()
            has_numbers = entry.dtype.kind in "iufc" or entry.dtype.names == ("real", "imag")
            is_plain = entry.shape is not None and not entry.attrs.get("MATLAB_empty", 0)
            shapes[name] = entry.shape[::order] if is_plain and has_numbers and _is_numeric(matlab_class) else None

    with h5py.File(path, "r") as file:
        file.visititems(add)
    return shapes


def _hdf5_array(path: Path, name: str) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        array = np.asarray(file[name][()])
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    return array.T if _is_matlabs(path) else array
