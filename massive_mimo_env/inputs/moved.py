"""Modules and names of earlier releases, so that the imports and the pickles of users' programs still work."""

import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., object])


class _Forwarder(MetaPathFinder, Loader):
    def __init__(self, moves: Mapping[str, list[str]], renamed: Mapping[str, str]) -> None:
        self._moves = moves
        self._renamed = renamed

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in self._moves:
            return None
        return ModuleSpec(name, self, is_package=any(other.startswith(f"{name}.") for other in self._moves))

    def exec_module(self, module: ModuleType) -> None:
        successors = [importlib.import_module(name) for name in self._moves[module.__name__]]
        names = {name: value for successor in reversed(successors) for name, value in vars(successor).items()}
        old_names = {old: names[new] for old, new in self._renamed.items() if new in names}
        if len(successors) == 1 and not old_names and not hasattr(module, "__path__"):
            sys.modules[module.__name__] = successors[0]  # it has only moved
            return
        public = {name: value for name, value in names.items() if name == "__all__" or not name.startswith("__")}
        vars(module).update(public | old_names)


def forward(package: str, moves: Mapping[str, str], renamed: Mapping[str, str]) -> None:
    """Make the old modules of a package importable. Nothing loads until one is imported.

    Args:
        package: The top-level package.
        moves: For each old module, the modules that now hold its names, separated by spaces.
        renamed: The present name of each class or function that was renamed.
    """
    full = {f"{package}.{old}": [_full(package, name) for name in new.split()] for old, new in moves.items()}
    sys.meta_path.append(_Forwarder(full, renamed))


def _full(package: str, module: str) -> str:
    return module if module.startswith("massive_mimo_env.") else f"{package}.{module}"


def with_old_keyword(function: _Function, old: str, new: str) -> _Function:
    """A function that also takes its parameter `new` by the keyword `old`."""

    @wraps(function)
    def accepting(*arguments: object, **keywords: object) -> object:
        if old in keywords:
            keywords[new] = keywords.pop(old)
        return function(*arguments, **keywords)

    return cast(_Function, accepting)
