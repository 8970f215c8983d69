"""Choosing a slot's power levels: coordinate ascent on the sum of the users' slot values.

In a large network, the harm that a move does to the others is first priced by its derivative, which rules out most
levels. Only the rest are computed in full. Gains and noise are those of `per_slot.slot`.
"""

import math
from typing import NamedTuple

import numpy as np

from massive_mimo_env.compiling import inlined, inner, vectorised
from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.optimum.per_slot.slot import Slot, load_gains, log1p_of_change, noise_at
from solvers.optimum.traffic.values import UserValues, marginal_value, slot_value

_MOST_SWEEPS = 20
_FEW_USERS = 12  # up to so many, every level is tried in every sweep
_LATE_REACH = 2  # levels
_PRICE_ERROR = 0.5  # the share by which the linear price of a move's harm may be off
_TOLERANCE = 1e-7  # of a gain, in units of the user's reward for a packet


class _Users(NamedTuple):
    """Working space: where each user stands at the present levels."""

    noise: Floats
    capacity: Floats
    value: Floats
    """F."""
    noise_price: Floats
    """What a unit more noise would take from F."""
    own_gains: Floats
    """For one user at a time: what each of its levels would add to its own F."""


@inlined
def capacity_at(slot: Slot, values: UserValues, user: int, level: int, noise: float) -> float:
    """A user's capacity in packets, at one of its levels and a given noise."""
    power = slot.powers_mw[level]
    disturbance = noise + power * slot.self_interference[user]
    return values.packets_per_nat[user] * math.log(1 + power * slot.signal[user] / disturbance)


@inlined
def noise_price(
    slot: Slot, values: UserValues, user: int, queue: int, level: int, noise: float, capacity: float
) -> float:
    """Minus the derivative of a user's F by its noise."""
    signal = slot.powers_mw[level] * slot.signal[user]
    disturbance = noise + slot.powers_mw[level] * slot.self_interference[user]
    nats_per_noise = signal / (disturbance * (disturbance + signal))
    return marginal_value(values, user, queue, level, capacity) * values.packets_per_nat[user] * nats_per_noise


@inner
def _update(slot: Slot, values: UserValues, queues: Ints, levels: Ints, users: _Users) -> float:
    """Bring the other fields in line with the noise. Returns the sum of all F, less the levels' costs."""
    total = 0.0
    for user in range(len(levels)):
        level = levels[user]
        capacity = capacity_at(slot, values, user, level, users.noise[user])
        users.capacity[user] = capacity
        users.value[user] = slot_value(values, user, queues[user], level, capacity)
        users.noise_price[user] = noise_price(slot, values, user, queues[user], level, users.noise[user], capacity)
        total += users.value[user] - values.level_costs[user, level]
    return total


@inlined
def _harm(slot: Slot, values: UserValues, queues: Ints, levels: Ints, users: _Users, user: int, level: int) -> float:
    """What the others' F lose if one user moves to `level`, while they keep theirs."""
    extra_power = slot.powers_mw[level] - slot.powers_mw[levels[user]]
    harm = 0.0
    for other in range(len(levels)):
        if queues[other] == 0 or slot.cross[user, other] == 0:
            continue
        power = slot.powers_mw[levels[other]]
        signal = power * slot.signal[other]
        before = users.noise[other] + power * slot.self_interference[other]
        after = max(before + extra_power * slot.cross[user, other], 1.0)
        nats = log1p_of_change(signal * (before - after) / (after * (before + signal)))
        capacity = max(users.capacity[other] + values.packets_per_nat[other] * nats, 0.0)
        harm += users.value[other] - slot_value(values, other, queues[other], levels[other], capacity)
    return harm


@inlined
def _favourite_level(
    slot: Slot, values: UserValues, queue: int, users: _Users, user: int, present: int, power_price: float, tried: range
) -> int:
    """The best of the levels `tried`, if power has a linear price. It fills in their `own_gains`."""
    present_value = users.value[user] - values.level_costs[user, present]
    favourite = present
    favourite_gain = _TOLERANCE * values.per_packet[user, present]
    for level in tried:
        capacity = capacity_at(slot, values, user, level, users.noise[user]) if queue else 0.0
        value = slot_value(values, user, queue, level, capacity) - values.level_costs[user, level]
        users.own_gains[level] = value - present_value
        gain = users.own_gains[level] - power_price * (slot.powers_mw[level] - slot.powers_mw[present])
        if gain > favourite_gain:
            favourite = level
            favourite_gain = gain
    return favourite


