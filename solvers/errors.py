"""What the solvers raise."""

import importlib.util


class InfeasibleError(ValueError):
    """No policy meets `min_rate` and `max_delay_slots`.

    Args:
        message: What was asked, and what can be met.
        highest_rate: The most that all users can have at once, in bit/s/Hz: within the delay limits, unless those
            cannot be met at any rate.
        lowest_delay: The least that all can have, in slots: at `min_rate`, or at the rate that the message names.
        users: With queues in a large network, those whose limits were missed. The two numbers are then only the
            lowest rate and the longest delay of the best policy found.
    """

    def __init__(
        self, message: str, highest_rate: float, lowest_delay: float | None = None, users: tuple[int, ...] = ()
    ) -> None:
        super().__init__(message)
        self.highest_rate = highest_rate
        self.lowest_delay = lowest_delay
        self.users = users

    def __reduce__(self) -> tuple[object, ...]:
        return InfeasibleError, (str(self), self.highest_rate, self.lowest_delay, self.users)


class TooLargeError(ValueError):
    """The scenario has too many states or actions to list."""


class SlowMixingError(ArithmeticError, ValueError):
    """The queues settle so slowly that nothing bounds the error of their long-run means."""


class NoteWarning(UserWarning):
    """A warning that a result repeats in its `notes`. Code that prints those can filter this category."""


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
