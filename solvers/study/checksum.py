"""A checksum of what a user's object computes. It stays the same from one Python process to the next."""

import hashlib
import linecache
import random
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType

import numpy as np

from solvers.utils.user_code import Source, is_users_file, module_sources

_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_UNSTABLE_ATTRIBUTES = (
    "__dict__",
    "__weakref__",
    "__module__",
    "__doc__",
    "__firstlineno__",
    "__slotnames__",
    "_abc_impl",
)


class Checksum:
    """Follows an object through its code, its closures, the globals that it names, and its attributes.

    Pickles will not do for this: they hold addresses, line numbers and the names of a notebook's temporary files.

    Attributes:
        sources: The user's modules that were met, with all that they import.
        scripts: The texts of scripts and notebook cells that were met, for tracebacks.
    """

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        self._seen: dict[int, object] = {}
        self.sources: dict[str, Source] = {}
        self.scripts: dict[str, Source] = {}

    @property
    def text(self) -> str:
        """That of all that was added, and of `sources`."""
        total = self._hash.copy()
        for text in sorted(source.text for source in self.sources.values()):
            total.update(hashlib.sha256(text.encode(errors="backslashreplace")).digest())
        return total.hexdigest()[:16]

    def add(self, thing: object) -> None:
        """Take in an object, and all that it holds."""
        waiting = [thing]
        while waiting:
            each = waiting.pop()
            if type(each) in _PLAIN:
                self._hash.update(repr(each).encode(errors="backslashreplace") + b"\0")
            elif id(each) in self._seen and not isinstance(each, tuple | frozenset):
                self._hash.update(b"again")
            else:
                self._seen[id(each)] = each  # keeping it alive keeps its id unique
                waiting += [type(each).__name__, *self._parts(each)]

    def _parts(self, thing: object) -> Iterator[object]:
        if isinstance(thing, np.random.Generator | np.random.RandomState | random.Random):
            return  # evaluations seed their own copies of these
        if isinstance(thing, ModuleType):
            yield self._module(thing.__name__)
        elif isinstance(thing, CodeType):
            yield from (thing.co_code, thing.co_consts, thing.co_names)
        elif isinstance(thing, FunctionType):
            yield from self._function(thing)
        elif isinstance(thing, type):
            yield from self._class(thing)
        elif isinstance(thing, Mapping):
            yield from (part for pair in thing.items() for part in pair)
        elif isinstance(thing, list | tuple):
            yield from thing
        elif isinstance(thing, set | frozenset):
            yield from sorted(thing, key=repr)
        elif isinstance(thing, staticmethod | classmethod | property):
            yield getattr(thing, "__func__", None) or getattr(thing, "fget", None)
        elif isinstance(thing, np.ndarray):
            yield from (
                thing.shape,
                thing.tolist() if thing.dtype.hasobject else hashlib.sha256(thing.tobytes()).digest(),
            )
        elif "torch" in sys.modules and isinstance(thing, sys.modules["torch"].Tensor):
            yield thing.detach().cpu().double().numpy()
        elif hasattr(thing, "py_func"):  # Numba's
            yield thing.py_func
        else:
            yield type(thing)
            with suppress(Exception):  # a handle, such as a lock, holds nothing of a method
                reduced = thing.__reduce_ex__(4)
                yield from [reduced] if isinstance(reduced, str) else reduced[1:3]

    def _module(self, name: str) -> str:
        """Note a user's module. Its name may hold a path's checksum, so only an installed one counts by its name."""
        if name not in self.sources and name != "__main__":
            self.sources |= module_sources(name)
        return "" if name in self.sources else name

    def _function(self, function: FunctionType) -> Iterator[object]:
        yield from (self._module(function.__module__ or ""), function.__qualname__)
        code = function.__code__
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # it is empty
                yield cell.cell_contents
        if not is_users_file(code.co_filename) and function.__module__ != "__main__":
            return
        if function.__module__ == "__main__":
            self.scripts[code.co_filename] = Source(code.co_filename, "".join(linecache.getlines(code.co_filename)))
        yield from (code, function.__defaults__, function.__kwdefaults__)
        for name in _names_in(code):
            if name in function.__globals__:
                yield function.__globals__[name]
            elif function.__module__ == "__main__":
                self._module(name)  # it may be imported inside the function

    def _class(self, kind: type) -> Iterator[object]:
        module = self._module(kind.__module__)
        yield from (module, kind.__qualname__)
        if module in ("", "__main__"):
            yield kind.__bases__
            yield {name: value for name, value in vars(kind).items() if name not in _UNSTABLE_ATTRIBUTES}


def _names_in(code: CodeType) -> list[str]:
    nested = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names_in(constant)]
    return sorted({*code.co_names, *nested})
