"""A record of the slots that really reached an env, whatever lay between it and the agent."""

from typing import NamedTuple

import numpy as np

from massive_mimo_env.inputs.arrays import Bools, Floats, Ints, Observations

_OVERHEAD_ENTRIES = 64  # small arrays cost more memory than their numbers


class Slots(NamedTuple):
    """A row per slot. The first four fields are those of the `Simulator` before its step."""

    states: Observations
    gains: np.ndarray
    episodes: Ints
    ages: Ints
    levels: Ints
    outcomes: Floats


class SlotRecorder:
    """Collects slots until they are taken. `entries` is about how many numbers it holds."""

    def __init__(self) -> None:
        self._steps: list[Slots] = []
        self.entries = 0

    def add(self, slots: Slots, active: Bools | None) -> None:
        """Record the slot of a single env, or those of the `active` envs of a batch."""
        self._steps.append(slots if active is None else Slots._make(column[active] for column in slots))
        self.entries += slots.gains.size + slots.outcomes.size + _OVERHEAD_ENTRIES

    def take(self) -> Slots | None:
        """What has been added since the last call, if anything."""
        steps = self._steps
        self._steps = []
        self.entries = 0
        if not steps:
            return None
        batched = steps[0].states.ndim > 1
        slots = Slots(*(np.concatenate(column) if batched else np.array(column) for column in zip(*steps, strict=True)))
        return slots if len(slots.states) else None
