"""What the solvers raise."""

import importlib.util
from typing import Any


class InfeasibleError(ValueError):
    """No policy meets `min_rate`. `highest_rate` is the most that all users can have at once."""

    def __init__(self, message: str, highest_rate: float) -> None:
        super().__init__(message)
        self.highest_rate = highest_rate

    def __reduce__(self) -> tuple[Any, ...]:
        return InfeasibleError, (str(self), self.highest_rate)


class TooLargeError(ValueError):
    """The scenario has too many states or actions to list."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def require_extra(module: str, extra: str, purpose: str) -> None:
    """Say what to install if `module` is missing, without importing it."""
    try:
        found = importlib.util.find_spec(module) is not None
    except ImportError:
        found = False
    if not found:
        raise MissingExtraError(
            f'{purpose} needs {module}: in the massive-mimo-env folder, run pip install ".[{extra}]".'
        )
