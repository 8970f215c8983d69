"""Finding a user's modules, and importing them under their real names, here or on another machine.

Their texts are read once. A process that finds the same texts in the same files imports those. Where a file is missing,
as on a cluster, or has been edited since, it imports a copy of the texts. So all runs of a study use the same code.
"""

import ast
import gc
import importlib
import importlib.util
import re
import sys
import sysconfig
import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import cloudpickle

from massive_mimo_env.inputs import checks, files, limits
from solvers.study.user_errors import OUR_PACKAGES, is_library_file, is_users_file

_SCRIPT_MODULE = "__mp_main__"  # the name under which a process pool's workers import the main script


class Source(NamedTuple):
    """One file of a user's. Paths are kept as text, since the next machine may run another system."""

    path: str
    place: str
    """The file's path within the folder that it is imported from, with forward slashes."""
    content: bytes

    @classmethod
    def read(cls, path: Path, place: str) -> "Source":
        """Read a Python file."""
        if path.stat().st_size > limits.TEXT_FILE_BYTES:
            raise ValueError(
                f"{path} is past the limit of {limits.TEXT_FILE_BYTES // 2**20} MiB: keep its data in another file."
            )
        content = path.read_bytes()
        try:
            importlib.util.decode_source(content)
        except (SyntaxError, UnicodeDecodeError):
            raise ValueError(f"{path} is not text that Python can read: save it as UTF-8.") from None
        return cls(str(path), place, content)

    @property
    def text(self) -> str:
        """The file's content, with plain line ends."""
        return importlib.util.decode_source(self.content)

    @property
    def is_on_disk(self) -> bool:
        """Whether its file still has this text."""
        path = Path(self.path)
        try:
            return Source.read(path, self.place).text == self.text
        except (OSError, ValueError):
            return not self.text and path.name == "__init__.py" and path.parent.is_dir()  # a package may lack that file


def names_an_object(text: object) -> bool:
    """Whether a text has the form `FILE.py:NAME` or `package.module:NAME`."""
    return isinstance(text, str) and bool(
        re.fullmatch(r"(.+\.py|[\w.]+):[^\W\d][\w.]*", text, re.DOTALL | re.IGNORECASE)
    )


def find_source(name: str, folders: Sequence[str]) -> Source | None:
    """A module's source, if it is a user's. Nothing is imported to find it."""
    if name.partition(".")[0] in (*OUR_PACKAGES, *sys.stdlib_module_names):
        return None
    origin = None
    searched = list(folders)
    for part in name.split("."):
        spec = PathFinder.find_spec(part, searched)
        if spec is None:
            return None
        origin = spec.origin
        searched = list(getattr(spec.submodule_search_locations, "_path", spec.submodule_search_locations) or ())
    path = Path(origin or Path(searched[0], "__init__.py")).absolute()
    if not is_users_file(str(path)):
        return None
    place = name.replace(".", "/") + ("/__init__.py" if searched else ".py")
    if origin:
        return Source.read(path, place)
    installed = None
    if "." not in name:
        with suppress(ValueError):  # a module that has no spec
            installed = importlib.util.find_spec(name)
    return None if installed and installed.origin else Source(str(path), place, b"")  # a folder hides no real package


