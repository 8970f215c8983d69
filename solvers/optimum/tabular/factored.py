"""The model in the factored form that the exact methods read.

User u's rate depends on its own links alone, and the joint transition matrix is a Kronecker
product of the links' matrices. So neither that matrix nor a states × actions table is ever built.
A user's *local state* is the bins of its own links, and its *local action* the levels of those who transmit on them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.arrays import Floats, Ints, digits
from massive_mimo_env.objectives import maximises_efficiency
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.simulation.model import link_model
from solvers.optimum.suitability import FULL_BUFFERS
from solvers.optimum.tabular import kernels
from solvers.policies.table_size import require_listable

_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class States:
    """Weighted states, in ascending blocks (see `kernels`). Positions count row by row."""

    blocks: Ints
    """The number of each block."""
    weights: Floats
    """Shape (blocks, local states), or a single row that serves every block."""

    @property
    def width(self) -> int:
        """The states in a block."""
        return self.weights.shape[1]

    @property
    def count(self) -> int:
        """The states in all blocks."""
        return len(self.blocks) * self.width

    @property
    def dense_weights(self) -> Floats:
        """`weights`, with a row for every block."""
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
    """The rate tables of a scenario. Get one from `factored_model`.

    Attributes:
        links: The `LinkModel`.
        rates: Shape (users, local actions, local states), in bit/s/Hz.
        width: The number of local states.
        objective_weights: Shape (users, local actions): what 1 bit/s/Hz adds to the objective.
        efficiency_weights: The same for the EE.
        savings: Shape (local actions,): see `Network.savings`.
        local_actions: Shape (users, joint actions): each user's local action within each joint action.
        action_powers_mw: Shape (joint actions,): the transmit power of all users together.
    """

    def __init__(self, scenario: Scenario) -> None:
        FULL_BUFFERS.require(Task(scenario), "The factored model")
        require_listable(scenario)
        self.scenario = scenario
        self.links = link_model(scenario)
        self.rates = self.links.rate_tables()
        self.width = self.rates.shape[2]
        actions_per_level = self.rates.shape[1] // scenario.power_levels
        self.objective_weights = np.repeat(self.links.weights, actions_per_level, axis=1)
        self.efficiency_weights = np.repeat(self.links.efficiency_weights, actions_per_level, axis=1)
        self.savings = np.repeat(self.links.savings, actions_per_level)
        self.local_actions = self.links.local_actions()
        self.action_powers_mw = self.links.action_powers_mw()

    @cached_property
    def peak_rates(self) -> Floats:
        """Shape (users, local actions): the highest rate in any local state."""
        return self.rates.max(axis=2)

    @cached_property
    def states(self) -> States:
        """All states, weighted by the discounted visits d(s) = (1−λ)·Σ_t λ^t·P(s_t = s)."""
        count = self.scenario.state_count
        blocks = np.arange(count // self.width)
        if self.scenario.initial_state is None:
            return States(blocks, np.full((1, self.width), 1 / count))
        return States(blocks, self._visits_from(self.scenario.initial_state).reshape(-1, self.width))

    def _visits_from(self, start: Sequence[int]) -> Floats:
        """D = (1−λ)·(I − λP)⁻¹·e_start, solved in the eigenbasis of the symmetric link matrices."""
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
        spare = np.empty_like(vector)
        stride = len(vector)
        for matrix in matrices:
            stride //= len(matrix)
            kernels.along_link(matrix, reach, vector, spare, stride)
            vector, spare = spare, vector
        return vector

    def metrics_at(self, states: Ints, actions: Ints) -> Metrics:
        """The metrics of each pair of a flat state and a joint action."""
        states = np.require(states, np.int64, ["C", "W"])
        actions = np.require(actions, np.int64, ["C", "W"])
        return self._metrics(
            lambda weights: kernels.metrics_at(self.rates, weights, self.local_actions, states, actions),
            self.action_powers_mw[actions],
        )

    def _metrics(
        self, weighted_rates: Callable[[Floats], tuple[Floats | float, Floats]], power_mw: Floats | float
    ) -> Metrics:
        """From a function that is given weights, and returns the weighted sum of the rates, and the rates."""
        objective, rates = weighted_rates(self.objective_weights)
        efficiency = objective if maximises_efficiency(self.scenario) else weighted_rates(self.efficiency_weights)[0]
        if price := self.links.objective.power_price:
            objective = objective - price * power_mw
        return Metrics.without_queues(objective, rates, efficiency, power_mw)

    def weighted_metrics(self, states: States, positions: Ints, actions: Ints) -> Metrics:
        """As `metrics_at` for positions within `states`, times their weights."""
        row, column = np.divmod(positions, self.width)
        metrics = self.metrics_at(states.blocks[row] * self.width + column, actions)
        weights = states.dense_weights[row, column]
        # In place, since there may be millions of rows.
        np.multiply(metrics.objective, weights, out=metrics.objective)
        if metrics.energy_efficiency is not metrics.objective:
            np.multiply(metrics.energy_efficiency, weights, out=metrics.energy_efficiency)
        np.multiply(metrics.power_mw, weights, out=metrics.power_mw)
        np.multiply(metrics.rates, weights[:, None], out=metrics.rates)
        return metrics

    def totals(self, states: States, actions: Ints) -> Metrics:
        """The metrics of the policy that takes `actions`, one per position of `states`."""
        table = np.require(actions, np.int32, ["C", "W"]).reshape(-1, self.width)
        return self._metrics(
            lambda weights: kernels.totals(
                self.rates, weights, self.local_actions, states.blocks, states.weights, table
            ),
            kernels.total_by_action(self.action_powers_mw, states.weights, table),
        )

    @cached_property
    def local_visits(self) -> Floats:
        """The distribution of each user's local state under d, shape (U, local states)."""
        weights = self.states.weights
        width = self.width
        if self.scenario.initial_state is None:
            return np.full((self.scenario.users, width), 1 / width)
        return np.array([weights.reshape(width**u, width, -1).sum(axis=(0, 2)) for u in range(len(self.rates))])

    @cached_property
    def constant_metrics(self) -> Metrics:
        """A row of metrics for each joint action, when it is taken in every state."""
        mean_rates = np.einsum("uas,us->ua", self.rates, self.local_visits)
        rates = np.take_along_axis(mean_rates, self.local_actions, axis=1)
        return self._metrics(
            lambda weights: ((rates * np.take_along_axis(weights, self.local_actions, axis=1)).sum(axis=0), rates.T),
            self.action_powers_mw,
        )

    def batches(self, size: int) -> Iterator[tuple[Ints, Ints, Floats]]:
        """All states in order, about `size` at a time: (flat indices, observations, weights)."""
        scenario = self.scenario
        rows = max(1, size // self.width)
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
