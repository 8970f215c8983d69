"""Logs the files that this process opens, for `solvers.user_code.inputs`. It needs nothing but the standard library."""

import contextlib
import importlib.machinery
import importlib.util
import os
import sys

_LOG = os.environ.get("MASSIVE_MIMO_FILE_LOG", "")
_STANDARD_LIBRARY = os.path.dirname(os.__file__)
_logged: "set[tuple[str, bool]]" = set()


def _log(file: object, written: bool) -> None:
    if not isinstance(file, (str, bytes, os.PathLike)):
        return
    path = os.path.abspath(os.fsdecode(file))
    if path == _LOG or path.startswith(_STANDARD_LIBRARY) or "site-packages" in path or (path, written) in _logged:
        return
    _logged.add((path, written))
    try:
        status = os.stat(path)
        stamp = (status.st_mtime_ns, status.st_size)
    except OSError:
        stamp = None
    try:
        log = os.open(_LOG, os.O_WRONLY | os.O_APPEND)
        try:
            os.write(log, ascii((path, written, stamp)).encode() + b"\n")
        finally:
            os.close(log)
    except OSError:
        os.unlink(_LOG)  # a log with a gap must not pass for a whole one


def _watch(event: str, arguments: tuple) -> None:
    if event not in ("open", "os.rename", "subprocess.Popen"):
        return
    with contextlib.suppress(Exception):  # an error here would be raised by the user's own call
        if event == "open":
            _log(arguments[0], written=bool(arguments[2] & (os.O_WRONLY | os.O_CREAT)))
        elif event == "os.rename":
            _log(arguments[1], written=True)
        else:
            for argument in filter(os.path.isfile, _words_of(arguments[1])):
                _log(argument, written=False)


def _words_of(command: "str | list[str]") -> "list[str]":
    """On Windows, a command has been joined into one text by the time that it is seen here."""
    if not isinstance(command, str):
        return command
    unquoted_and_quoted = enumerate(command.split('"'))
    return [word for place, part in unquoted_and_quoted for word in ([part] if place % 2 else part.split())]


def _run_the_usual_sitecustomize() -> None:
    others = [folder for folder in sys.path if folder != os.path.dirname(__file__)]
    spec = importlib.machinery.PathFinder.find_spec("sitecustomize", others)
    if spec and spec.loader:
        spec.loader.exec_module(importlib.util.module_from_spec(spec))


if __name__ == "sitecustomize":
    _run_the_usual_sitecustomize()
    if _LOG:
        sys.addaudithook(_watch)
