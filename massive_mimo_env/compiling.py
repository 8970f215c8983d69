"""Compiling loops with Numba. Its cache of machine code only saves time, so none of its failures is an error."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher

_Function = TypeVar("_Function", bound=Callable[..., Any])
_FAST = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy"}


def _sources_digest(function: Any) -> str:
    """Of every file whose compiled functions this one can reach."""
    files, waiting = {}, [function]
    while waiting:
        names = waiting.pop().__globals__
        if names["__name__"] not in files:
            files[names["__name__"]] = Path(names["__file__"]).read_bytes()
            waiting += [value.py_func for value in names.values() if isinstance(value, Dispatcher)]
    return hashlib.sha256(b"".join(files[name] for name in sorted(files))).hexdigest()


class _ForgivingCache(FunctionCache):
    def _index_key(self, *arguments: Any) -> Any:
        """Numba watches a function's own file alone, and would keep stale copies of what it calls in others."""
        return super()._index_key(*arguments), _sources_digest(self._py_func)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def compiled(function: _Function, **options: Any) -> _Function:
    """It releases the GIL, so threads can share the work."""
    dispatcher = numba.njit(nogil=True, **options)(function)
    with suppress(RuntimeError, OSError):  # no writable folder: compile in each process
        dispatcher._cache = _ForgivingCache(function)
    return cast(_Function, dispatcher)


def vectorised(function: _Function) -> _Function:
    """As `compiled`, but free to reorder sums, and with no check for a division by zero."""
    return compiled(function, **_FAST)


def inner(function: _Function) -> _Function:
    """As `vectorised`, for what only compiled code calls. It compiles faster, and cannot allocate arrays."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(_Function, numba.njit(**_FAST, **options)(function))
