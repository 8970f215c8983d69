"""What a user's object can reach, as places that can be read and written again. No object is ever copied.

The walk enters only what is known to be plain data: containers, arrays, tensors, random generators, the user's own
objects, functions and modules, and the objects of a few libraries. Anything else may stand for something outside
Python, such as a file, a pipe or a process. It is left alone.
"""

import mmap
import random
import sys
from array import array
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from io import IOBase
from types import BuiltinMethodType, CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from massive_mimo_env import Scenario, Task
from solvers.policies.adapters import package_of
from solvers.user_code.errors import OUR_PACKAGES, is_library_file

LARGEST_ARRAY_BYTES = 2**28
ATOMS = (type(None), bool, int, float, complex, str, bytes, np.generic)
_ABSENT = object()
_PLAIN_STANDARD_MODULES = ("builtins", "abc", "argparse", "collections", "enum", "functools", "types", "typing")
_PLAIN_LIBRARIES = ("gymnasium", "pettingzoo", "sb3_contrib", "stable_baselines3", "torch.nn", "torch.optim")
_STATELESS_MODULES = ("builtins", "_abc", "_thread", "numba", "numpy", "pathlib", "re", "torch", "typing")


class Place(NamedTuple):
    """Some references that an object holds."""

    read: Callable[[], Sequence[object]]
    write: Callable[[Sequence[Any]], None] | None = None
    """`None` if they cannot change."""


def is_a(thing: object, *kinds: type) -> bool:
    """As `isinstance`, but it runs none of the object's code."""
    return issubclass(type(thing), kinds)


def _torch_class(name: str) -> tuple[type, ...]:
    return (getattr(sys.modules["torch"], name),) if sys.modules.get("torch") else ()


def is_tensor(thing: object) -> bool:
    """Whether it is one of torch's."""
    return is_a(thing, *_torch_class("Tensor"))


def is_torch_module(thing: object) -> bool:
    """Whether an object is a layer or a network of torch."""
    return bool(sys.modules.get("torch")) and is_a(thing, sys.modules["torch"].nn.Module)


def is_generator(thing: object) -> bool:
    """Whether it is a random generator of Python, NumPy or torch."""
    kinds = (np.random.Generator, np.random.RandomState, random.Random, *_torch_class("Generator"))
    return is_a(thing, *kinds) and not is_a(thing, random.SystemRandom)


def is_own_array(thing: Any) -> bool:
    """Whether it is an array that can change, in this process's own memory, and not too large to keep twice."""
    if not is_a(thing, np.ndarray) or not thing.flags.writeable or thing.nbytes > LARGEST_ARRAY_BYTES:
        return False
    while is_a(thing, np.ndarray):
        thing = thing.base
    return not is_a(thing, mmap.mmap, memoryview)


class Reach:
    """All that some objects can reach.

    Args:
        *roots: Where to start. The plain Python classes of their own packages are entered too.
        outside: Objects that are neither entered nor listed.

    Attributes:
        things: All that was met, apart from numbers and texts, each with its places.
    """

    def __init__(self, *roots: object, outside: Iterable[object] = ()) -> None:
        self._roots = {id(root) for root in roots}
        self._root_packages = {package_of(type(root)) for root in roots} - sys.stdlib_module_names
        self._unknown: list[object] = []
        self._plain_classes: dict[type, bool] = {}
        self.things: list[tuple[object, list[Place]]] = []
        seen = {id(thing) for thing in outside}
        waiting = list(roots)
        while waiting:
            thing = waiting.pop()
            if id(thing) in seen or is_a(thing, *ATOMS, Scenario, Task):
                continue
            seen.add(id(thing))
            places = list(self._places(thing))
            self.things.append((thing, places))
            for place in places:
                waiting += place.read()

    @property
    def unknown(self) -> list[object]:
        """What was left alone, and may hold a state."""
        return [thing for thing in self._unknown if is_iterator(thing) or not _is_stateless(type(thing))]

    def _places(self, thing: Any) -> Iterator[Place]:
        if is_a(thing, ModuleType):
            if _is_users_module(thing):
                yield _names(vars(thing), [name for name in vars(thing) if not name.startswith("__")])
        elif is_a(thing, type):
            if _is_users_class(thing):
                yield from _class_places(thing)
        elif is_a(thing, FunctionType):
            yield from _function_places(thing, id(thing) in self._roots)
        elif is_a(thing, MethodType, BuiltinMethodType):
            yield Place(lambda: [thing.__self__, getattr(thing, "__func__", None)])
        elif is_a(thing, np.ndarray):
            if thing.dtype == object:
                yield Place(lambda: list(thing.flat))
        elif is_tensor(thing):
            yield from [_attribute(thing, "grad")] if thing.is_leaf else []
        elif is_generator(thing):
            return
        elif self._is_plain(type(thing)):
            yield from _contents(thing)
            yield from _attributes(thing)
        else:
            self._unknown.append(thing)

    def _is_plain(self, kind: type) -> bool:
        if kind not in self._plain_classes:
            self._plain_classes[kind] = _is_plain_class(kind, self._root_packages)
        return self._plain_classes[kind]


def is_iterator(thing: object) -> bool:
    """Whether it is one that cannot be rewound."""
    return hasattr(type(thing), "__next__") and not is_a(thing, IOBase)


def _within(module: str, packages: Iterable[str]) -> bool:
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


def _is_stateless(kind: type) -> bool:
    return _within(str(kind.__module__), (*_STATELESS_MODULES, "solvers.optimum"))


