"""Coordinate ascent over constant actions, for tasks whose actions cannot be listed. Its result is not proved."""

from collections.abc import Callable, Sequence

import numpy as np

from massive_mimo_env.inputs.arrays import Ints


class ConstantSearch:
    """Climbs on a sampled value, which it computes once for each action.

    Args:
        value_of: The value of constant levels, always on the same sample.
        power_levels: How many there are.
    """

    def __init__(self, value_of: Callable[[Ints], float], power_levels: int) -> None:
        self._value_of = value_of
        self._highest = power_levels - 1
        self._values: dict[bytes, float] = {}

    def value(self, levels: Ints) -> float:
        """The value of holding these power levels constant."""
        if levels.tobytes() not in self._values:
            self._values[levels.tobytes()] = self._value_of(levels)
        return self._values[levels.tobytes()]

    def ascend(self, levels: Ints, groups: Sequence[Ints], steps: Sequence[int]) -> Ints:
        """Move each group of users in turn, given as a mask of ones, until none of the `steps` gains."""
        before = -np.inf
        while self.value(levels) > before:
            before = self.value(levels)
            for group in groups:
                levels = max((np.clip(levels + step * group, 0, self._highest) for step in (0, *steps)), key=self.value)
        return levels
