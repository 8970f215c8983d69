"""Array types and helpers, among them the row-major flat indices of states and actions."""

import math
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Complexes = NDArray[np.complex128]
Observations: TypeAlias = np.ndarray
"""The links along the last axis, then any queue lengths: int64 bins, or float32 log₁₀ of the gains."""

_Array = TypeVar("_Array", bound=np.ndarray)

_ENTRIES_AT_ONCE = 2**20


def strides(base: int, length: int) -> Ints:
    """The place values by which digits are multiplied to give a flat index, the first digit slowest."""
    return base ** np.arange(length - 1, -1, -1, dtype=np.int64)


def digits(index: ArrayLike, base: int, length: int) -> Ints:
    """The inverse of the flat index: shape (...) to shape (..., length)."""
    return np.asarray(index, dtype=np.int64)[..., None] // strides(base, length) % base


def draw(probabilities: Floats, rng: np.random.Generator) -> Ints:
    """One index along the last axis for each distribution."""
    return (rng.random((*probabilities.shape[:-1], 1)) >= probabilities.cumsum(axis=-1)[..., :-1]).sum(axis=-1)


def read_only(array: _Array) -> _Array:
    """Lock an array that several owners share."""
    array.setflags(write=False)
    return array


def places(sizes: Ints) -> Ints:
    """As `strides`, where each digit has its own base in `sizes`."""
    return np.append(np.cumprod(sizes[:0:-1], dtype=np.int64)[::-1], 1)


def with_rows(array: np.ndarray, mask: Bools, rows: np.ndarray) -> np.ndarray:
    """A copy of an array, with new `rows` where `mask` is true."""
    array = array.copy()
    array[mask] = rows
    return array


def pieces(values: np.ndarray) -> list[slice]:
    """Runs of an array's rows that are few enough to be worked on at once."""
    size = max(1, _ENTRIES_AT_ONCE // math.prod(values.shape[1:]))
    return [slice(first, first + size) for first in range(0, len(values), size)]
