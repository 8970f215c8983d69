"""Running a user's code in a process of its own, which logs the files that it opens."""

import os
import sys
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from solvers.user_code import inputs, startup
from solvers.user_code.modules import NamedObject
from solvers.user_code.processes import Report, call_in_process
from solvers.user_code.sent_object import SentObject

Portable = NamedObject | SentObject
"""A user's object, in a form that another process can load."""

_Result = TypeVar("_Result")


def call_with_users_code(
    work: Callable[[Report], _Result],
    title: str,
    variables: Mapping[str, str] | None = None,
    on_report: Report = lambda _: None,
    stopped: Callable[[], bool] = lambda: False,
) -> _Result:
    """As `call_in_process`, in a process that has a `scratch_folder` and logs the files that it opens."""
    with tempfile.TemporaryDirectory(prefix="massive-mimo-", ignore_cleanup_errors=True) as scratch:
        log = Path(scratch).resolve() / "files.log"
        log.touch()
        python_path = [str(Path(startup.__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
        watching = {
            inputs.LOG_VARIABLE: str(log),
            "PYTHONPATH": os.pathsep.join(python_path),
            "PYTHONHASHSEED": os.environ.get("PYTHONHASHSEED", "0"),  # the order of a set repeats too
        }
        return call_in_process(work, title, {**watching, **(variables or {})}, on_report, stopped)


def scratch_folder() -> Path:
    """The temporary folder of a process of `call_with_users_code`. It lasts as long as the process."""
    return Path(os.environ[inputs.LOG_VARIABLE]).parent


def load(portable: Portable, arguments: list[str] | None = None) -> Any:
    """Load a user's object in a process of `call_with_users_code`. `arguments` replace its own `sys.argv`."""
    sys.argv = arguments or portable.arguments
    return portable.load(scratch_folder() / "code")
