"""The `massive-mimo` command."""

import sys
import warnings

from massive_mimo_env.inputs.files import explain
from solvers.cli.commands import app
from solvers.streams import complain
from solvers.study import RunsFailedError
from solvers.study.user_errors import RunError, user_traceback


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Whatever a user can cause ends in one message and a non-zero exit code."""

    def notice(message: Warning | str, *_: object, **__: object) -> None:
        complain(f"Notice: {message}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = notice
            app(arguments, prog_name="massive-mimo", obj=sys.argv[1:] if arguments is None else arguments)
    except Exception as error:
        message = _message(error)
        if message is None:
            raise
        complain(message)
    raise SystemExit(1)


def _message(error: Exception) -> str | None:
    """What to tell the user, or `None` if the error is a fault of this package."""
    if trace := user_traceback(error):
        return f"Error in your code:\n{trace}"
    if isinstance(error, OSError):
        return f"Error: {explain(error)}"
    if isinstance(error, MemoryError):
        return "Error: Out of memory: reduce cells, users_per_cell, link_states or power_levels."
    if isinstance(error, ValueError | ImportError | ArithmeticError | RunsFailedError | RunError):
        return f"Error: {error}"
    return None
