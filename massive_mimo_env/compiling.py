"""Compiling loops with Numba. Its cache of machine code only saves time, so none of its failures is an error."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

_Function = TypeVar("_Function", bound=Callable[..., Any])
_FAST = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy"}


class _ForgivingCache(FunctionCache):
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
