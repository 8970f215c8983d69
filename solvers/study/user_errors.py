"""Telling a user's code from that of libraries, and showing its errors from the user's first frame on."""

import csv
import os
import re
import site
import sysconfig
import traceback
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path

OUR_PACKAGES = ("solvers", "massive_mimo_env")


@cache
def _library_folders() -> tuple[Path, ...]:
    installed = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib", "scripts")]
    ours = [str(Path(__file__).parents[2] / package) for package in OUR_PACKAGES]
    return tuple(
        Path(folder).resolve() for folder in (*installed, *site.getsitepackages(), site.getusersitepackages(), *ours)
    )


@lru_cache(maxsize=1024)
def _installed_in(folder: Path) -> frozenset[str]:
    """The names of the files and folders that pip has put here, as `pip install --target` does."""
    names: set[str] = set()
    with suppress(OSError, UnicodeDecodeError):
        for record in folder.glob("*.dist-info/RECORD"):
            rows = csv.reader(record.read_text(encoding="utf-8").splitlines())
            names.update(row[0].partition("/")[0] for row in rows if row)
    return frozenset(names)


@lru_cache(maxsize=2**14)
def is_library_file(path: str) -> bool:
    """Whether a file belongs to Python, to an installed package or to this one."""
    if path.startswith("<") or not os.path.isabs(path):  # noqa: PTH117
        return path.startswith("<frozen")
    resolved = Path(path).resolve()
    if {"site-packages", "dist-packages"} & set(resolved.parts) or any(
        map(resolved.is_relative_to, _library_folders())
    ):
        return True
    return any(part.name in _installed_in(part.parent) for part in (resolved, *resolved.parents))


def is_users_file(path: str | None) -> bool:
    """Whether code with this file name is a user's. A notebook's cell counts."""
    if not path or path.startswith("<string"):
        return False
    return (path.lower().endswith(".py") or path.startswith("<")) and not is_library_file(path)


def user_traceback(error: BaseException) -> str | None:
    """The traceback from the first frame of a user's code on, or `None` if the error passed through none."""
    if isinstance(error, RunError):
        return error.user_traceback
    frames = error.__traceback__
    while frames is not None and not is_users_file(frames.tb_frame.f_code.co_filename):
        frames = frames.tb_next
    if frames is None and not (isinstance(error, SyntaxError) and is_users_file(error.filename)):
        return None
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


def without_folders(log: str, folders: Iterable[str]) -> str:
    """A log with relative paths, for a results folder that may be shared.

    Args:
        log: What a process printed.
        folders: The folders of the user's methods. Those of libraries, and the working and home folders, are added.
    """
    known = {*folders, *map(str, (*_library_folders(), Path(__file__).parents[2], Path.cwd(), Path.home()))}
    for folder in sorted(known, key=len, reverse=True):
        log = log.replace(folder + os.sep, "")
    return re.sub(r'File "(?:[A-Za-z]:)?[\\/][^"]*[\\/]', 'File "', log)  # any other file of a traceback


class RunError(RuntimeError):
    """Work that had a process of its own failed.

    Args:
        log: What the process printed. Its last line is the cause.
        user_traceback: The error's traceback, if the error passed through a user's code.
    """

    def __init__(self, log: str, user_traceback: str | None = None) -> None:
        super().__init__(log)
        self.user_traceback = user_traceback
