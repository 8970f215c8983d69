"""The model in the factored form that the exact methods read.

User u's rate depends on its own links alone, and the joint transition matrix is a Kronecker
product of the links' matrices. So neither that matrix nor a states × actions table is ever built.
A *figures* vector is (EE, rate of user 0, rate of user 1, ...), per slot.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np

from massive_mimo_env import Scenario
from massive_mimo_env.inputs.arrays import Floats, Ints, digits
from massive_mimo_env.simulation.model import link_model
from solvers.basics.size import require_listable
from solvers.basics.targets import without_queues
from solvers.exact import kernels

_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class States:
    """Weighted states, in ascending blocks (see `kernels`). Positions count row by row."""

    blocks: Ints
    weights: Floats  # (blocks, local states), or a single row that serves every block

    @property
    def width(self) -> int:
        return self.weights.shape[1]

    @property
    def count(self) -> int:
        return len(self.blocks) * self.width

    @property
    def dense_weights(self) -> Floats:
        return np.broadcast_to(self.weights, (len(self.blocks), self.width))

    def __getitem__(self, rows: slice) -> "States":
        return States(self.blocks[rows], self.weights if len(self.weights) == 1 else self.weights[rows])

    def sample(self, count: int) -> "States":
        """About `count` blocks, drawn by weight on a lattice, which balances each user's local states."""
        mass = self.dense_weights.sum(axis=1)
        k = np.arange(count)
        picks = np.searchsorted(mass.cumsum(), (k + (0.5 + k * _GOLDEN) % 1) / count * mass.sum())
        rows, repeats = np.unique(picks, return_counts=True)
        return States(self.blocks[rows], self.dense_weights[rows] * (repeats / count / mass[rows])[:, None])


class FactoredModel:
    """Get one from `factored_model`.

    - `rates` (U, local actions, local states): each user's rate.
    - `per_mw` (U, local actions): one over the power that the user draws.
    - `local` (U, actions): the local action of each user within each joint action.
    """

    def __init__(self, scenario: Scenario) -> None:
        without_queues(scenario, "Summing slot by slot")
        require_listable(scenario)
        self.scenario = scenario
        self.links = link_model(scenario)
        self.rates = self.links.rate_tables()
        self.width = self.rates.shape[2]
        self.per_mw = np.repeat(1 / self.links.consumed_mw, self.rates.shape[1] // scenario.power_levels, axis=1)
        self.local = self.links.local_actions()

    @cached_property
    def states(self) -> States:
        """All states, weighted by the discounted visits d(s) = (1−λ)·Σ_t λ^t·P(s_t = s)."""
        count = self.scenario.state_count
        blocks = np.arange(count // self.width)
        if self.scenario.initial_state is None:
            return States(blocks, np.full((1, self.width), 1 / count))
        return States(blocks, self._visits_from(self.scenario.initial_state).reshape(-1, self.width))

    def _visits_from(self, start: Sequence[int]) -> Floats:
        """d = (1−λ)·(I − λP)⁻¹·e_start, solved in the eigenbasis of the symmetric link matrices."""
        values, vectors = (part[self.links.link_kinds] for part in np.linalg.eigh(self.links.chains))
        discount = self.scenario.discount
        spectrum = reduce(np.kron, vectors[np.arange(len(vectors)), np.array(start)])
        spectrum *= (1 - discount) / (1 - discount * reduce(np.kron, values))
        visits = self._apply(vectors, self.scenario.link_states, spectrum)
        return np.maximum(visits, 0, out=visits)  # rounding leaves ±1e-17 in states out of reach

    def expected_next(self, values: Floats) -> Floats:
        """P·values, one link at a time."""
        return self._apply(self.links.chains[self.links.link_kinds], 1, values.copy())

    def _apply(self, matrices: Floats, reach: int, vector: Floats) -> Floats:
        """Multiply by the Kronecker product of `matrices`, using `vector` as working space."""
        spare, stride = np.empty_like(vector), len(vector)
        for matrix in matrices:
            stride //= len(matrix)
            kernels.along_link(matrix, reach, vector, spare, stride)
            vector, spare = spare, vector
        return vector

    def figures_at(self, states: Ints, actions: Ints) -> Floats:
        """The figures of pairs of flat states and joint actions, shape (pairs, 1 + U)."""
        states, actions = (np.require(each, np.int64, ["C", "W"]) for each in (states, actions))
        return kernels.figures_at(self.rates, self.per_mw, self.local, states, actions)

    def weighted_figures(self, states: States, positions: Ints, actions: Ints) -> Floats:
        """As `figures_at` for positions within `states`, times their weights."""
        row, column = np.divmod(positions, self.width)
        result = self.figures_at(states.blocks[row] * self.width + column, actions)
        result *= states.dense_weights[row, column][:, None]
        return result

    def totals(self, states: States, actions: Ints) -> Floats:
        """The figures of the policy that plays `actions`, one per position of `states`."""
        table = np.require(actions, np.int32, ["C", "W"]).reshape(-1, self.width)
        return kernels.totals(self.rates, self.per_mw, self.local, states.blocks, states.weights, table)

    @cached_property
    def local_visits(self) -> Floats:
        """The law of each user's local state under d, shape (U, local states)."""
        weights, width = self.states.weights, self.width
        if self.scenario.initial_state is None:
            return np.full((self.scenario.users, width), 1 / width)
        return np.array([weights.reshape(width**u, width, -1).sum(axis=(0, 2)) for u in range(len(self.rates))])

    @cached_property
    def constant_figures(self) -> Floats:
        """The figures of playing each joint action in every state, shape (actions, 1 + U)."""
        means = np.einsum("uas,us->ua", self.rates, self.local_visits)
        rates = np.take_along_axis(means, self.local, axis=1)
        return np.column_stack([(rates * np.take_along_axis(self.per_mw, self.local, axis=1)).sum(axis=0), rates.T])

    def batches(self, size: int) -> Iterator[tuple[Ints, Ints, Floats]]:
        """All states in order, about `size` at a time: (flat indices, observations, weights)."""
        scenario, rows = self.scenario, max(1, size // self.width)
        last = digits(np.arange(self.width), scenario.link_states, scenario.links_per_user)
        for start in range(0, len(self.states.blocks), rows):
            part = self.states[start : start + rows]
            bins = np.repeat(digits(part.blocks * self.width, scenario.link_states, scenario.links), self.width, 0)
            bins.reshape(-1, self.width, scenario.links)[..., -scenario.links_per_user :] = last
            yield start * self.width + np.arange(part.count), bins, part.dense_weights.ravel()


@lru_cache(maxsize=1)
def factored_model(scenario: Scenario) -> FactoredModel:
    """The factored model of a scenario. Raises `TooLargeError` if its states cannot be listed."""
    return FactoredModel(scenario)
