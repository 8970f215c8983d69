"""What went into a training run of a user's method, so that the run is reused only while none of it has changed.

Nothing is guessed from the method's objects. Its processes log each file that Python opens, and a file that they read
and do not write is an input. So is an environment variable that its code names.
"""

import ast
import hashlib
import importlib.util
import os
import re
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from solvers.optimum import cache
from solvers.user_code.errors import is_library_file
from solvers.user_code.modules import UserModules

Inputs = Mapping[str, str]
"""A checksum for each input, by a name that a reader knows it by."""

LOG_VARIABLE = "MASSIVE_MIMO_FILE_LOG"
_NO_FILE = "none"
_UNKNOWN = "unknown"
_WORKING_FOLDER = "./"
_SYSTEM_FOLDERS = ("/dev", "/etc", "/lib", "/proc", "/run", "/sys", "/usr", "/Library", "/System", "C:\\Windows")
# What a scheduler or a terminal sets anew for each job or window. An array job's index is not among these, since
# methods choose their settings by it.
_SESSION_VARIABLE = re.compile(
    r"(SLURMD?|PBS|LSB|SGE|OAR|FLUX|COBALT)_(?!\w*(TASK_ID|ARRAY_?ID|INDEX|PROCID|LOCALID))\w+"
    r"|JOB_ID|HOSTNAME|TMPDIR|CUDA_VISIBLE_DEVICES"
    r"|(TERM|TMUX|SSH|XDG_SESSION|WT|ITERM|VSCODE)(_\w+)?|COLORTERM|COLUMNS|LINES|DISPLAY|STY|WINDOWID|SHLVL|OLDPWD|_"
)


def checksum_of(content: str | bytes) -> str:
    """The checksum of a text, or of some bytes."""
    return hashlib.sha256(
        content.encode(errors="backslashreplace") if isinstance(content, str) else content
    ).hexdigest()[:32]


def _file_checksum(path: Path) -> str:
    if not path.is_file():
        return _NO_FILE
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
    except OSError:
        return _NO_FILE


def code_inputs(modules: UserModules, constants: Iterable[str] = ()) -> dict[str, str]:
    """A method's sources, and the environment variables that they or some further `constants` name."""
    inputs = {source.place: checksum_of(source.text) for source in modules.sources.values()}
    named = set(constants)
    for source in modules.sources.values():
        named.update(re.findall(r"""(?:["']|env:)([A-Za-z]\w*)(?=["',}])""", source.text))
    for name in named & os.environ.keys():
        if _SESSION_VARIABLE.fullmatch(name):
            continue
        inputs[f"the variable {name}"] = checksum_of(os.environ[name])
    return inputs


def files_read(modules: UserModules, scratch: Path) -> dict[str, str]:
    """The user's files that this process and its children have read so far, other than the sources in `modules`.

    Args:
        modules: The method's modules. Files within its folder are named from there, so that the folder can be moved.
        scratch: This process's own folder.
    """
    log = Path(os.environ[LOG_VARIABLE])
    if not log.exists():
        return {"the record of its files": _UNKNOWN}
    stamps: dict[Path, object] = {}
    left_out = {Path(source.path) for source in modules.sources.values()}
    left_out.add(Path(sys.executable))  # some libraries read it to learn the platform
    # Python tries each entry of its path as an archive, and an editable install may add one that is no file at all.
    left_out |= {_first_working_folder / entry for entry in sys.path if not Path(entry).exists()}
    for line in log.read_text(encoding="ascii").splitlines():
        name, written, stamp = ast.literal_eval(line)
        path = Path(name)
        if written:
            left_out.add(path)
        elif path.parent.name == "__pycache__":
            with suppress(ValueError):  # it is no bytecode
                source = Path(importlib.util.source_from_cache(name))
                stamps.setdefault(source, _stamp(source))
        else:
            stamps.setdefault(path, stamp)

    folder = Path(modules.folder)
    inputs = {}
    for path, stamp in stamps.items():
        real = Path(os.path.realpath(path)) if path.is_relative_to(scratch) else path  # it may link to the user's
        name = _name_of(real, folder, scratch)
        if name is None or path in left_out or real in left_out:
            continue
        if real.is_file():
            inputs[name] = _file_checksum(real) if _stamp(real) == stamp else _UNKNOWN  # it was edited meanwhile
        elif stamp is None and not Path(name).is_absolute():  # the method looked for it in vain
            inputs[name] = _NO_FILE
    return inputs


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


def _name_of(path: Path, folder: Path, scratch: Path) -> str | None:
    """`None` for a file of a library, of the system or of a tool, such as one in .git or in a cache."""
    if is_library_file(str(path)) or any(map(path.is_relative_to, (scratch, cache.folder()))):
        return None
    if path.is_relative_to(folder):
        name = path.relative_to(folder).as_posix()
    elif path.is_relative_to(_first_working_folder) and _first_working_folder.parent != _first_working_folder:
        name = _WORKING_FOLDER + path.relative_to(_first_working_folder).as_posix()
    elif any(map(path.is_relative_to, [*_SYSTEM_FOLDERS, str(user_cache_path())])):
        return None
    else:
        name = str(path)
    of_a_tool = any(part.startswith(".") or part.endswith(".egg-info") for part in Path(name).parts[:-1])
    return None if of_a_tool or path.suffix == ".nbc" else name


_first_working_folder = Path(os.path.realpath(os.curdir))  # a method may leave it


def changed_file(inputs: Inputs, folder: str) -> str | None:
    """The first of some `files_read` that is not known to be as it was. `folder` is where the method now lies."""
    for name, checksum in inputs.items():
        path = Path(name) if name.startswith(_WORKING_FOLDER) else Path(folder, name)
        if _file_checksum(path) != checksum:
            return name
    return None


def first_difference(stored: Inputs, present: Inputs) -> str | None:
    """The name of an input that is not the same in both."""
    return next((name for name in (*present, *stored) if stored.get(name) != present.get(name)), None)
