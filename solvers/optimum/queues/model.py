"""The model with queues, in the factored form that the solver reads. Its metrics are long-run means."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from massive_mimo_env import Scenario
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints, digits
from massive_mimo_env.objectives import maximises_efficiency
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.simulation.model import link_model
from massive_mimo_env.traffic.base import ArrivalDistribution
from massive_mimo_env.traffic.models import traffic_of
from solvers.optimum.queues import kernels
from solvers.optimum.queues.chain import Chain, Motion
from solvers.optimum.threads import kernel_threads
from solvers.policies.table_size import require_listable

_THREADED_PAIRS = 2**20
_POWER_SHIFT = 0.01  # of the highest power
_CONSTANTS_AT_ONCE = 2**16  # states


class PolicyRows(NamedTuple):
    """A policy in some consecutive states."""

    actions: Ints
    """Shape (states, options), or a single row for all states: joint actions."""
    probabilities: Floats
    """Shape (states, options): that of each."""

    @classmethod
    def deterministic(cls, actions: Ints) -> "PolicyRows":
        """The rows of a policy that takes one action in each state."""
        return cls(actions.reshape(-1, 1), np.ones((actions.size, 1)))


@dataclass(frozen=True, eq=False)
class PolicyChain:
    """The Markov chain of a policy, and what it earns in each flat state."""

    chain: Chain
    objective: Floats
    """Shape (states,): its mean."""
    earned: Floats
    """The same, before any price of the power is taken off."""
    efficiency: Floats
    """As `objective`, for the EE."""
    power_mw: Floats
    """As `objective`, for the transmit power of all users together."""
    sent: Floats
    """Shape (users, states): the mean number of packets sent."""


class QueueModel:
    """The tables of a scenario with queues. Get one from `queue_model`.

    Attributes:
        shape: The shape of a vector over states: (link states, queue states).
        network: The scenario's constants.
        tables: What the kernels read.
        motion: The part of a step that no action changes.
    """

    def __init__(self, scenario: Scenario) -> None:
        require_listable(scenario)
        self.scenario = scenario
        self.network = links = link_model(scenario)
        self._power_price = links.objective.power_price
        users = scenario.users
        width = scenario.buffer_packets + 1
        self.shape = (scenario.link_states**scenario.links, width**users)
        capacities = links.rate_tables() / scenario.packet_sizes[:, None, None]
        levels = digits(np.arange(scenario.action_count), scenario.power_levels, users).T

        def per_packet(weights: Floats) -> Floats:
            return np.ascontiguousarray(scenario.packet_sizes[:, None] * np.take_along_axis(weights, levels, axis=1))

        self.tables = kernels.QueueTables(
            capacities=capacities,
            local_states=np.ascontiguousarray(digits(np.arange(self.shape[0]), capacities.shape[2], users).T),
            local_actions=links.local_actions(),
            packet_values=per_packet(links.weights),
            lengths=np.ascontiguousarray(digits(np.arange(self.shape[1]), width, users).T, dtype=float),
            powers_mw=links.action_powers_mw(),
        )
        self._efficiency_tables = self.tables
        if not maximises_efficiency(scenario):
            self._efficiency_tables = self.tables._replace(packet_values=per_packet(links.efficiency_weights))
        self._links = list(links.chains[links.link_kinds])
        self._arrivals = list(arrival_matrices(scenario))
        self.motion = Motion(self._links, self._arrivals)

    def improve(
        self,
        drained_values: Floats,
        objective_price: float = 1.0,
        pressure: Floats | None = None,
        allowed: Bools | None = None,
    ) -> tuple[Floats, Ints]:
        """The best value and the best action in each state, as in `kernels.improve`, with the objective scaled."""
        values = np.empty(self.shape)
        actions = np.empty(self.shape, dtype=np.int32)
        tables = self.tables._replace(packet_values=objective_price * self.tables.packet_values)
        if pressure is None:
            pressure = np.zeros(self.scenario.users)
        if allowed is None:
            allowed = np.ones((self.shape[0], self.scenario.action_count), dtype=bool)
        power_price = objective_price * self._power_price
        improve = partial(
            kernels.improve, tables, drained_values, power_price, pressure, allowed, values=values, actions=actions
        )
        threads = kernel_threads() if allowed.sum() * self.shape[1] > _THREADED_PAIRS else 1
        first_part, *other_parts = np.array_split(np.arange(self.shape[0]), min(threads, self.shape[0]))
        with ThreadPoolExecutor(threads) as pool:
            others = pool.map(improve, other_parts)
            improve(first_part)
            list(others)
        return values, actions

    def service(self, states: Ints, rows: PolicyRows, tables: kernels.QueueTables | None = None) -> kernels.Service:
        """What one slot does in some flat states. Other `tables` may give it another objective."""
        ways_per_user = np.minimum(self.tables.capacities.max(axis=(1, 2)) + 2, self.scenario.buffer_packets + 1)
        options = rows.probabilities.shape[1]
        most_successors = min(int(ways_per_user.astype(int).prod()), options * 2**self.scenario.users)
        actions = np.require(rows.actions, np.int32, ["C", "W"])
        probabilities = np.require(rows.probabilities, float, ["C", "W"])
        return kernels.service(tables or self.tables, states, actions, probabilities, most_successors)

    def objective_of(self, service: kernels.Service) -> Floats:
        """The mean objective in each state served."""
        return service.earned - self._power_price * service.power_mw

    def policy_chain(self, batches: Iterable[PolicyRows]) -> PolicyChain:
        """The chain of a policy whose rows cover all states, in order."""
        services = []
        efficiencies = []
        first = 0
        for actions, probabilities in batches:
            # A network's probabilities are rounded to 32 bits.
            probabilities = probabilities / probabilities.sum(axis=1, keepdims=True, dtype=float)
            states = np.arange(first, first + len(probabilities))
            rows = PolicyRows(actions, probabilities)
            service = self.service(states, rows)
            services.append(service)
            if maximises_efficiency(self.scenario):
                efficiencies.append(service.earned)
            else:
                efficiencies.append(self.service(states, rows, self._efficiency_tables).earned)
            first += len(states)
        blocks = [drain_matrix(service, self.scenario.state_count) for service in services]
        drain = blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")
        return PolicyChain(
            chain=Chain(drain, self.motion, self.shape),
            objective=np.concatenate([self.objective_of(service) for service in services]),
            earned=np.concatenate([service.earned for service in services]),
            power_mw=np.concatenate([service.power_mw for service in services]),
            efficiency=np.concatenate(efficiencies),
            sent=np.hstack([service.sent for service in services]),
        )

    def chain_of_actions(self, actions: Ints) -> PolicyChain:
        """The chain of the policy with one action in each state."""
        return self.policy_chain([PolicyRows.deterministic(actions)])

    def metrics(self, policy: PolicyChain, eliminate: bool = False) -> Metrics:
        """A policy's long-run metrics, with the error bound of `Chain.long_run_means`.

        A power that is nearly always the lowest is hard to bound relative to itself. So unless it has a price, its
        bound is relative to the power plus `_POWER_SHIFT`.
        """
        shift_mw = 0.0 if self._power_price else _POWER_SHIFT * self.tables.powers_mw[-1]
        totals = [policy.power_mw + shift_mw, policy.earned]
        if not maximises_efficiency(self.scenario):
            totals.append(policy.efficiency)
        quantities = np.vstack([*totals, policy.sent, np.tile(self.tables.lengths, self.shape[0])])
        means = policy.chain.long_run_means(quantities, eliminate)
        mean_totals, sent, queues = np.split(means, [len(totals), len(totals) + self.scenario.users])
        return self._metrics(mean_totals[1], mean_totals[-1], np.maximum(mean_totals[0] - shift_mw, 0), sent, queues)

    def metrics_under(self, policy: PolicyChain, distribution: Floats) -> Metrics:
        """The mean metrics of one slot whose state has this distribution."""
        flat = distribution.ravel()
        queues = self.tables.lengths @ distribution.reshape(self.shape).sum(axis=0)
        power_mw = policy.power_mw @ flat
        return self._metrics(policy.earned @ flat, policy.efficiency @ flat, power_mw, policy.sent @ flat, queues)

    def _metrics(self, earned: Floats, efficiency: Floats, power_mw: Floats, sent: Floats, queues: Floats) -> Metrics:
        size = self.scenario.packet_sizes
        dropped = np.maximum(self.scenario.loads / size - sent, 0)  # in the long run, all that is not sent
        objective = np.asarray(earned - self._power_price * power_mw)
        return Metrics(objective, np.asarray(efficiency), size * sent, queues, dropped, np.asarray(power_mw))

    @cached_property
    def constant_metrics(self) -> Metrics:
        """A row of metrics for each constant action. Each user's queue then depends on its own links alone."""
        sent = np.empty((self.scenario.action_count, self.scenario.users))
        queues = np.empty_like(sent)
        for user, local_actions in enumerate(self.tables.local_actions):
            own_sent, own_queue = np.hstack(list(self._alone(user)))
            sent[:, user] = own_sent[local_actions]
            queues[:, user] = own_queue[local_actions]
        earned = (sent * self.tables.packet_values.T).sum(axis=1)
        efficiency = (sent * self._efficiency_tables.packet_values.T).sum(axis=1)
        return self._metrics(earned, efficiency, self.tables.powers_mw, sent, queues)

    def _alone(self, user: int) -> Iterator[Floats]:
        """One user's mean packets sent and mean queue length, as two rows, for a batch of local actions at a time."""
        width = self.scenario.buffer_packets + 1
        _, local_actions, local_states = self.tables.capacities.shape
        size = max(1, _CONSTANTS_AT_ONCE // (local_states * width)) if width <= 32 else 1
        for start in range(0, local_actions, size):
            capacities = self.tables.capacities[user, start : start + size]
            means = np.empty((2, len(capacities)))
            unbounded = np.ones(len(capacities), dtype=bool)
            if len(capacities) > 1:
                chain, quantities = self._lone_queues(user, capacities)
                sent, queue = (chain.bracket(quantity, copies=len(capacities)) for quantity in quantities)
                means[:] = sent.mean, queue.mean
                unbounded = ~(sent.narrow & queue.narrow)
            for index in np.flatnonzero(unbounded):
                chain, quantities = self._lone_queues(user, capacities[index : index + 1])
                means[:, index] = chain.long_run_means(quantities)
            yield means

    def _lone_queues(self, user: int, capacities: Floats) -> tuple[Chain, Floats]:
        """A copy of one user's chain for each row of capacities, and in each state the packets sent and waiting."""
        per_user = self.scenario.links_per_user
        width = self.scenario.buffer_packets + 1
        motion = Motion(self._links[user * per_user : (user + 1) * per_user], [self._arrivals[user]], len(capacities))
        lengths = np.arange(width, dtype=float)
        # The copies pass for one user with one action, whose link states are those of each copy in turn.
        only_action = np.zeros((1, 1), dtype=np.int32)
        tables = kernels.QueueTables(
            capacities=capacities.reshape(1, 1, -1),
            local_states=np.arange(capacities.size)[None],
            local_actions=only_action,
            packet_values=np.zeros((1, 1)),
            lengths=lengths[None],
            powers_mw=np.zeros(1),
        )
        count = capacities.size * width
        service = kernels.service(tables, np.arange(count), only_action, np.ones((count, 1)), 2)
        chain = Chain(drain_matrix(service, count), motion, (capacities.size, width))
        return chain, np.vstack([service.sent, np.tile(lengths, capacities.size)])


def drain_matrix(service: kernels.Service, state_count: int) -> sparse.csr_array:
    """The distribution of the drained state, with a row for each state served."""
    parts = (service.probabilities, service.targets, service.row_starts)
    return sparse.csr_array(parts, shape=(len(service.earned), state_count))


def arrivals_of(scenario: Scenario) -> ArrivalDistribution:
    """The distribution that a scenario's traffic promises. It raises `ValueError` if there is no such promise."""
    distribution = traffic_of(scenario).distribution()
    if distribution is None:
        raise ValueError(f"This needs independent arrivals, which arrivals={scenario.arrivals!r} does not promise.")
    return distribution


@lru_cache(maxsize=4)
def arrival_matrices(scenario: Scenario) -> Floats:
    """Shape (users, backlogs, queues): from each length after sending, the probability of each next length."""
    distribution = arrivals_of(scenario)
    counts = np.arange(scenario.buffer_packets + 1)
    at_least = np.pad(distribution.above(counts), [(0, 0), (1, 0)], constant_values=1.0)
    arrived = counts - counts[:, None]
    matrices = np.triu(distribution.exactly(counts)[:, arrived.clip(0)])
    matrices[..., -1] = at_least[:, arrived[:, -1]]
    return np.ascontiguousarray(matrices)


@lru_cache(maxsize=2)
def queue_model(scenario: Scenario) -> QueueModel:
    """The `QueueModel` of a scenario."""
    return QueueModel(scenario)