def _imported_names(name: str, source: Source) -> Iterator[str]:
    """All that a module may import, inside its functions too, with the packages around each."""
    package = name if source.place.endswith("__init__.py") else name.rpartition(".")[0]
    names = [name]
    with suppress(SyntaxError, ValueError, ImportError):  # importing it will show the error
        for node in ast.walk(ast.parse(source.text)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                names += [f"{base}.{alias.name}" for alias in node.names]
    for each in names:
        parts = each.split(".")
        yield from (".".join(parts[:end]) for end in range(1, len(parts) + 1))


class UserModules(NamedTuple):
    """The modules that a method needs, as far as reading their `import` statements tells."""

    folder: str
    """The method's own. Its imports are looked for there first."""
    other_folders: tuple[str, ...]
    """The folders that the user's program had on its path."""
    sources: Mapping[str, Source]
    """By the name of the module."""

    @classmethod
    def find(cls, folder: Path, names: Iterable[str], known: Mapping[str, Source] | None = None) -> "UserModules":
        """The user's modules among these names, any `known` ones, and all of the user's that they import."""
        on_path = [str(Path(entry).absolute()) for entry in sys.path]
        sources = dict(known or {})
        waiting = [*names, *(name for each in sources.items() for name in _imported_names(*each))]
        tried = set(sources)
        while waiting:
            name = waiting.pop()
            if name not in tried and (source := find_source(name, [str(folder), *on_path])):
                sources[name] = source
                waiting += _imported_names(name, source)
            tried.add(name)
        return cls(str(folder), tuple(entry for entry in on_path if not is_library_file(entry)), sources)

    def put_on_path(self, copies: Path) -> Path:
        """Make them importable, and return the method's folder. Any copy of the texts is written to `copies`."""
        folders = [self.folder, *self.other_folders]
        if not all(source.is_on_disk for source in self.sources.values()):
            self._copy_to(copies)
            folders.insert(0, str(copies))
        # The standard library stays first, since a file such as code.py would break the libraries that need it.
        standard = [entry for entry in sys.path if _is_standard_folder(entry)]
        sys.path[:] = dict.fromkeys([*standard, *folders, *sys.path])
        importlib.invalidate_caches()
        return Path(folders[0])

    def _copy_to(self, copies: Path) -> None:
        real_folders = {}
        for source in self.sources.values():
            with files.atomic_write(copies / source.place) as file:
                file.write(source.content)
            real_folders[(copies / source.place).parent] = Path(source.path).parent
        for copy, real in (real_folders | {copies: Path(self.folder)}).items():
            for entry in real.glob("*"):  # so that the data beside a file is still found
                if entry.name != "__pycache__":
                    with suppress(OSError):
                        (copy / entry.name).symlink_to(entry)

    def pickle_by_value(self) -> None:
        """Make cloudpickle write these modules' code itself, so that a saved model opens without them."""
        for name, module in list(sys.modules.items()):
            path = getattr(module, "__dict__", {}).get("__file__")
            belongs = name in (*self.sources, _SCRIPT_MODULE) or (path and Path(path).is_relative_to(self.folder))
            if belongs and is_users_file(path) and module.__name__ == name:
                cloudpickle.register_pickle_by_value(module)


@contextmanager
def without_paths() -> Iterator[None]:
    """Hide where the user's modules lie. cloudpickle would write those paths into a saved model, beside their code."""
    hidden: dict[str, object] = {"__path__": [], "__spec__": None, "__loader__": None, "__cached__": None}
    # The functions of a script have globals that belong to no module, so `sys.modules` would not do.
    with_files = [each for each in gc.get_objects() if type(each) is dict and isinstance(each.get("__file__"), str)]
    with ExitStack() as undo:
        for names in (each for each in with_files if is_users_file(each["__file__"])):
            changes = {name: hidden[name] for name in hidden.keys() & names.keys()}
            changes["__file__"] = Path(names["__file__"]).name
            undo.callback(names.update, {name: names[name] for name in changes})
            names.update(changes)
        yield


def _is_standard_folder(entry: str) -> bool:
    return "-packages" not in entry and Path(entry).is_relative_to(sysconfig.get_path("stdlib"))


def name_main_script(path: str) -> None:
    """Have the workers of a process pool import this file first, as they do under `python FILE.py`."""
    vars(sys.modules["__main__"]).update(__file__=path, __spec__=None)


class NamedObject(NamedTuple):
    """An object in a module, with the user's modules that it needs."""

    origin: str
    """As the user wrote it."""
    module: str
    name: str
    file_name: str | None
    """If the user named a file."""
    modules: UserModules

    @classmethod
    def find(cls, origin: str, folder: Path = Path()) -> "NamedObject":
        """Read the sources of `FILE.py:NAME` or `package.module:NAME`, as seen from a folder. Nothing is run."""
        place, _, name = origin.rpartition(":")
        if not place.lower().endswith(".py"):
            return cls(origin, place, name, None, UserModules.find(folder.resolve(), [place]))
        path = (folder / Path(place).expanduser()).resolve()
        modules = UserModules.find(path.parent, [], {path.stem: Source.read(path, path.name)})
        return cls(origin, path.stem, name, path.name, modules)

    @property
    def arguments(self) -> list[str]:
        """The `sys.argv` of its own process."""
        return [self.origin.rpartition(":")[0]]

    def load(self, copies: Path) -> object:
        """Import the module, which runs it, and return the object. `copies` is as in `UserModules.put_on_path`."""
        folder = self.modules.put_on_path(copies)
        try:
            found: object = self._import(folder)
        except SystemExit as ending:
            frames = traceback.extract_tb(ending.__traceback__)
            lines = [
                f", in line {frame.lineno} of {frame.filename}" for frame in frames if is_users_file(frame.filename)
            ]
            parses = any(Path(frame.filename).name == "argparse.py" for frame in frames)
            cause = "calls parse_args()" if parses else f"calls sys.exit({ending.code!r})"
            raise ValueError(
                f"{self.origin}: its file {cause} while it is being imported{''.join(lines[-1:])}. "
                'Put that code under if __name__ == "__main__":'
            ) from None
        except ImportError as error:
            if self.file_name and "no known parent package" in str(error):
                package = Path(self.modules.folder)
                raise ValueError(
                    f"{self.origin} has a relative import, which Python allows only in a package: name it as "
                    f"{package.name}.{self.module}:{self.name}, from the folder {package.parent}."
                ) from None
            if isinstance(error, ModuleNotFoundError) and f"{self.module}.".startswith(f"{error.name}."):
                raise ValueError(
                    f"{self.origin}: there is no module {error.name}. Install it, or name a file: FILE.py:NAME."
                ) from None
            raise
        for part in self.name.split("."):
            if not hasattr(found, part):
                checks.known_names(
                    [part], [name for name in dir(found) if not name.startswith("_")], f"name in {self.origin}"
                )
            found = getattr(found, part)
        return found

    def _import(self, folder: Path) -> ModuleType:
        if self.file_name is None:
            return importlib.import_module(self.module)
        path = str(folder / self.file_name)
        usual = None if self.module in sys.modules or "." in self.module else importlib.util.find_spec(self.module)
        if usual and usual.origin == path:
            return importlib.import_module(self.module)
        # No import can name this file, so it takes the place of the main script.
        name_main_script(path)
        loader = SourceFileLoader(_SCRIPT_MODULE, path)
        module = ModuleType(_SCRIPT_MODULE)
        module.__file__ = path
        sys.modules[_SCRIPT_MODULE] = module
        loader.exec_module(module)
        return module

    @contextmanager
    def loaded_here(self, copies: Path) -> Iterator[object]:
        """As `load`, for a process that goes on to other work: afterwards, no import of the user's is left in it."""
        main = vars(sys.modules["__main__"])
        main_before = {name: main.get(name) for name in ("__file__", "__spec__")}
        path_before = list(sys.path)
        modules_before = dict(sys.modules)
        for name in self.modules.sources:
            if is_users_file(getattr(sys.modules.get(name), "__file__", None)):
                del sys.modules[name]
        try:
            yield self.load(copies)
        finally:
            sys.path[:] = path_before
            main.update(main_before)
            if main["__file__"] is None:
                del main["__file__"]
            for name, module in list(sys.modules.items()):
                path = getattr(module, "__dict__", {}).get("__file__")
                if is_users_file(path) or (name in self.modules.sources and not path):
                    del sys.modules[name]
            sys.modules.update(modules_before)
