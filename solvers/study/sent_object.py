"""A training function or a recipe that lives in a script or a notebook, on its way to a process of its own.

Code from the script travels in a pickle. The user's other modules are imported there, and are then given the values
that they have here, since a script may have changed those.
"""

import ctypes
import functools
import importlib
import io
import linecache
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from solvers.study.user_errors import is_users_file
from solvers.study.user_modules import UserModules, find_source, name_main_script

_CACHED_FUNCTION = type(functools.cache(id))


class _Pickler(cloudpickle.Pickler):
    """Notes which modules the other process will need, and keeps the file names of code, which tracebacks show."""

    def __init__(self, file: io.BytesIO, undo: ExitStack) -> None:
        super().__init__(file)
        self._undo = undo
        self.module_names: set[str] = set()
        self.code_files: set[str] = set()
        self.script_names: dict[str, object] = {}

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, CodeType):
            self.module_names.update(_names_in(thing))  # it may import them when it is called
            self.code_files.add(thing.co_filename)
            return _code_in_file, (cloudpickle.dumps(thing), thing.co_filename)
        if not isinstance(thing, ModuleType | type | FunctionType | _CACHED_FUNCTION):
            return super().reducer_override(thing)
        own_name = getattr(thing, "__name__", "")
        name = own_name if isinstance(thing, ModuleType) else str(thing.__module__)
        by_value = name == "__main__" or "<" in getattr(thing, "__qualname__", "") or self._cannot_be_imported(name)
        if not by_value:
            self.module_names.add(name)
        elif name == "__main__" and vars(sys.modules[name]).get(own_name) is thing:
            self.script_names[own_name] = thing
        if by_value and isinstance(thing, _CACHED_FUNCTION):  # pickle would send only its name
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        return super().reducer_override(thing)

    def _cannot_be_imported(self, name: str) -> bool:
        module = sys.modules.get(name)
        if name in cloudpickle.list_registry_pickle_by_value():
            return True
        if name in self.module_names or not is_users_file(getattr(module, "__file__", None)):
            return False
        top = name.partition(".")[0]
        if find_source(name, sys.path) or any(finder.find_spec(top, None) for finder in _installers()):
            return False
        cloudpickle.register_pickle_by_value(module)
        self._undo.callback(cloudpickle.unregister_pickle_by_value, module)
        return True


def _names_in(code: CodeType) -> set[str]:
    """The global names, attributes and modules that some code mentions."""
    nested = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*map(_names_in, nested))


def _installers() -> list[Any]:
    """The import hooks through which `pip install -e` offers a package."""
    return [finder for finder in sys.meta_path if "editable" in finder.__module__]


def _code_in_file(code: bytes | CodeType, path: str) -> CodeType:
    loaded: CodeType = pickle.loads(code) if isinstance(code, bytes) else code
    constants = tuple(_code_in_file(each, path) if isinstance(each, CodeType) else each for each in loaded.co_consts)
    return loaded.replace(co_filename=path, co_consts=constants)


def _cached(function: Callable[..., object], parameters: Mapping[str, Any]) -> object:
    return functools.lru_cache(**parameters)(function)


def _pickled(value: object) -> bytes | None:
    """`None` if the value cannot be pickled."""
    file = io.BytesIO()
    with suppress(Exception), ExitStack() as undo:  # a user's class may raise anything
        _Pickler(file, undo).dump(value)
        return file.getvalue()
    return None


class _Variable(NamedTuple):
    """A global variable of a module, or an attribute of one of its classes."""

    module: str
    class_name: str | None
    name: str

    @property
    def owner(self) -> object:
        module = importlib.import_module(self.module)
        return module if self.class_name is None else getattr(module, self.class_name, None)


def _variables(modules: UserModules) -> Iterator[tuple[_Variable, object]]:
    for module_name, source in modules.sources.items():
        module = sys.modules.get(module_name)
        if not is_users_file(getattr(module, "__file__", None)) or not Path(source.path).samefile(module.__file__):  # type: ignore[union-attr, arg-type]
            continue
        for name, value in list(vars(module).items()):
            if name.startswith("__") or isinstance(value, ModuleType):
                continue
            yield _Variable(module_name, None, name), value
            if isinstance(value, type) and value.__module__ == module_name:
                for attribute, held in vars(value).items():
                    if not attribute.startswith("_") and not hasattr(held, "__get__"):
                        yield _Variable(module_name, name, attribute), held


class SentObject(NamedTuple):
    """Make one with `of`. It needs none of the user's Python files."""

    pickled: bytes
    """The object, the functions and classes of the script by name, and the values of `variables`."""
    variables: list[_Variable]
    """The variables of the user's modules whose values can be pickled."""
    modules: UserModules
    script: str | None
    """The path of the user's script."""
    lines: Mapping[str, list[str]]
    """The lines of the script, or of a notebook's cells, for tracebacks."""
    arguments: list[str]
    """The script's `sys.argv`."""

    @classmethod
    def of(cls, thing: object) -> "SentObject":
        """An object as it is now. It raises whatever pickling that raises."""
        script = getattr(sys.modules["__main__"], "__file__", None)
        script = str(Path(script).resolve()) if script and is_users_file(script) else None
        folder = Path(script).parent if script else Path.cwd()
        with ExitStack() as undo:
            trial = _Pickler(io.BytesIO(), undo)
            trial.dump(thing)
            modules = UserModules.find(folder, trial.module_names)
            values = {variable: value for variable, value in _variables(modules) if _pickled(value)}
            pickled = io.BytesIO()
            _Pickler(pickled, undo).dump((thing, trial.script_names, list(values.values())))
        arguments = list(sys.argv) if script else sys.argv[:1]  # a notebook's arguments are its kernel's
        lines = {path: linecache.getlines(path) for path in trial.code_files}
        return cls(pickled.getvalue(), list(values), modules, script, lines, arguments)

    def load(self, copies: Path) -> object:
        """Rebuild the object, in a process of its own. `copies` is as in `UserModules.put_on_path`."""
        self.modules.put_on_path(copies)
        for path, lines in self.lines.items():
            linecache.cache[path] = (0, None, lines, path)
        received = pickle.loads(self.pickled)
        # These are copies of the user's objects. Finalising one could delete what the original still owns.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(received))
        thing, script_names, values = received
        vars(sys.modules["__main__"]).update(script_names)  # a process pool sends its function by name
        if self.script and Path(self.script).is_file():
            name_main_script(self.script)
        for variable, value in zip(self.variables, values, strict=True):
            imported = getattr(variable.owner, variable.name, ...)
            # An unchanged value is left in place, since other objects of its module may refer to it.
            if variable.owner is not None and _pickled(imported) != _pickled(value):
                setattr(variable.owner, variable.name, value)
        return thing
