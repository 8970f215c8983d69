"""Each user's queue as a Markov chain of its own.

Whatever the others do, arrivals are independent of a user's backlog. So if one knows how often each of its queue
lengths leads to each backlog, the exact arrival probabilities give the queue's stationary distribution. An estimate of
that kind has none of the arrivals' noise, which dominates a plain average.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from massive_mimo_env import Scenario
from massive_mimo_env.compiling import compiled
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.simulation.network import network_of
from solvers.optimum.large_queues.values import add_service, efficiency_per_packet, objective_per_packet, packet_prices
from solvers.optimum.queues.model import arrival_matrices
from solvers.optimum.sampling import Sampled

_LEAK = 1e-10  # the probability of a jump to an empty queue, which keeps every linear system regular


def backlog_values(scenario: Scenario, queue_values: Floats) -> Floats:
    """The value h of each backlog, from the value W of each next queue length. Both have the shape (users, B + 1)."""
    return np.einsum("ubq,uq->ub", arrival_matrices(scenario), queue_values)


def stationary_distributions(transitions: Floats) -> Floats:
    """Shape (users, states), for transition matrices of shape (users, states, states)."""
    first_state = np.zeros((*transitions.shape[:2], 1))
    first_state[:, 0] = 1.0
    visits = np.linalg.solve(_resolvent_matrix(transitions).swapaxes(1, 2), first_state)[..., 0].clip(0)
    return visits / visits.sum(axis=1, keepdims=True)


def relative_values(transitions: Floats, rewards: Floats) -> Floats:
    """The solution of value + gain = reward + transitions·value for each user, with a value of 0 in state 0."""
    matrix = _resolvent_matrix(transitions)
    matrix[:, :, 0] = 1.0  # the gain takes the place of the first value
    values = np.asarray(np.linalg.solve(matrix, rewards[..., None])[..., 0], dtype=float)
    values[:, 0] = 0.0
    return values


def _resolvent_matrix(transitions: Floats) -> Floats:
    return np.eye(transitions.shape[1]) - (1 - _LEAK) * transitions


@dataclass(frozen=True, eq=False)
class QueueCounts:
    """What became of each user's queue in some slots."""

    service: Floats
    """Shape (users, queues, backlogs): how often each queue length was served down to each backlog."""
    objective: Floats
    """Shape (users, queues): the sum of the user's terms of the objective in those slots."""
    efficiency: Floats
    """Shape (users, queues): the sum of the user's terms of the EE."""
    power_mw: Floats
    """Shape (users, queues): the sum of the user's transmit powers."""

    @classmethod
    def empty(cls, scenario: Scenario) -> "QueueCounts":
        """The counts of no slots."""
        width = scenario.buffer_packets + 1
        shape = (scenario.users, width)
        return cls(np.zeros((*shape, width)), np.zeros(shape), np.zeros(shape), np.zeros(shape))

    @classmethod
    def total(cls, many: Sequence["QueueCounts"]) -> "QueueCounts":
        """The counts of several samples together."""
        return cls(
            service=np.sum([each.service for each in many], axis=0),
            objective=np.sum([each.objective for each in many], axis=0),
            efficiency=np.sum([each.efficiency for each in many], axis=0),
            power_mw=np.sum([each.power_mw for each in many], axis=0),
        )

    def blended(self, newer: "QueueCounts", share: float) -> "QueueCounts":
        """A moving average, in which `newer` has this share."""
        return QueueCounts(
            service=self.service + share * (newer.service - self.service),
            objective=self.objective + share * (newer.objective - self.objective),
            efficiency=self.efficiency + share * (newer.efficiency - self.efficiency),
            power_mw=self.power_mw + share * (newer.power_mw - self.power_mw),
        )

    def add(self, scenario: Scenario, queues: Ints, levels: Ints, capacities: Floats) -> None:
        """Count slots, given as arrays of shape (slots, users)."""
        _count(
            queues,
            levels,
            capacities,
            objective_per_packet(scenario),
            efficiency_per_packet(scenario),
            network_of(scenario).powers_mw,
            self.service,
            self.objective,
            self.efficiency,
            self.power_mw,
        )

    def _per_visit(self) -> "QueueCounts":
        """These counts as probabilities and means, given each length. An unvisited length sends the usual amount."""
        visits = self.service.sum(axis=2)
        lengths = np.arange(visits.shape[1])
        packets = (visits * lengths).sum(axis=1) - (self.service @ lengths).sum(axis=1)
        usual_sent = np.minimum(lengths, np.ceil(packets / visits.sum(axis=1)).astype(int)[:, None])
        usual_power_mw = self.power_mw.sum(axis=1) / visits.sum(axis=1)
        visited = visits > 0
        visits = np.where(visited, visits, 1.0)
        service = np.where(
            visited[..., None], self.service / visits[..., None], np.eye(len(lengths))[lengths - usual_sent]
        )

        def means(sums: Floats) -> Floats:
            per_packet = sums.sum(axis=1) / np.maximum(packets, 1e-300)
            return np.where(visited, sums / visits, usual_sent * per_packet[:, None])

        power_mw = np.where(visited, self.power_mw / visits, usual_power_mw[:, None])
        return QueueCounts(service, means(self.objective), means(self.efficiency), power_mw)

    def metrics(self, scenario: Scenario) -> Metrics:
        """The long-run metrics of queues that are served like this."""
        per_visit = self._per_visit()
        service = per_visit.service
        lengths = np.arange(scenario.buffer_packets + 1)
        distribution = stationary_distributions(service @ arrival_matrices(scenario))
        sent = (distribution * (lengths - service @ lengths)).sum(axis=1)
        return Metrics(
            objective=(distribution * per_visit.objective).sum(),
            energy_efficiency=(distribution * per_visit.efficiency).sum(),
            power_mw=(distribution * per_visit.power_mw).sum(),
            rates=sent * scenario.packet_sizes,
            queues=distribution @ lengths,
            dropped=np.maximum(scenario.arrival_rates - sent, 0),
        )

    def lagrangian(self, scenario: Scenario, multipliers: Floats, queue_values: Floats) -> float:
        """V, as the mean of Σ_u [F_u − W_u(q_u)]. With the policy's own W, it has less noise than `metrics` gives."""
        lengths = np.arange(scenario.buffer_packets + 1)
        prices = packet_prices(scenario, multipliers)
        by_queue = (prices.sent - prices.waiting)[:, None] * lengths - queue_values
        by_backlog = backlog_values(scenario, queue_values) - prices.sent[:, None] * lengths
        total = self.objective.sum() + (self.service * (by_queue[:, :, None] + by_backlog[:, None, :])).sum()
        return float(total / self.service[0].sum() - multipliers @ scenario.cost_offsets)

    def backlog_distributions(self, scenario: Scenario) -> Floats:
        """Shape (users, B + 1): the stationary distribution of each backlog."""
        service = self._per_visit().service
        return stationary_distributions(arrival_matrices(scenario) @ service)

    def queue_values(self, scenario: Scenario, multipliers: Floats) -> Floats:
        """W of queues that are served like this, for the reward at these multipliers."""
        per_visit = self._per_visit()
        service = per_visit.service
        lengths = np.arange(scenario.buffer_packets + 1)
        prices = packet_prices(scenario, multipliers)
        sent = lengths - service @ lengths
        rewards = per_visit.objective + prices.sent[:, None] * sent - prices.waiting[:, None] * lengths
        return relative_values(service @ arrival_matrices(scenario), rewards)


