"""Each user's best pair of a level and an interference, under a tariff of `tiers`.

Each maximum is exact. Between two tiers' edges the payment is linear in the interference y. Between two whole packets F
is either convex in y, or rising with it. So the best y is an edge, a point where the capacity is whole, or an end of
its range. Those are the options. The loops over them have no branch, so that they run in vector registers.
"""

import math
from typing import NamedTuple

import numpy as np

from massive_mimo_env.compiling import inlined, inner, vectorised
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints
from solvers.optimum.large_queues.standing import capacity_at
from solvers.optimum.large_queues.values import UserValues, slot_value
from solvers.optimum.per_slot.slot import Slot

TIERS = 10
"""The last has the highest power as its threshold, so it is a plain linear price."""
_BLOCK = 16  # options. A user has whole blocks of them, since a vector loop is slow on what is left over.
_OPTION_BITS = 2**20 - 1  # the last bits of a value make room for its option's number, so values within 3e-10 are tied
_ALL_BUT_SIGN = 2**63 - 1


class Tariff(NamedTuple):
    """The tiers of one slot, or of a batch. Shapes are (..., users, TIERS)."""

    thresholds: Floats
    """τ, in mW."""
    prices: Floats
    """λ."""


class Options(NamedTuple):
    """Working space: for each user, every pair of a level and an interference that could be its best."""

    wanted: Bools
    """Shape (users, queues): the queue lengths to work on. At first, all."""
    counts: Ints
    """Shape (users,): how many options each has."""
    level: Ints
    """Shape (users, options), as are the next three."""
    power_mw: Floats
    interference: Floats
    capacity: Floats
    value: Floats
    """Shape (users, queues, options): F."""
    edges: Floats
    """Shape (users, TIERS): Y."""
    charges: Floats
    """Shape (TIERS,), for one user at a time: what each tier charges per mW."""
    balance: Floats
    """For one user at a time: each option's payment less its charge."""
    best: Floats
    """Shape (users, queues): the most of F + payment − charge."""
    chosen: Ints
    """Shape (users, queues): the option that has it."""


@vectorised
def empty_options(users: int, levels: int, queues: int) -> Options:
    """Working space for so many users, levels and queue lengths."""
    most = levels * (TIERS + queues) + _BLOCK
    return Options(
        wanted=np.ones((users, queues), np.bool_),
        counts=np.empty(users, np.int64),
        level=np.empty((users, most), np.int64),
        power_mw=np.empty((users, most)),
        interference=np.empty((users, most)),
        capacity=np.empty((users, most)),
        value=np.empty((users, queues, most)),
        edges=np.empty((users, TIERS)),
        charges=np.empty(TIERS),
        balance=np.empty(most),
        best=np.empty((users, queues)),
        chosen=np.empty((users, queues), np.int64),
    )


@inlined
def _add_every_level(slot: Slot, values: UserValues, options: Options, user: int, interference: float) -> None:
    first = np.uint64(options.counts[user])
    options.counts[user] += len(slot.powers_mw)
    for level in range(np.uint64(len(slot.powers_mw))):
        options.level[user, first + level] = level
        options.interference[user, first + level] = interference
    for level in range(np.uint64(len(slot.powers_mw))):
        options.capacity[user, first + level] = capacity_at(slot, values, user, level, 1 + interference)


@inlined
def _add_option(options: Options, user: int, level: int, interference: float, capacity: float) -> None:
    option = options.counts[user]
    options.counts[user] += 1
    options.level[user, option] = level
    options.interference[user, option] = interference
    options.capacity[user, option] = capacity


@inlined
def _add_whole_packets(slot: Slot, values: UserValues, options: Options, user: int) -> None:
    """The options so far must begin with every level at the least interference, and end with those at the most."""
    levels = len(slot.powers_mw)
    last = options.counts[user] - levels
    for packets in range(1, min(int(options.capacity[user, levels - 1]) + 1, options.value.shape[1])):
        sinr = math.expm1(packets / values.packets_per_nat[user])
        for level in range(levels):
            if options.capacity[user, last + level] < packets <= options.capacity[user, level]:
                interference = slot.powers_mw[level] * (slot.signal[user] / sinr - slot.self_interference[user]) - 1
                _add_option(options, user, level, interference, float(packets))


@inner
def list_options(slot: Slot, values: UserValues, thresholds: Floats, options: Options) -> None:
    """Fill in the edges and the options. A user's thresholds must ascend, and end at the highest power."""
    users, queues = options.wanted.shape
    for user in range(users):
        least = 0.0
        for tier in range(TIERS):
            options.edges[user, tier] = 0.0
        for sender in range(users):
            least += slot.cross[sender, user] * slot.powers_mw[0]
            for tier in range(TIERS):
                options.edges[user, tier] += slot.cross[sender, user] * thresholds[sender, tier]

        options.counts[user] = 0
        _add_every_level(slot, values, options, user, least)
        previous = least
        for edge in options.edges[user]:
            if edge > previous:
                _add_every_level(slot, values, options, user, edge)
                previous = edge
        _add_whole_packets(slot, values, options, user)
        while options.counts[user] % _BLOCK:
            _add_option(options, user, 0, least, options.capacity[user, 0])

        count = np.uint64(options.counts[user])
        for option in range(count):
            options.power_mw[user, option] = slot.powers_mw[options.level[user, option]]
        for queue in range(queues):
            if options.wanted[user, queue]:
                for option in range(count):
                    level = options.level[user, option]
                    capacity = options.capacity[user, option]
                    options.value[user, queue, option] = slot_value(values, user, queue, level, capacity)


@inlined
def _place_of_highest(first: Floats, second: Floats, count: int) -> int:
    """Where the sum of two rows is highest. It compares the sums' bits, since only a maximum of integers vectorises."""
    highest = np.int64(-_ALL_BUT_SIGN)
    for place in range(np.uint64(count)):
        bits = np.float64(first[place] + second[place]).view(np.int64)
        ordered = bits ^ ((bits >> 63) & _ALL_BUT_SIGN)
        highest = max(highest, (ordered & ~_OPTION_BITS) | np.int64(place))
    return int(highest & _OPTION_BITS)


@inner
def choose_options(slot: Slot, tariff: Tariff, options: Options) -> None:
    """Find each user's best option at each queue length that is wanted."""
    users, queues = options.wanted.shape
    for user in range(users):
        for tier in range(TIERS):
            options.charges[tier] = 0.0
        for victim in range(users):
            for tier in range(TIERS):
                options.charges[tier] += tariff.prices[victim, tier] * slot.cross[user, victim]

        count = options.counts[user]
        for option in range(np.uint64(count)):
            balance = 0.0
            for tier in range(TIERS):
                balance += tariff.prices[user, tier] * min(
                    options.interference[user, option], options.edges[user, tier]
                )
                balance -= options.charges[tier] * min(options.power_mw[user, option], tariff.thresholds[user, tier])
            options.balance[option] = balance
        for queue in range(queues):
            if options.wanted[user, queue]:
                chosen = _place_of_highest(options.value[user, queue], options.balance, count)
                options.chosen[user, queue] = chosen
                options.best[user, queue] = options.value[user, queue, chosen] + options.balance[chosen]
