"""A record of the slots that were really played, whatever lay between the agent and the env."""

from typing import Any, NamedTuple

import numpy as np

from massive_mimo_env.inputs.arrays import Bools, Floats, Ints


class Slots(NamedTuple):
    """A row per slot. `gains`, `episodes` and `ages` are those of the `Simulator` before it played."""

    states: Ints
    gains: np.ndarray
    episodes: Ints
    ages: Ints
    levels: Ints
    outcomes: Floats


class Tape:
    """Collects slots until they are taken. `entries` is how many numbers it holds."""

    def __init__(self) -> None:
        self._steps: list[tuple[Any, ...]] = []
        self.entries = 0

    def add(self, slots: Slots, played: Bools | None) -> None:
        """One slot, or the rows of a batch that are in `played`."""
        self._steps.append(slots if played is None else tuple(column[played] for column in slots))
        self.entries += slots.gains.size + slots.outcomes.size + 64  # small arrays cost more than their numbers

    def take(self) -> Slots | None:
        """What has been added since the last call, if anything."""
        steps, self._steps, self.entries = self._steps, [], 0
        if not steps:
            return None
        join: Any = np.concatenate if steps[0][0].ndim > 1 else np.array
        slots = Slots(*(join(column) for column in zip(*steps, strict=True)))
        return slots if len(slots.states) else None
