"""The model with queues, in the factored form that the solver reads.

Its *figures* are the long-run means (EE, U rates, U queue lengths, U packets dropped).
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numba
import numpy as np
from scipy import sparse
from scipy.special import gammaln, pdtrc, xlogy

from massive_mimo_env import Scenario
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints, digits
from massive_mimo_env.simulation.model import link_model
from solvers.basics.size import require_listable
from solvers.queues import kernels
from solvers.queues.chain import Chain, Motion

Rows = tuple[Ints, Floats]
"""For some consecutive states: joint actions, a row each or one for all, and their probabilities."""

_THREADED_PAIRS = 2**20
_CONSTANTS_AT_ONCE = 2**16  # states


@dataclass(frozen=True, eq=False)
class Plan:
    """A policy's chain, and in each state its mean EE and packets sent, shape (1 + U, states)."""

    chain: Chain
    means: Floats


class QueueModel:
    """Get one from `queue_model`. `kernels` explains its tables. Vectors over states have `shape`."""

    def __init__(self, scenario: Scenario) -> None:
        require_listable(scenario)
        self.scenario, links = scenario, link_model(scenario)
        users, width = scenario.users, scenario.buffer_packets + 1
        self.shape = scenario.link_states**scenario.links, width**users
        self.packets = links.rate_tables() / scenario.packet_size
        self.own = np.ascontiguousarray(digits(np.arange(self.shape[0]), self.packets.shape[2], users).T)
        self.local = links.local_actions()
        levels = digits(np.arange(scenario.action_count), scenario.power_levels, users).T
        self.gains = np.ascontiguousarray(scenario.packet_size / np.take_along_axis(links.consumed_mw, levels, axis=1))
        self.lengths = np.ascontiguousarray(digits(np.arange(self.shape[1]), width, users).T, dtype=float)
        self._links = list(links.chains[links.link_kinds])
        self._arrivals = [_arrival_matrix(mean, width) for mean in scenario.loads / scenario.packet_size]
        self.factors = [*self._links, *self._arrivals]
        self.motion = Motion(self._links, self._arrivals)

    def improve(
        self, worth: Floats, efficiency: float = 1.0, pressure: Floats | None = None, allowed: Bools | None = None
    ) -> tuple[Floats, Ints]:
        """In each state, the most of `efficiency`·EE + the mean `worth` of the drained state, and its action."""
        values, actions = np.empty(self.shape), np.empty(self.shape, dtype=np.int32)
        pushes = np.zeros(self.scenario.users) if pressure is None else pressure
        allowed = np.ones((self.shape[0], self.local.shape[1]), dtype=bool) if allowed is None else allowed
        tables = self.packets, self.own, self.local, efficiency * self.gains, self.lengths, worth, pushes, allowed
        threads = numba.config.NUMBA_NUM_THREADS if allowed.sum() * self.shape[1] > _THREADED_PAIRS else 1
        parts = np.array_split(np.arange(self.shape[0]), min(threads, self.shape[0]))
        with ThreadPoolExecutor(threads) as pool:
            others = pool.map(lambda part: kernels.improve(*tables, part, values, actions), parts[1:])
            kernels.improve(*tables, parts[0], values, actions)
            list(others)
        return values, actions

    def service(self, states: Ints, actions: Ints, chances: Floats) -> tuple[Floats, Any]:
        """For `Rows` of flat states: the mean EE and packets sent, and the sparse law of the drained state."""
        most = np.minimum(self.packets.max(axis=(1, 2)) + 2, self.scenario.buffer_packets + 1).astype(int).prod()
        room = min(int(most), chances.shape[1] * 2**self.scenario.users)
        rows = np.require(actions, np.int32, ["C", "W"]), np.require(chances, float, ["C", "W"])
        means, *law = kernels.service(self.packets, self.own, self.local, self.gains, self.lengths, states, *rows, room)
        return means, sparse.csr_array(tuple(law), shape=(len(states), self.scenario.state_count))

    def plan(self, batches: Iterable[Rows]) -> Plan:
        """Of a policy whose rows cover all states, in order."""
        parts, first = [], 0
        for actions, chances in batches:
            chances = chances / chances.sum(axis=1, keepdims=True, dtype=float)  # a network's are rounded to 32 bits
            parts.append(self.service(np.arange(first, first + len(chances)), actions, chances))
            first += len(chances)
        means, blocks = zip(*parts, strict=True)
        drain = blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")
        return Plan(Chain(drain, self.motion, self.shape), np.hstack(means))

    def plan_of(self, actions: Ints) -> Plan:
        """Of the policy with one action in each state."""
        return self.plan([(actions.reshape(-1, 1), np.ones((actions.size, 1)))])

    def figures(self, plan: Plan, eliminate: bool = False) -> Floats:
        """Those of a policy, with the error bound of `Chain.long_run_means`."""
        users = self.scenario.users
        means = plan.chain.long_run_means(np.vstack([plan.means, np.tile(self.lengths, self.shape[0])]), eliminate)
        return self._figures(means[:1], means[1 : 1 + users], means[1 + users :])

    def figures_under(self, plan: Plan, distribution: Floats) -> Floats:
        """Those of one slot whose state has this distribution."""
        means = plan.means @ distribution.ravel()
        return self._figures(means[:1], means[1:], self.lengths @ distribution.reshape(self.shape).sum(axis=0))

    def _figures(self, efficiency: Floats, sent: Floats, queues: Floats) -> Floats:
        size = self.scenario.packet_size
        dropped = np.maximum(self.scenario.loads / size - sent, 0)
        return np.concatenate([efficiency, size * sent, queues, dropped], axis=-1)

    @cached_property
    def constant_figures(self) -> Floats:
        """Those of each constant action. Each user's queue then depends on its own links alone."""
        each = [np.hstack(list(self._alone(user)))[:, rows] for user, rows in enumerate(self.local)]
        sent, queues = np.transpose(each, (1, 2, 0))
        return self._figures((sent * self.gains.T).sum(axis=1, keepdims=True), sent, queues)

    def _alone(self, user: int) -> Iterator[Floats]:
        """One user's mean packets sent and queue length, for a batch of its local actions at a time."""
        width = self.scenario.buffer_packets + 1
        size = max(1, _CONSTANTS_AT_ONCE // (self.packets.shape[2] * width)) if width <= 32 else 1
        for start in range(0, self.packets.shape[1], size):
            packets = self.packets[user, start : start + size]
            means = np.empty((2, len(packets)))
            unbounded = np.ones(len(packets), dtype=bool)
            if len(packets) > 1:
                chain, quantities = self._lone_queues(user, packets)
                sent, queue = (chain.bracket(quantity, copies=len(packets)) for quantity in quantities)
                means[:] = sent.mean, queue.mean
                unbounded = ~(sent.narrow & queue.narrow)
            for index in np.flatnonzero(unbounded):
                chain, quantities = self._lone_queues(user, packets[index : index + 1])
                means[:, index] = chain.long_run_means(quantities)
            yield means

    def _lone_queues(self, user: int, packets: Floats) -> tuple[Chain, Floats]:
        """A copy of one user's chain for each row of capacities, and in each state the packets sent and waiting."""
        per_user, width = self.scenario.links_per_user, self.scenario.buffer_packets + 1
        motion = Motion(self._links[user * per_user : (user + 1) * per_user], [self._arrivals[user]], len(packets))
        lengths = np.arange(width, dtype=float)[None]
        # The copies pass for one user with one action, whose link states are those of each in turn.
        count, zero = packets.size * width, np.zeros((1, 1), dtype=np.int32)
        tables = packets.reshape(1, 1, -1), np.arange(packets.size)[None], zero, np.zeros((1, 1)), lengths
        means, *block = kernels.service(*tables, np.arange(count), zero, np.ones((count, 1)), 2)
        drain = sparse.csr_array(tuple(block), shape=(count, count))
        return Chain(drain, motion, (packets.size, width)), np.array([means[1], np.tile(lengths[0], packets.size)])


def _arrival_matrix(mean_packets: float, width: int) -> Floats:
    """From each drained length to the next. No entry is a difference, so the smallest are accurate too."""
    counts = np.arange(width)
    exactly = np.exp(xlogy(counts, mean_packets) - mean_packets - gammaln(counts + 1))
    at_least = np.append(1.0, pdtrc(counts, mean_packets))
    arrived = counts - counts[:, None]
    matrix = np.triu(exactly[arrived.clip(0)])
    matrix[:, -1] = at_least[arrived[:, -1]]
    return matrix


@lru_cache(maxsize=2)
def queue_model(scenario: Scenario) -> QueueModel:
    return QueueModel(scenario)
