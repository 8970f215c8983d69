"""`SamplePolicy`: a look-up table from a recording's samples to power levels."""

from typing import NamedTuple

import numpy as np
from typing_extensions import override

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations, pieces
from massive_mimo_env.inputs.files import PathLike, write_text
from solvers.optimum.per_slot.optimum import SlotPolicy
from solvers.optimum.per_slot.solver import slot_solver


def keys_of(observations: Observations) -> Ints:
    """A 64-bit hash of each row's bits."""
    # Each column gets an odd factor that looks random, and that no release of NumPy can change.
    factors = np.arange(1, observations.shape[1] + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    factors = (factors ^ (factors >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    factors = (factors ^ (factors >> np.uint64(29))) | np.uint64(1)
    bits = (np.ascontiguousarray(observations[rows], np.float32).view(np.uint32) for rows in pieces(observations))
    return np.concatenate([np.zeros(0, np.uint64), *(each @ factors for each in bits)]).view(np.int64)


class Choices(NamedTuple):
    """A row for each action that some sample takes. Those of a sample are adjacent, with the likeliest first."""

    keys: Ints
    """The sample's, ascending."""
    levels: Ints
    """Shape (rows, users)."""
    probabilities: Floats


class SamplePolicy(SlotPolicy):
    """The optimum on a recording. In any slot that is not among its samples, it solves the slot at its multipliers.

    Args:
        task: What it is for.
        multipliers: The optimal ones.
        max_boxes: The most that the search of another slot may take.
        choices: The table of levels for the recorded samples.
    """

    def __init__(self, task: Task, multipliers: Floats, max_boxes: int, choices: Choices) -> None:
        super().__init__(task, multipliers, max_boxes)
        self.choices = choices

    @property
    def randomised(self) -> Ints:
        """The keys of the few samples in which it mixes actions."""
        return np.unique(self.choices.keys[self.choices.probabilities < 1])

    def _rows(self, observations: Observations) -> tuple[Ints, Ints]:
        """Each observation's first row of `choices`, and how many it has."""
        keys = keys_of(observations)
        firsts = self.choices.keys.searchsorted(keys)
        return firsts, self.choices.keys.searchsorted(keys, side="right") - firsts

    @override
    def act(self, observations: Observations, rng: np.random.Generator | None = None) -> Ints:
        rows, counts = self._rows(observations)
        if rng is not None:
            for slot in np.flatnonzero(counts > 1):
                probabilities = self.choices.probabilities[rows[slot] : rows[slot] + counts[slot]]
                rows[slot] += rng.choice(counts[slot], p=probabilities)
        known = counts > 0
        levels = np.empty((len(observations), self.scenario.users), np.int64)
        levels[known] = self.choices.levels[rows[known]]
        if not known.all():
            levels[~known] = super().act(observations[~known])
        return levels

    def actions(self, observations: Observations) -> tuple[Ints, Ints, Floats]:
        """Every action that it may take in some slots.

        Args:
            observations: Shape (slots, links).

        Returns:
            For each action, its slot's row, its levels and its probability.
        """
        firsts, counts = self._rows(observations)
        slots = np.repeat(np.arange(len(observations)), np.maximum(counts, 1))
        rows = firsts[slots] + np.arange(len(slots)) - slots.searchsorted(slots)
        known = counts[slots] > 0
        levels = self.act(observations)[slots]
        levels[known] = self.choices.levels[rows[known]]
        probabilities = np.ones(len(slots))
        probabilities[known] = self.choices.probabilities[rows[known]]
        return slots, levels, probabilities

    def to_csv(self, path: PathLike) -> None:
        """Write a row per sample and action taken: the sample from 0, the probability, the powers and the rates.

        Args:
            path: The file to write.
        """
        scenario = self.scenario
        samples = self.task.channel_type.listed_slots(scenario)
        columns = [f"{name}_u{user}" for name in ("power_mw", "rate") for user in range(scenario.users)]
        lines = [",".join(["sample", "probability", *columns])]
        for rows in pieces(samples):
            slots, levels, probabilities = self.actions(samples[rows])
            rates = slot_solver(self.task).metrics(samples[rows][slots], levels).rates
            numbers = scenario.recorded_rows.start + rows.start + slots
            table = np.column_stack([numbers, probabilities, scenario.powers_mw[levels], rates])
            lines += [",".join(f"{value:.10g}" for value in row) for row in table.tolist()]
        write_text(path, "\n".join([*lines, ""]))
