"""The checksum that release 1.2.0 stored for a named method. It serves only to recognise the runs of that release.

It follows the object through its code, its closures, the globals that it names, and its attributes. Any change to
the walk would make those runs look outdated.
"""

import hashlib
import random
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from massive_mimo_env import Scenario
from solvers.agents.recipes import Recipe
from solvers.user_code.errors import is_users_file
from solvers.user_code.modules import NamedObject
from solvers.user_code.reach import is_tensor, names_in

_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_LEFT_OUT = ("__dict__", "__weakref__", "__module__", "__doc__", "__firstlineno__", "__slotnames__", "_abc_impl")
_LATER_FIELDS = ("learner", "rule", "_implied_parts", "arrivals", "track")


def checksum_of_release_1_2(found: NamedObject, thing: object) -> str:
    """The checksum of `thing`, which this process has loaded from `found`."""
    sources = found.modules.sources
    own_modules = {*sources, "__mp_main__"}
    installed = [] if sources else [Path(str(sys.modules[found.module].__file__)).read_bytes()]
    digest = hashlib.sha256()
    seen: dict[int, object] = {}
    waiting = [thing, *installed, found.name]
    while waiting:
        each = waiting.pop()
        if type(each) in _PLAIN:
            digest.update(repr(each).encode(errors="backslashreplace") + b"\0")
        elif id(each) in seen and not isinstance(each, tuple | frozenset):
            digest.update(b"again")
        else:
            seen[id(each)] = each  # keeping it alive keeps its id unique
            waiting += [type(each).__name__, *_parts(each, own_modules)]
    for text in sorted(source.text for source in sources.values()):
        digest.update(hashlib.sha256(text.encode(errors="backslashreplace")).digest())
    return digest.hexdigest()[:16]


def _parts(thing: Any, own_modules: set[str]) -> Iterator[object]:
    def unless_own(module: str) -> str:
        return "" if module in own_modules else module

    if isinstance(thing, np.random.Generator | np.random.RandomState | random.Random):
        return
    if isinstance(thing, ModuleType):
        yield unless_own(thing.__name__)
    elif isinstance(thing, CodeType):
        yield from (thing.co_code, thing.co_consts, thing.co_names)
    elif isinstance(thing, FunctionType):
        yield from (unless_own(thing.__module__ or ""), thing.__qualname__)
        for cell in thing.__closure__ or ():
            with suppress(ValueError):  # it is empty
                yield cell.cell_contents
        if is_users_file(thing.__code__.co_filename):
            yield from (thing.__code__, thing.__defaults__, thing.__kwdefaults__)
            yield from (thing.__globals__[name] for name in names_in(thing.__code__) if name in thing.__globals__)
    elif isinstance(thing, type):
        yield from (unless_own(thing.__module__), thing.__qualname__)
        if thing.__module__ in own_modules:
            yield thing.__bases__
            yield {name: value for name, value in vars(thing).items() if name not in _LEFT_OUT}
    elif isinstance(thing, Mapping):
        yield from (part for pair in thing.items() for part in pair)
    elif isinstance(thing, list | tuple):
        yield from thing
    elif isinstance(thing, set | frozenset):
        yield from sorted(thing, key=repr)
    elif isinstance(thing, staticmethod | classmethod | property):
        yield getattr(thing, "__func__", None) or getattr(thing, "fget", None)
    elif isinstance(thing, np.ndarray):
        yield from (thing.shape, thing.tolist() if thing.dtype.hasobject else hashlib.sha256(thing.tobytes()).digest())
    elif is_tensor(thing):
        yield thing.detach().cpu().double().numpy()
    elif hasattr(thing, "py_func"):  # Numba's
        yield thing.py_func
    else:
        yield type(thing)
        with suppress(Exception):  # a handle, such as a lock
            reduced = thing.__reduce_ex__(4)
            if isinstance(thing, Recipe | Scenario):
                state = {name: value for name, value in reduced[2].items() if name not in _LATER_FIELDS}
                reduced = (*reduced[:2], state)
            yield from [reduced] if isinstance(reduced, str) else reduced[1:3]
