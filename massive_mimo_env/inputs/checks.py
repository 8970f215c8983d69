"""Checks of users' values. Each error names the field, the value and what would be valid."""

import difflib
import math
import numbers
import os
import reprlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from enum import Enum
from functools import cache
from typing import Any, TypeGuard

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, Ints


class UnknownNameError(TypeError, ValueError):
    """A misspelt keyword or key: a `TypeError` to a caller, a `ValueError` to the reader of a file."""


def show(value: object) -> str:
    """A value as the user would have typed it, cut short if it is long."""
    if isinstance(value, np.ndarray) and value.size > (100 if value.ndim < 3 else 0):
        return f"<array of shape {value.shape}>"
    if is_list(value) and len(value) and is_list(value[0]) and len(value[0]) and is_list(value[0][0]):
        return f"<array of shape {(len(value), len(value[0]), len(value[0][0]))}>"
    if isinstance(value, int) and value.bit_length() > 128:
        return f"about 10^{math.log10(abs(value)):.0f}"
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def round_down(value: float, significant_digits: int) -> str:
    """A non-negative upper limit as text that is itself within the limit."""
    if value <= 0:
        return "0"
    unit = 10.0 ** (math.floor(math.log10(value)) - significant_digits + 1)
    return f"{math.floor(value / unit) * unit:.{significant_digits}g}"


def without_tensor(value: object) -> object:
    """An array of another library, such as PyTorch, JAX or pandas, as Python's lists or number. All else is kept."""
    if hasattr(value, "tolist") and not isinstance(value, np.ndarray | np.generic | type):
        return value.tolist()
    return value


def _scalar(value: object) -> object:
    value = without_tensor(value)
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.ndim == 0 else value


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _text_hint(value: object) -> str:
    return " Write it without quotes or units, with a decimal point." if isinstance(value, str) else ""


def integer(name: str, value: object, low: int, high: int) -> int:
    """A whole number from `low` to `high`."""
    value = _scalar(value)
    if not (_is_number(value) and low <= value <= high and value == int(value)):
        raise ValueError(
            f"{name}={show(value)} is not valid: use a whole number from {low} to {high}.{_text_hint(value)}"
        )
    return int(value)


def real(name: str, value: object, low: float, high: float, *, below: bool = False) -> float:
    """A finite number in [low, high], or in [low, high) with `below`."""
    value = _scalar(value)
    if not (_is_number(value) and low <= value <= high) or (below and value == high):
        raise ValueError(
            f"{name}={show(value)} is not valid: use a finite number in "
            f"[{low:g}, {high:g}{')' if below else ']'}.{_text_hint(value)}"
        )
    return float(value) + 0.0  # -0.0 would give an equal scenario another cache key


def is_list(value: object) -> TypeGuard[Sequence[Any]]:
    """Whether `value` is an array with at least one axis, or a sequence other than text, such as OmegaConf's."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes | bytearray)


def plain(value: object) -> Any:
    """`value` in Python's own lists, dicts and numbers, as JSON takes it."""
    value = without_tensor(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    return [plain(entry) for entry in value] if is_list(value) else value


def flag(name: str, value: object) -> bool:
    """True or false."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name}={show(value)} is not valid: use True or False, without quotes.")
    return bool(value)


def one_or_each(name: str, value: object, count: int, owner: str, low: float, high: float) -> float | tuple[float, ...]:
    """One number for all, or one for each of `count` owners."""
    value = without_tensor(value)
    if not is_list(value):
        return real(name, value, low, high)
    if len(value) != count:
        raise ValueError(
            f"{name}={show(value)} has {len(value)} entries: give one number, "
            f"or {count} (one per {owner}), with points for decimals."
        )
    return tuple(real(f"{name}[{index}]", entry, low, high) for index, entry in enumerate(value))


def multipliers(values: object, costs: int, name: str = "multipliers") -> Floats:
    """One Lagrange multiplier per cost, from one number or from a list."""
    return np.full(costs, one_or_each(name, values, costs, "user, then one per delay limit", 0.0, 1e30))


def _nearest(word: object, known: Collection[str]) -> str:
    typed = str(word).lower()
    longer = [name for name in known if typed and name.lower().startswith(typed)]
    close = longer or difflib.get_close_matches(typed, known, n=1, cutoff=0.5)
    return f" Did you mean {close[0]!r}?" if close else ""


def choice(name: str, value: object, options: Collection[str]) -> str:
    """One of a few words, in any letter case. It is returned as `options` spells it."""
    matches = [word for word in options if isinstance(value, str) and word.casefold() == value.casefold()]
    if not matches:
        raise ValueError(
            f"{name}={show(value)} is not valid.{_nearest(value, options)} Use one of: {', '.join(options)}."
        )
    return str(value) if value in matches else matches[0]


def known_names(names: Iterable[str], known: Sequence[str], kind: str) -> None:
    """Refuse a name outside `known`, and suggest the nearest."""
    for name in names:
        if name not in known:
            # Libraries that try a keyword of their own, as TorchRL does, look for Python's wording.
            fault = "Got an unexpected keyword argument" if kind == "keyword" else f"Unknown {kind}"
            valid = f"Valid names: {', '.join(known)}." if known else "There are no names at all."
            raise UnknownNameError(f"{fault} {show(name)}.{_nearest(name, known)} {valid}")


def indices(name: str, value: object, shape: tuple[int, ...], count: int, meaning: str) -> Ints:
    """An int64 array of `shape` with entries in [0, count). It may be `value` itself.

    Every env step calls this, so valid int64 arrays take the shortest path.
    """
    if type(value) is np.ndarray and value.dtype == _INT64 and value.shape == shape:
        if len(shape) == 1 and shape[0] < 128 and count <= 1024:
            if _numbers_below(count).issuperset(value.tolist()):
                return value
        elif value.size and np.maximum.reduce(value.view(np.uint64), None) < count:  # negatives wrap to huge values
            return value
    try:
        array = np.asarray(value)
    except ValueError:
        array = None
    if array is None or array.shape != shape:
        fault = "is ragged" if array is None else f"has shape {array.shape}"
    elif array.dtype.kind not in "iuf" or _holds_bool(value):
        fault = "holds something other than numbers"
    else:
        wrong = ~((array >= 0) & (array < count) & (array == np.floor(array)))
        if not wrong.any():
            return array.astype(np.int64)
        fault = f"holds {array[wrong][0]}"
    raise ValueError(
        f"{name}={show(value)} {fault}: give {meaning}, whole numbers from 0 to {count - 1} in shape {shape}."
    )


_INT64 = np.dtype(np.int64)


@cache
def _numbers_below(count: int) -> frozenset[int]:
    return frozenset(range(count))


def _holds_bool(value: object) -> bool:
    if is_list(value) and not isinstance(value, np.ndarray):
        return any(map(_holds_bool, value))
    return isinstance(value, bool | np.bool_)


def points(name: str, value: object, batch: tuple[int, ...], sizes: Ints, meaning: str) -> Ints:
    """As `indices`, where each entry of the last axis has its own count in `sizes`."""
    array = indices(name, value, (*batch, len(sizes)), int(sizes.max()), meaning)
    if sizes.min() < sizes.max() and (array >= sizes).any():
        entry = int(np.nonzero(array >= sizes)[-1][0])
        raise ValueError(f"{name}={show(value)} is not valid: give {meaning}, entry {entry} below {sizes[entry]}.")
    return array
