"""GTH elimination: the long run of a Markov chain, computed without a single subtraction.

A chain with two nearly closed regions defeats ordinary linear solvers, because 1 − P(stay) cancels. This method sums
the probabilities of leaving instead, so each stationary probability has a small relative error however slowly the
chain mixes. See Grassmann, Taksar and Heyman, Operations Research 33(5), 1985, and for the error analysis O'Cinneide,
Numerische Mathematik 65, 1993.

States are removed from the last to the second, a block at a time. State 0 remains, and is called the anchor.
"""

from typing import NamedTuple

import numpy as np

from massive_mimo_env.inputs.arrays import Floats

_BLOCK_STATES = 64
_ROWS_AT_ONCE = 512  # limits the memory of one update


class _Block(NamedTuple):
    """Some states that were removed together."""

    states: slice
    sources: slice
    """The remaining states that can enter the block."""
    targets: slice
    """The remaining states that the block can lead to."""
    visits: Floats
    """[i, j]: the mean number of visits to j, from i, before the chain reaches a remaining state."""


class Elimination:
    """A factored transition matrix.

    Args:
        matrix: Transition probabilities, shape (states, states). It is overwritten.
        leak: The probability of a jump to the anchor that is added in every state. It must be positive, and bounds
            all results by 1 / `leak`.
    """

    def __init__(self, matrix: Floats, leak: float) -> None:
        self._matrix = matrix
        self._blocks: list[_Block] = []
        leaks = np.full(len(matrix), leak)
        for end in range(len(matrix), 1, -_BLOCK_STATES):
            self._remove(slice(max(end - _BLOCK_STATES, 1), end), leaks)

    def _remove(self, states: slice, leaks: Floats) -> None:
        """Replace each path through `states` by a direct transition between the states before them."""
        matrix = self._matrix
        sources = _from_first_used(matrix[: states.start, states], axis=1)
        targets = _from_first_used(matrix[states, : states.start], axis=0)
        visits = _mean_visits(matrix[states, states], matrix[states, targets].sum(axis=1) + leaks[states])
        exits = visits @ matrix[states, targets]
        for first in range(sources.start, sources.stop, _ROWS_AT_ONCE):
            rows = slice(first, min(first + _ROWS_AT_ONCE, sources.stop))
            matrix[rows, targets] += matrix[rows, states] @ exits
        leaks[sources] += matrix[sources, states] @ (visits @ leaks[states])
        matrix[states, targets] = exits
        self._blocks.append(_Block(states, sources, targets, visits))

    def stationary_distribution(self) -> Floats:
        """The long-run probability of each state."""
        weights = np.zeros(len(self._matrix))
        weights[0] = 1.0
        for block in reversed(self._blocks):
            inflow = weights[block.sources] @ self._matrix[block.sources, block.states]
            weights[block.states] = inflow @ block.visits
        return weights / weights.sum()

    def totals_until_anchor(self, rewards: Floats) -> Floats:
        """From each state, the mean sum of `rewards` until the chain reaches the anchor."""
        totals = np.array(rewards, dtype=float)
        for block in self._blocks:
            totals[block.states] = block.visits @ totals[block.states]
            totals[block.sources] += self._matrix[block.sources, block.states] @ totals[block.states]
        totals[0] = 0.0
        for block in reversed(self._blocks):
            totals[block.states] += self._matrix[block.states, block.targets] @ totals[block.targets]
        return totals


def _from_first_used(entries: Floats, axis: int) -> slice:
    """The range from the first row (`axis` 1) or column (0) with a non-zero entry to the end. It may be empty."""
    flags = np.asarray(entries.any(axis=axis))
    return slice(int(flags.argmax()) if flags.any() else len(flags), len(flags))


def _mean_visits(within: Floats, leaving: Floats) -> Floats:
    """(I − `within`)⁻¹ by Gauss-Jordan elimination, where row i of `within` lacks `leaving[i]` to sum to 1."""
    size = len(within)
    table = np.column_stack([within, leaving, np.eye(size)])
    for pivot in range(size):
        row = table[pivot]
        row[pivot] = 0.0
        row /= row[: size + 1].sum()
        entering = table[:, pivot].copy()
        table[:, pivot] = 0.0
        table += entering[:, None] * row
    return table[:, size + 1 :]
