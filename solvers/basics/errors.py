"""What the solvers raise."""

import importlib.util
from typing import Any


class InfeasibleError(ValueError):
    """No policy meets `min_rate` and `max_delay_slots`.

    `highest_rate` is the most that all users can have at once: within the delay limits, unless those cannot be
    met at any rate. `lowest_delay` is the least that all can have at `min_rate`, or at the rate that the message names.
    """

    def __init__(self, message: str, highest_rate: float, lowest_delay: float | None = None) -> None:
        super().__init__(message)
        self.highest_rate, self.lowest_delay = highest_rate, lowest_delay

    def __reduce__(self) -> tuple[Any, ...]:
        return InfeasibleError, (str(self), self.highest_rate, self.lowest_delay)


class TooLargeError(ValueError):
    """The scenario has too many states or actions to list."""


class SlowMixingError(ArithmeticError, ValueError):
    """The queues settle so slowly that nothing bounds the error of their long-run means."""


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
