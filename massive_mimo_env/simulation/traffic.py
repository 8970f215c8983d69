"""Queues: packets arrive, wait, and are sent at the rate that the channel gives. Importing this loads Numba.

n    = floor(C / packet_size), plus 1 with the probability of the remainder
sent = min(q, n)
q'   = min(B, q − sent + A),     A ~ Poisson(load / packet_size)
"""

import math
from typing import Any

import numpy as np
from scipy.special import pdtrc

from massive_mimo_env.compiling import compiled
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.columns import Columns
from massive_mimo_env.simulation.network import network_of

_DRAWS_AHEAD = 2**14
_SLOTS_AHEAD = 250
_GUIDE_BITS = 10
_LONGEST_START = 1000  # packets; a buffer beyond this stands for an endless one


def arrival_tails(scenario: Scenario, counts: int) -> Floats:
    """Shape (U, counts): the probability that more than 0, 1, ... packets arrive in a slot."""
    return pdtrc(np.arange(counts), scenario.loads[:, None] / scenario.packet_size)


class Queues:
    """The queues of a batch. Their lengths are the last entries of the state."""

    def __init__(self, scenario: Scenario, batch: tuple[int, ...]) -> None:
        self._shape, self._outcome_shape = (*batch, scenario.users), (*batch, Columns(scenario).width)
        most = scenario.loads.max() / scenario.packet_size
        # Draws have 32 bits, as those of the links have. A guide on their first bits says where to start counting.
        cuts = np.rint((1 - arrival_tails(scenario, int(most + 7 * most**0.5 + 14))) * 2**32).astype(np.int64)
        starts = np.arange(2**_GUIDE_BITS) << (32 - _GUIDE_BITS)
        self._arrivals = np.hstack([[row.searchsorted(starts, side="right") for row in cuts], cuts])
        limits = scenario.max_delays if len(scenario.max_delays) else 0
        each = np.broadcast_arrays(scenario.packet_size, scenario.buffer_packets, scenario.min_rates, limits)
        self._facts = np.column_stack([*each, 1 / network_of(scenario).consumed_mw])
        self._full = min(scenario.buffer_packets, _LONGEST_START)
        self._ahead: list[Any] = []

    def start(self, state: Ints, bins: Ints, mask: Bools | None, full: Bools | None = None) -> Ints:
        """The state with fresh `bins`, in all envs or those of `mask`. Queues are empty, but in the envs of `full`."""
        self._ahead = []  # they may come from a generator that has just been replaced
        queues = np.zeros(self._shape, dtype=bins.dtype)
        if full is not None:
            queues[full] = self._full
        fresh = np.concatenate([bins, queues], axis=-1)
        return fresh if mask is None else np.where(mask[:, None], fresh, state)

    def serve(self, paid: Floats, levels: Ints, state: Ints, bins: Ints, rng: np.random.Generator) -> tuple[Any, Any]:
        """The outcome rows and the next state, from what full buffers would be `paid` and the next `bins`."""
        if not self._ahead:
            slots = min(_SLOTS_AHEAD, max(1, _DRAWS_AHEAD // math.prod(self._shape)))
            self._ahead = list(rng.bit_generator.random_raw((slots, math.prod(self._shape))).view(np.int64))
        outcomes, following = np.empty(self._outcome_shape), np.empty(state.shape, state.dtype)
        _serve(paid, levels, state, bins, self._ahead.pop(), self._facts, self._arrivals, outcomes, following)
        return outcomes, following


@compiled
def _serve(
    paid: Any, levels: Any, state: Any, bins: Any, draws: Any, facts: Any, arrivals: Any, outcomes: Any, following: Any
) -> None:
    """One half of a draw rounds the service, and the other counts the arrivals. Unsigned indices need no checks."""
    whole = np.uint64
    users, links, width = whole(len(facts)), whole(bins.shape[-1]), whole(outcomes.shape[-1])
    size, per_packet, room = facts[0, 0], 1 / facts[0, 0], int(facts[0, 1])
    capacities, chosen, before, moved = paid.ravel(), levels.ravel(), state.ravel(), bins.ravel()
    rows, after, one = outcomes.ravel(), following.ravel(), whole(1)
    for env in range(whole(len(draws)) // users):
        row, source, entry = env * width, env * whole(paid.shape[-1]) + one, env * (links + users)
        for link in range(links):
            after[entry + link] = moved[env * links + link]
        efficiency = 0.0
        for user in range(users):
            draw, queue = draws[env * users + user], int(before[entry + links + user])
            sent = min(queue, int(capacities[source + user] * per_packet + (draw & 0xFFFFFFFF) * 2.0**-32))
            luck = (draw >> 32) & 0xFFFFFFFF
            arrived = arrivals[user, whole(luck >> (32 - _GUIDE_BITS))]
            while luck >= arrivals[user, whole(2**_GUIDE_BITS + arrived)]:
                arrived += 1
            waiting, rate, own = queue - sent + arrived, size * sent, row + one + user
            after[entry + links + user] = min(waiting, room)
            efficiency += rate * facts[user, whole(4 + chosen[env * users + user])]
            rows[own], rows[own + users] = rate, capacities[source + users + user]
            rows[own + users + users] = facts[user, 2] - rate
            rows[own + users + users + users] = queue - facts[user, 3] * sent  # without limits, overwritten next
            rows[row + width - users - users + user] = queue
            rows[row + width - users + user] = max(waiting - room, 0)
        rows[row] = efficiency