@inlined
def _power_price(slot: Slot, users: _Users, user: int) -> float:
    """What the others' F lose per mW that a user adds."""
    price = 0.0
    for other in range(len(users.noise)):
        price += slot.cross[user, other] * users.noise_price[other]
    return price


@inlined
def _best_level(
    slot: Slot, values: UserValues, queues: Ints, levels: Ints, users: _Users, user: int, tried: range
) -> int:
    """The one of the levels `tried` that adds most to the sum of all F."""
    present = levels[user]
    power_price = _power_price(slot, users, user)
    favourite = _favourite_level(slot, values, queues[user], users, user, present, power_price, tried)
    best = present
    best_gain = _TOLERANCE * values.per_packet[user, present]
    for attempt in range(tried.start - 1, tried.stop):
        level = favourite if attempt < tried.start else attempt  # the favourite first, since it rules out most others
        if level == present or attempt == favourite:
            continue
        linear_harm = power_price * (slot.powers_mw[level] - slot.powers_mw[present])
        hopeful = users.own_gains[level] - linear_harm + _PRICE_ERROR * abs(linear_harm) > best_gain
        if hopeful or len(levels) <= _FEW_USERS:
            gain = users.own_gains[level] - _harm(slot, values, queues, levels, users, user, level)
            if gain > best_gain:
                best = level
                best_gain = gain
    return best


@inner
def _ascend(slot: Slot, values: UserValues, queues: Ints, levels: Ints, users: _Users, selfish: bool) -> float:
    """Improve `levels` in place, until no user moves. Returns the sum of all F."""
    count = len(levels)
    all_levels = range(len(slot.powers_mw))
    noise_at(slot, levels, users.noise)
    total = _update(slot, values, queues, levels, users)
    is_large = count > _FEW_USERS
    if is_large:  # all users take their first move at once, which saves an update after each
        for user in range(count):
            price = 0.0 if selfish else _power_price(slot, users, user)
            levels[user] = _favourite_level(slot, values, queues[user], users, user, levels[user], price, all_levels)
        noise_at(slot, levels, users.noise)
        total = _update(slot, values, queues, levels, users)

    unmoved = 0
    for turn in range(_MOST_SWEEPS * count):
        user = turn % count
        present = levels[user]
        tried = all_levels
        if is_large and turn >= count:  # after a whole sweep, only small corrections are left
            tried = range(max(present - _LATE_REACH, 0), min(present + _LATE_REACH + 1, all_levels.stop))
        if selfish:
            level = _favourite_level(slot, values, queues[user], users, user, present, 0.0, tried)
        else:
            level = _best_level(slot, values, queues, levels, users, user, tried)
        unmoved += 1
        if level != present:
            extra_power = slot.powers_mw[level] - slot.powers_mw[present]
            for other in range(count):
                users.noise[other] = max(users.noise[other] + extra_power * slot.cross[user, other], 1.0)
            levels[user] = level
            total = _update(slot, values, queues, levels, users)
            unmoved = 1
        if unmoved >= count:
            break
    return total


@vectorised
def empty_slot(values: UserValues, powers_mw: Floats) -> Slot:
    """A slot for `load_gains` to fill."""
    count = len(values.per_packet)
    cross = np.zeros((count, count))
    return Slot(np.empty(count), np.zeros(count), cross, values.per_packet, powers_mw, np.zeros(len(powers_mw)))


@vectorised
def _working_space(count: int, levels: int) -> _Users:
    return _Users(np.empty(count), np.empty(count), np.empty(count), np.empty(count), np.empty(levels))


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
    users = _working_space(count, len(powers_mw))
    chosen = np.empty(queues.shape, np.int64)
    levels = np.empty(count, np.int64)
    for row in range(len(gains)):
        load_gains(slot, gains[row], transmitters)
        best_total = -np.inf
        for start in range(len(starts)):
            for user in range(count):
                levels[user] = starts[start, user] if queues[row, user] else 0
            total = _ascend(slot, values, queues[row], levels, users, selfish)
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
    users = _working_space(count, len(powers_mw))
    shape = (len(gains), count, len(powers_mw))
    result = Alternatives(np.empty(shape), np.empty(shape))
    for row in range(len(gains)):
        load_gains(slot, gains[row], transmitters)
        noise_at(slot, levels[row], users.noise)
        _update(slot, values, queues[row], levels[row], users)
        for user in range(count):
            for level in range(len(powers_mw)):
                result.capacities[row, user, level] = capacity_at(slot, values, user, level, users.noise[user])
                result.harms[row, user, level] = _harm(slot, values, queues[row], levels[row], users, user, level)
    return result