@compiled
def _count(
    queues: Ints,
    levels: Ints,
    capacities: Floats,
    packet_values: Floats,
    packet_efficiencies: Floats,
    level_powers_mw: Floats,
    service: Floats,
    objective: Floats,
    efficiency: Floats,
    power_mw: Floats,
) -> None:
    for slot in range(len(queues)):
        for user in range(queues.shape[1]):
            queue = queues[slot, user]
            sent = add_service(service[user, queue], queue, capacities[slot, user])
            level = levels[slot, user]
            objective[user, queue] += sent * packet_values[user, level]
            efficiency[user, queue] += sent * packet_efficiencies[user, level]
            power_mw[user, queue] += level_powers_mw[level]


def jackknife(statistic: Callable[[QueueCounts], ArrayLike], groups: Sequence[QueueCounts]) -> Sampled[Any]:
    """A statistic of the counts of independent groups of slots. Its error comes from leaving out one at a time."""
    count = len(groups)
    values = np.array([statistic(QueueCounts.total([*groups[:left], *groups[left + 1 :]])) for left in range(count)])
    finite = np.where(np.isfinite(values).all(axis=0), values, 0.0)  # an endless delay has no spread
    half_width = stdtrit(count - 1, 0.975) * np.sqrt((count - 1) * np.var(finite, axis=0))
    value = np.asarray(statistic(QueueCounts.total(groups)))
    return Sampled(value, half_width) if value.ndim else Sampled(float(value), float(half_width))
