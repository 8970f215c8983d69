"""Choosing a slot's power levels: coordinate ascent on the sum of the users' slot values.

In a large network, the harm that a move does to the others is first priced by its derivative, which rules out most
levels. Only the rest are computed in full. Gains and noise are those of `per_slot.slot`.
"""

from typing import NamedTuple

import numpy as np

from massive_mimo_env.compiling import inlined, inner, vectorised
from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.optimum.large_queues.standing import (
    Standing,
    capacity_at,
    empty_standing,
    harm,
    move,
    power_price,
    stand_at,
)
from solvers.optimum.large_queues.values import UserValues, slot_value
from solvers.optimum.per_slot.slot import Slot, load_gains

_MOST_SWEEPS = 20
_MANY_USERS = 128
_SWEEPS_AMONG_MANY = 2  # with 280 users, all further sweeps would double the time, and add 0.0001 to the score
_FEW_USERS = 12  # up to so many, every level is tried in every sweep
_LATE_REACH = 2  # levels
_PRICE_ERROR = 0.5  # the share by which the linear price of a move's harm may be off
_TOLERANCE = 1e-7  # of a gain, in units of the user's reward for a packet


@inlined
def _favourite_level(
    slot: Slot,
    values: UserValues,
    standing: Standing,
    user: int,
    present: int,
    price: float,
    tried: range,
    own_gains: Floats,
) -> int:
    """The best of the levels `tried`, if power has a linear `price`. It writes what each adds to the user's own F."""
    queue = int(standing.queue[user])
    noise = standing.noise[user]
    present_value = standing.value[user] - values.level_costs[user, present]
    favourite = present
    favourite_gain = _TOLERANCE * values.per_packet[user, present]
    for level in range(np.uint64(tried.start), np.uint64(tried.stop)):  # apart from the rest, so that it vectorises
        own_gains[level] = capacity_at(slot, values, user, level, noise)
    for level in tried:
        value = slot_value(values, user, queue, level, own_gains[level]) - values.level_costs[user, level]
        own_gains[level] = value - present_value
        gain = own_gains[level] - price * (slot.powers_mw[level] - slot.powers_mw[present])
        if gain > favourite_gain:
            favourite = level
            favourite_gain = gain
    return favourite


@inlined
def _best_level(
    slot: Slot, values: UserValues, levels: Ints, standing: Standing, user: int, tried: range, own_gains: Floats
) -> int:
    """The one of the levels `tried` that adds most to the sum of all F."""
    present = levels[user]
    price = power_price(slot, standing, user)
    favourite = _favourite_level(slot, values, standing, user, present, price, tried, own_gains)
    best = present
    best_gain = _TOLERANCE * values.per_packet[user, present]
    for attempt in range(tried.start - 1, tried.stop):
        level = favourite if attempt < tried.start else attempt  # the favourite first, since it rules out most others
        if level == present or attempt == favourite:
            continue
        linear_harm = price * (slot.powers_mw[level] - slot.powers_mw[present])
        hopeful = own_gains[level] - linear_harm + _PRICE_ERROR * abs(linear_harm) > best_gain
        if hopeful or len(levels) <= _FEW_USERS:
            gain = own_gains[level] - harm(slot, values, levels, standing, user, level)
            if gain > best_gain:
                best = level
                best_gain = gain
    return best


@inner
def _ascend(
    slot: Slot, values: UserValues, queues: Ints, levels: Ints, standing: Standing, own_gains: Floats, selfish: bool
) -> float:
    """Improve `levels` in place, until no user moves or sweeps run out. Returns the sum of F, less level costs."""
    count = len(levels)
    all_levels = range(len(slot.powers_mw))
    stand_at(slot, values, queues, levels, standing)
    is_large = count > _FEW_USERS
    if is_large:  # all users take their first move at once, which saves an update after each
        for user in range(count):
            price = 0.0 if selfish else power_price(slot, standing, user)
            levels[user] = _favourite_level(slot, values, standing, user, levels[user], price, all_levels, own_gains)
        stand_at(slot, values, queues, levels, standing)

    unmoved = 0
    sweeps = _MOST_SWEEPS if count <= _MANY_USERS else _SWEEPS_AMONG_MANY
    for turn in range(sweeps * count):
        user = turn % count
        present = levels[user]
        tried = all_levels
        if is_large and turn >= count:  # after a whole sweep, only small corrections are left
            tried = range(max(present - _LATE_REACH, 0), min(present + _LATE_REACH + 1, all_levels.stop))
        if selfish:
            level = _favourite_level(slot, values, standing, user, present, 0.0, tried, own_gains)
        else:
            level = _best_level(slot, values, levels, standing, user, tried, own_gains)
        unmoved += 1
        if level != present:
            move(slot, values, levels, standing, user, level)
            unmoved = 1
        if unmoved >= count:
            break

    total = 0.0
    for user in range(count):
        total += standing.value[user] - values.level_costs[user, levels[user]]
    return total


@vectorised
def empty_slot(values: UserValues, powers_mw: Floats) -> Slot:
    """A slot for `load_gains` to fill."""
    count = len(values.per_packet)
    cross = np.zeros((count, count))
    return Slot(np.empty(count), np.zeros(count), cross, values.per_packet, powers_mw, np.zeros(len(powers_mw)))


@vectorised
def choose_levels(
    gains: Floats, queues: Ints, transmitters: Ints, powers_mw: Floats, values: UserValues, starts: Ints, selfish: bool
) -> Ints:
    """The power levels of a batch of slots, shape (slots, users).

    Args:
        gains: Shape (slots, users, links per user), over the noise and per mW.
        queues: Shape (slots, users).
        transmitters: As in `Network`.
        powers_mw: Of each level.
        values: What to maximise.
        starts: Shape (starts, users): the levels to climb from. The best result is kept.
        selfish: Let each user ignore the interference that it causes.
    """
    count = len(transmitters)
    slot = empty_slot(values, powers_mw)
    standing = empty_standing(count)
    own_gains = np.empty(len(powers_mw))
    chosen = np.empty(queues.shape, np.int64)
    levels = np.empty(count, np.int64)
    for row in range(len(gains)):
        load_gains(slot, gains[row], transmitters)
        best_total = -np.inf
        for start in range(len(starts)):
            for user in range(count):
                levels[user] = starts[start, user] if queues[row, user] else 0
            total = _ascend(slot, values, queues[row], levels, standing, own_gains, selfish)
            if start == 0 or total > best_total:
                best_total = total
                for user in range(count):
                    chosen[row, user] = levels[user]
    return chosen


class Alternatives(NamedTuple):
    """What each user would get at each of its levels, with the others' held. Shapes are (slots, users, levels)."""

    capacities: Floats
    harms: Floats
    """What the others' F would lose."""


@vectorised
def alternatives(
    gains: Floats, queues: Ints, levels: Ints, transmitters: Ints, powers_mw: Floats, values: UserValues
) -> Alternatives:
    """The alternatives to the `levels` of a batch of slots. The other arguments are those of `choose_levels`."""
    count = len(transmitters)
    slot = empty_slot(values, powers_mw)
    standing = empty_standing(count)
    shape = (len(gains), count, len(powers_mw))
    result = Alternatives(np.empty(shape), np.empty(shape))
    for row in range(len(gains)):
        load_gains(slot, gains[row], transmitters)
        stand_at(slot, values, queues[row], levels[row], standing)
        for user in range(count):
            for level in range(len(powers_mw)):
                result.capacities[row, user, level] = capacity_at(slot, values, user, level, standing.noise[user])
                result.harms[row, user, level] = harm(slot, values, levels[row], standing, user, level)
    return result
