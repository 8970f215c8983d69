"""Queues: packets arrive, wait, and are sent at the rate C that the channel gives. Importing this loads Numba.

n    = floor(C / packet_size), plus 1 with the probability of the remainder
sent = min(q, n)
q'   = min(B, q − sent + A),     for A packets that arrive
"""

import math
from collections.abc import Callable

import numpy as np
from typing_extensions import override

from massive_mimo_env.compiling import compiled
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints, Observations
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.gain_kernel import compiled_column_starts
from massive_mimo_env.simulation.network import network_of
from massive_mimo_env.simulation.outcomes import OutcomeColumns
from massive_mimo_env.state import joined
from massive_mimo_env.traffic.base import ArrivalDistribution, Buffers

_DRAWS_AHEAD = 2**14
_SLOTS_AHEAD = 250
_GUIDE_BITS = 10
_LONGEST_START = 1000  # packets; a buffer beyond this stands for an endless one
# A record array has named fields like a `NamedTuple` of arrays, and is faster to pass to a kernel in each step.
_PARAMETERS = np.dtype(
    [(name, float) for name in ("packet_size", "packets_per_rate", "min_rate", "max_delay_slots")]
    + [("buffer_packets", int)]
)


class Queues(Buffers):
    """Buffers in which packets wait.

    Each queue gets a 64-bit word in each slot. Its low half is random, and rounds the service. Its high half is the
    number of packets that arrive.

    Args:
        scenario: One with a load.
        batch: The shape of the batch.
        arrivals: The distribution of the arrivals, or else a `QueuedTraffic.next_arrivals`.
    """

    def __init__(
        self,
        scenario: Scenario,
        batch: tuple[int, ...],
        arrivals: ArrivalDistribution | Callable[[np.random.Generator, Ints], tuple[Ints, Ints]],
    ) -> None:
        self._shape = (*batch, scenario.users)
        self._outcome_shape = (*batch, OutcomeColumns(scenario).width)
        self._network = network_of(scenario)
        self._weights = np.stack([self._network.levels[name] for name in ("weight", "efficiency_weight")], axis=-1)
        self._parameters = np.zeros(scenario.users, _PARAMETERS)
        self._parameters["packet_size"] = scenario.packet_sizes
        self._parameters["packets_per_rate"] = 1 / self._parameters["packet_size"]
        self._parameters["min_rate"] = scenario.min_rates
        self._parameters["max_delay_slots"][: len(scenario.max_delays)] = scenario.max_delays
        self._parameters["buffer_packets"] = scenario.buffer_packets
        self._full = min(scenario.buffer_packets, _LONGEST_START)
        self._ahead: list[Ints] = []
        self._arrivals = arrivals
        self._memory = np.full(self._shape, -1)
        if isinstance(arrivals, ArrivalDistribution):
            self._thresholds = arrivals.thresholds()
            means = (1 - self._thresholds / 2**32).sum(axis=1)
            if not np.allclose(means, scenario.arrival_rates, rtol=1e-5, atol=1e-8):
                raise ValueError(f"{type(arrivals).__name__} must add up to 1, and have the means load / packet_size.")
            guide_starts = np.arange(2**_GUIDE_BITS) << (32 - _GUIDE_BITS)
            self._guide = np.array([row.searchsorted(guide_starts, side="right") for row in self._thresholds])

    @override
    def start(self, state: Observations, links: Observations, mask: Bools | None, full: Bools | None) -> Observations:
        self._ahead = []  # they may come from a generator that has just been replaced
        self._memory = np.where(True if mask is None else mask[:, None], -1, self._memory)
        queues = np.zeros(self._shape, dtype=links.dtype)
        if full is not None:
            queues[full] = self._full
        fresh = joined(links, queues)
        return fresh if mask is None else np.where(mask[:, None], fresh, state)

    def _draw_words(self, rng: np.random.Generator) -> Ints:
        """A row for each of some slots to come. Arrivals with a memory are drawn one slot at a time."""
        queues = math.prod(self._shape)
        if not isinstance(self._arrivals, ArrivalDistribution):
            arrived, self._memory = self._arrivals(rng, self._memory)
            return np.reshape(arrived, (1, queues)).astype(np.int64) << 32 | rng.integers(2**32, size=queues)
        slots = min(_SLOTS_AHEAD, max(1, _DRAWS_AHEAD // queues))
        words = rng.bit_generator.random_raw((slots, queues)).view(np.int64)
        _count_arrivals(words.reshape(-1, self._shape[-1]), self._guide, self._thresholds)
        return words

    @override
    def serve(
        self, capacity: Floats, levels: Ints, state: Observations, next_links: Observations, rng: np.random.Generator
    ) -> tuple[Floats, Observations]:
        if not self._ahead:
            self._ahead = list(self._draw_words(rng))
        outcomes = np.empty(self._outcome_shape)
        next_state = np.empty(state.shape, state.dtype)
        words = self._ahead.pop()
        _serve(capacity, levels, state, next_links, words, self._parameters, self._weights, outcomes, next_state)
        if not self._network.is_rate_sum:
            self._network.complete_objective(outcomes, levels)
        return outcomes, next_state


@compiled
def _count_arrivals(words: Ints, guide: Ints, thresholds: Ints) -> None:
    """Replace the high half of each random word, shape (n, users), by the number of `thresholds` that it reaches.

    The `guide` says from the word's first bits where to start counting.
    """
    for row in range(len(words)):
        for user in range(words.shape[1]):
            draw = (words[row, user] >> 32) & 0xFFFFFFFF
            arrived = guide[user, np.uint64(draw >> (32 - _GUIDE_BITS))]
            while draw >= thresholds[user, np.uint64(arrived)]:
                arrived += 1
            words[row, user] = arrived << 32 | words[row, user] & 0xFFFFFFFF


@compiled
def _serve(
    capacity: Floats,
    levels: Ints,
    state: Observations,
    next_links: Observations,
    words: Ints,
    parameters: np.ndarray,
    weights: Floats,
    outcomes: Floats,
    next_state: Observations,
) -> None:
    """Fill `outcomes` and `next_state`. The last axis of `weights` has the objective's, and then the EE's.

    The arrays are flattened, so that one loop serves a single env and a batch. Unsigned indices need no checks.
    """
    index = np.uint64
    users = len(parameters)
    links = next_links.shape[-1]
    delay_limits = users if parameters[0]["max_delay_slots"] else 0
    given = compiled_column_starts(users, 0, 0)
    columns = compiled_column_starts(users, delay_limits, users)
    capacity = capacity.ravel()
    levels = levels.ravel()
    state = state.ravel()
    next_links = next_links.ravel()
    outcomes = outcomes.ravel()
    next_state = next_state.ravel()
    for env in range(len(words) // users):
        first_entry = env * (links + users)
        for link in range(index(links)):
            next_state[index(first_entry) + link] = next_links[index(env * links) + link]
        objective = 0.0
        efficiency = 0.0
        for user in range(users):
            own = parameters[user]
            word = words[index(env * users + user)]
            queue_entry = index(first_entry + links + user)
            source = env * given.end + user
            target = env * columns.end + user

            queue = int(state[queue_entry])
            packets = capacity[index(source + given.rates)] * own["packets_per_rate"]
            sent = min(queue, int(packets + (word & 0xFFFFFFFF) * 2.0**-32))
            waiting = queue - sent + (word >> 32)
            next_state[queue_entry] = min(waiting, own["buffer_packets"])

            rate = own["packet_size"] * sent
            level = index(levels[index(env * users + user)])
            objective += rate * weights[user, level, 0]
            efficiency += rate * weights[user, level, 1]
            outcomes[index(target + columns.rates)] = rate
            outcomes[index(target + columns.powers_mw)] = capacity[index(source + given.powers_mw)]
            outcomes[index(target + columns.rate_costs)] = own["min_rate"] - rate
            if delay_limits:
                outcomes[index(target + columns.delay_costs)] = queue - own["max_delay_slots"] * sent
            outcomes[index(target + columns.queues)] = queue
            outcomes[index(target + columns.dropped)] = max(waiting - own["buffer_packets"], 0)
        outcomes[index(env * columns.end + columns.objective)] = objective
        outcomes[index(env * columns.end + columns.energy_efficiency)] = efficiency
