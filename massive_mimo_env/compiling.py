"""Compiling loops with Numba, and keeping their machine code.

Numba's own cache can run the wrong code. It writes its index before its data and reuses file names, so a full disk or
a race pairs one signature with another's code. It has no checksum, and it does not watch the functions that a function
calls. No public setting changes any of that. So its store is replaced here by one with no index: each entry is one
file, named by a hash of all that went into it, written atomically and checked when it is read.

The cache only saves time. None of its failures is an error, and if Numba's classes change, there is no cache.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import TypeVar, cast

import cloudpickle
import numba
import numpy as np
from numba.extending import is_jitted

from massive_mimo_env.inputs.files import atomic_write

_Function = TypeVar("_Function", bound=Callable[..., object])
_FAST = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy"}
_CHECKSUM_BYTES = 32

_sources: dict[str, bytes] = {}
"""By module, its file as it was when it was imported. It may have been edited since."""


def _remember_source(function: Callable[..., object]) -> None:
    with suppress(OSError):
        _sources[function.__module__] = Path(function.__code__.co_filename).read_bytes()


_remember_source(_remember_source)  # the compiler's options are in this file


def _sources_digest(module_name: str) -> str:
    """Of all that a module's machine code can depend on: the modules that it reaches, and their constants."""
    parts = [sys.version, numba.__version__, np.__version__, repr(_sources[__name__])]
    reached = [module_name]
    for name in reached:
        parts.append(repr(_sources[name]))
        for key, value in sorted(vars(sys.modules[name]).items()):
            if is_jitted(value) or (isinstance(value, ModuleType) and value.__name__ in _sources):
                other = value.__name__ if isinstance(value, ModuleType) else value.py_func.__module__
                if other not in reached:
                    reached.append(other)
            elif isinstance(value, int | float | tuple | np.generic | np.ndarray):
                parts.append(f"{key}={value.tolist() if isinstance(value, np.ndarray) else value}")
            elif isinstance(value, type) and issubclass(value, tuple):
                parts.append(f"{key}={getattr(value, '_fields', ())}")
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


class _Store:
    """One function's machine code: a file for each signature and processor."""

    def __init__(self, folder: Path, function: Callable[..., object]) -> None:
        self._folder = folder
        self._module = function.__module__
        self._name = f"{function.__module__}.{function.__name__}.{sys.implementation.cache_tag}"

    def _path(self, key: object) -> Path:
        key_digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}-{_sources_digest(self._module)}-{key_digest}.nbc"

    def load(self, key: object) -> object | None:
        with suppress(Exception):  # an intact entry can still name a class that has gone
            content = self._path(key).read_bytes()
            checksum = content[:_CHECKSUM_BYTES]
            payload = content[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                name, stored_key, code = pickle.loads(payload)
                if name == self._path(key).name and stored_key == key:
                    return code
        return None

    def save(self, key: object, code: object) -> None:
        path = self._path(key)
        payload = cloudpickle.dumps((path.name, key, code))
        with atomic_write(path) as file:
            file.write(hashlib.sha256(payload).digest() + payload)
        present_sources = path.name.rpartition("-")[0]
        for other in self._folder.glob(f"{self._name}-*.nbc"):
            if not other.name.startswith(present_sources):
                other.unlink(missing_ok=True)

    def flush(self) -> None:
        """Numba calls this before it compiles anew. No entry can be stale, so none has to go."""


def _cache_for(function: Callable[..., object]) -> object:
    from numba.core.caching import FunctionCache

    class Cache(FunctionCache):
        def save_overload(self, *arguments: object) -> None:
            with suppress(Exception):
                super().save_overload(*arguments)

    cache = Cache(function)
    del cache._cache_file  # this raises if Numba has stopped keeping its store there
    cache._cache_file = _Store(Path(cache.cache_path), function)
    return cache


def compiled(function: _Function, **options: object) -> _Function:
    """Compile a function, and cache its machine code. It releases the GIL, so threads can share the work."""
    _remember_source(function)
    dispatcher = numba.njit(nogil=True, **options)(function)
    with suppress(RuntimeError, OSError, ImportError, AttributeError):  # each process then compiles for itself
        dispatcher._cache = _cache_for(function)
    return cast(_Function, dispatcher)


def vectorised(function: _Function) -> _Function:
    """As `compiled`, but free to reorder sums, and with no check for a division by zero."""
    return compiled(function, **_FAST)


def inner(function: _Function, **options: object) -> _Function:
    """As `vectorised`, for what only compiled code calls. It compiles faster, and cannot allocate arrays."""
    _remember_source(function)
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(_Function, numba.njit(**_FAST, **options)(function))


def inlined(function: _Function) -> _Function:
    """As `inner`, for a helper in a hot loop. A real call would copy every field of its named tuples."""
    return inner(function, forceinline=True)
