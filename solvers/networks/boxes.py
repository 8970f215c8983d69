"""What the searches of a slot share. A box is a range of levels per user: rows `low` and `high`, both included."""

from typing import Any

import numpy as np

from massive_mimo_env.compiling import inner

SLACK = 1e-11
"""Relative: a gain below it counts as a tie."""
ZERO: Any = np.int64(0)
"""For the start of a variable that is passed on: a literal would compile the callee twice."""


@inner
def split(stack: Any, top: int, user: int, middle: int, lower_first: bool) -> None:
    """Cut a user's range in the box at `top`, above the level `middle`. The part to search first lies on the other."""
    for end in range(2):
        for other in range(stack.shape[2]):
            stack[top + 1, end, other] = stack[top, end, other]
    lower = top + lower_first
    stack[lower, 1, user], stack[2 * top + 1 - lower, 0, user] = middle, middle + 1


@inner
def copy(source: Any, target: Any) -> None:
    """As `target[:] = source`, which takes seconds to compile."""
    for index in range(len(source)):
        target[index] = source[index]
