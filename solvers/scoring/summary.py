"""Rows of a result's table, as text. Many users fit in a few rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from massive_mimo_env.inputs.arrays import Floats

MOST_USERS_LISTED = 6
Row = tuple[str, str, str, str]
"""The name with its unit, the policy's value, the optimum's, and the limit."""


class PerUser(NamedTuple):
    """One quantity that each user has."""

    name: str
    """With a place for the user."""
    plain_name: str
    """Without that place, and in lower case."""
    unit: str
    """As the end of a row's name."""
    values: Floats
    intervals: Floats | None
    best: Floats | None
    """The values of the optimum or of the reference policy."""
    limits: Floats | None
    higher_is_better: bool
    factor: float = 1.0
    """The factor that converts the values to `unit`."""

    def _text(self, value: float, interval: Sequence[float] | None = None) -> str:
        return number_text(value, interval, self.factor)

    def row(self, user: int, name: str) -> Row:
        """The row of one user."""
        return (
            name + self.unit,
            self._text(self.values[user], None if self.intervals is None else self.intervals[user]),
            "-" if self.best is None else self._text(self.best[user]),
            "" if self.limits is None else self._text(self.limits[user]),
        )

    def rows(self, all_users: bool) -> list[Row]:
        """Each user's or, for many, the mean and the user who is worst off against its limit."""
        if all_users or len(self.values) <= MOST_USERS_LISTED:
            return [self.row(user, self.name.format(user)) for user in range(len(self.values))]
        limits = 0 if self.limits is None else self.limits
        slacks = self.values - limits if self.higher_is_better else limits - self.values
        worst = int(slacks.argmin())
        mean_of_best = "-" if self.best is None else self._text(self.best.mean())
        return [
            (
                f"Mean {self.plain_name} of {len(slacks)} users{self.unit}",
                self._text(self.values.mean()),
                mean_of_best,
                "",
            ),
            self.row(worst, f"Worst {self.plain_name}: user {worst}"),
        ]


def plus_minus(interval: Sequence[float] | None) -> str:
    """Half an interval's width, for the end of a number."""
    return "" if interval is None or np.isinf(interval).any() else f" ± {(interval[1] - interval[0]) / 2:.2g}"


def number_text(value: float | None, interval: Sequence[float] | None = None, factor: float = 1.0) -> str:
    """A number with its error, both times a factor, or a dash."""
    ends = None if interval is None else [factor * end for end in interval]
    return "-" if value is None else f"{factor * value:.6g}{plus_minus(ends)}"