def _is_users_module(module: ModuleType | None) -> bool:
    path = getattr(module, "__dict__", {}).get("__file__")
    return not is_library_file(path) if path else getattr(module, "__name__", "__main__") == "__main__"


def _is_users_class(kind: type) -> bool:
    if kind.__module__ == "builtins":  # also a class that `exec` has made
        return "__module__" in vars(kind)
    return _is_users_module(sys.modules.get(kind.__module__))


def _is_plain_class(kind: type, root_packages: set[str]) -> bool:
    """Whether an object's attributes and items are all of its state."""
    standard_bases = {package_of(base) for base in kind.__mro__ if not _is_users_class(base)} & sys.stdlib_module_names
    if not standard_bases <= {*_PLAIN_STANDARD_MODULES, "array"}:
        return False
    if _is_users_class(kind):
        return True
    module = str(kind.__module__)
    if _within(module, ["solvers.optimum"]) or hasattr(kind, "__next__"):  # the first holds only results and caches
        return False
    if _within(module, (*_PLAIN_STANDARD_MODULES, "array", *_PLAIN_LIBRARIES, *OUR_PACKAGES)):
        return True
    return _within(module, root_packages) and kind.__new__ is object.__new__ and not hasattr(kind, "__del__")


def _contents(thing: Any) -> Iterator[Place]:
    """The items of a container, through the methods of its base class."""
    if is_a(thing, dict):
        yield _items(thing)
    elif is_a(thing, tuple, frozenset):
        yield Place(lambda: list((tuple if is_a(thing, tuple) else frozenset).__iter__(thing)))
    elif is_a(thing, partial):
        yield Place(lambda: [thing.func, thing.args, thing.keywords])
    elif is_a(thing, staticmethod, classmethod, property):
        yield Place(lambda: [thing.fget if is_a(thing, property) else thing.__func__])
    for kind in (list, deque, set, bytearray, array):
        if is_a(thing, kind):
            yield _sequence(thing, kind)


def _sequence(thing: Any, kind: Any) -> Place:
    def write(items: Sequence[object]) -> None:
        if kind is array:
            del thing[:]
        else:
            kind.clear(thing)
        (kind.update if kind is set else kind.extend)(thing, items)

    return Place(lambda: list(kind.__iter__(thing)), write)


def _items(mapping: Any) -> Place:
    kind: Any = OrderedDict if is_a(mapping, OrderedDict) else dict

    def write(keys_and_values: Sequence[object]) -> None:
        kind.clear(mapping)
        for key, value in zip(keys_and_values[::2], keys_and_values[1::2], strict=True):
            kind.__setitem__(mapping, key, value)

    return Place(lambda: [part for pair in list(kind.items(mapping)) for part in pair], write)


def _attributes(thing: object) -> Iterator[Place]:
    kind = type(thing)
    yield Place(lambda: [kind])
    if kind.__dictoffset__:
        yield Place(lambda: [object.__getattribute__(thing, "__dict__")])
    for base in kind.__mro__:
        if "__slots__" in vars(base):
            yield from (
                _attribute(thing, name) for name, slot in vars(base).items() if is_a(slot, MemberDescriptorType)
            )


def _attribute(owner: object, name: str) -> Place:
    """One that may be unset."""

    def read() -> list[object]:
        try:
            return [object.__getattribute__(owner, name)]
        except (AttributeError, ValueError):  # the second, for an empty cell
            return []

    def write(values: Sequence[object]) -> None:
        if values:
            object.__setattr__(owner, name, *values)
        else:
            object.__delattr__(owner, name)

    return Place(read, write)


def _names(namespace: Mapping[str, Any], names: list[str], owner: type | None = None) -> Place:
    """Some names of a module, or of the class `owner`."""
    variables: Any = namespace

    def write(values: Sequence[object]) -> None:
        for name, value in zip(names, values, strict=True):
            present = namespace.get(name, _ABSENT)
            if present is value or (value is _ABSENT and is_a(present, ModuleType)):  # an import is not undone
                continue
            if value is _ABSENT:
                del variables[name]
            elif owner is None:
                variables[name] = value
            else:
                type.__setattr__(owner, name, value)

    return Place(lambda: [namespace.get(name, _ABSENT) for name in names], write)


def _class_places(kind: type) -> Iterator[Place]:
    names = [name for name, value in vars(kind).items() if not name.startswith("__") or is_a(value, FunctionType)]
    yield _names(vars(kind), names, kind)
    yield Place(lambda: kind.__bases__)


def _function_places(function: FunctionType, is_root: bool) -> Iterator[Place]:
    """A library's function is entered only as far as it may hold a user's, as a decorator does."""
    if is_library_file(function.__code__.co_filename) and not is_root:
        cells = [_attribute(cell, "cell_contents") for cell in function.__closure__ or ()]
        yield Place(lambda: [value for cell in cells for value in cell.read() if is_a(value, FunctionType, MethodType)])
        return
    yield from (_attribute(cell, "cell_contents") for cell in function.__closure__ or ())
    yield Place(lambda: [function.__defaults__, function.__kwdefaults__, vars(function)])
    names = names_in(function.__code__)
    yield _names(function.__globals__, names)
    yield Place(lambda: [sys.modules.get(name) for name in names])  # those that it imports when it is called


def names_in(code: CodeType) -> list[str]:
    """The global names, attributes and modules that some code mentions."""
    nested = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in names_in(constant)]
    return sorted({*code.co_names, *nested})
