"""The `massive-mimo` command."""

import warnings

from massive_mimo_env.inputs.files import explain
from solvers.cli.commands import app
from solvers.cli.output import complain
from solvers.study import RunsFailedError


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Whatever a user can cause ends in one message and a non-zero exit code."""

    def notice(message: Warning | str, *_: object, **__: object) -> None:
        complain(f"Notice: {message}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = notice
            app(arguments, prog_name="massive-mimo")
    except OSError as error:
        message = explain(error)
    except MemoryError:
        message = "Out of memory: reduce cells, users_per_cell, link_states or power_levels."
    except (ValueError, ImportError, ArithmeticError, RunsFailedError) as error:
        message = str(error)
    complain(f"Error: {message}")
    raise SystemExit(1)
