"""Where each user stands at a slot's present levels, and what one user's move would cost the others.

The loops over users have no branch and no lookup, so that they run in vector registers. For that, each user keeps the
three linear pieces of its F that lie around its capacity. Gains and noise are those of `per_slot.slot`.
"""

from typing import NamedTuple

import numpy as np

from massive_mimo_env.compiling import inlined, inner, vectorised
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.radio.kernels import ln
from solvers.optimum.large_queues.values import UserValues, slot_value
from solvers.optimum.per_slot.slot import Slot, noise_at


class Standing(NamedTuple):
    """Working space. Each field has an entry for each user."""

    queue: Floats
    signal: Floats
    """p·S."""
    own_noise: Floats
    """p·G_uu."""
    noise: Floats
    capacity: Floats
    value: Floats
    """F."""
    noise_price: Floats
    """What a unit more noise would take from F."""
    packets: Floats
    """The whole packets that the capacity sends. The middle piece begins there."""
    packets_value: Floats
    """F there."""
    slope_below: Floats
    slope: Floats
    slope_above: Floats


@vectorised
def empty_standing(users: int) -> Standing:
    """Working space for so many users."""
    rows = np.zeros((12, users))
    return Standing(
        rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6], rows[7], rows[8], rows[9], rows[10], rows[11]
    )


@inlined
def capacity_at(slot: Slot, values: UserValues, user: int, level: int, noise: float) -> float:
    """A user's capacity in packets, at one of its levels and a given noise."""
    power = slot.powers_mw[level]
    disturbance = noise + power * slot.self_interference[user]
    return values.packets_per_nat[user] * ln(1 + power * slot.signal[user] / disturbance)


@inlined
def nats_per_noise(signal: float, disturbance: float) -> float:
    """Minus the derivative of ln(1 + `signal` / `disturbance`) by the disturbance."""
    return signal / (disturbance * (disturbance + signal))


@inlined
def _find_pieces(values: UserValues, standing: Standing, user: int, level: int) -> None:
    queue = int(standing.queue[user])
    packets = min(np.floor(standing.capacity[user]), standing.queue[user])
    value = slot_value(values, user, queue, level, packets)
    next_value = slot_value(values, user, queue, level, packets + 1)
    standing.packets[user] = packets
    standing.packets_value[user] = value
    standing.slope_below[user] = value - slot_value(values, user, queue, level, max(packets - 1, 0.0))
    standing.slope[user] = next_value - value
    standing.slope_above[user] = slot_value(values, user, queue, level, packets + 2) - next_value


@inlined
def _follow_noise(values: UserValues, levels: Ints, standing: Standing) -> None:
    """Bring the other fields in line with the noise."""
    users = len(levels)
    strays = 0
    for user in range(users):
        sinr = standing.signal[user] / (standing.noise[user] + standing.own_noise[user])
        standing.capacity[user] = values.packets_per_nat[user] * ln(1 + sinr)
    for user in range(users):
        strays += min(np.floor(standing.capacity[user]), standing.queue[user]) != standing.packets[user]
    user = 0
    while strays and user < users:
        if min(np.floor(standing.capacity[user]), standing.queue[user]) != standing.packets[user]:
            _find_pieces(values, standing, user, levels[user])
            strays -= 1
        user += 1
    for user in range(users):
        beyond = standing.capacity[user] - standing.packets[user]
        standing.value[user] = standing.packets_value[user] + standing.slope[user] * beyond
    for user in range(users):
        nats = nats_per_noise(standing.signal[user], standing.noise[user] + standing.own_noise[user])
        standing.noise_price[user] = standing.slope[user] * values.packets_per_nat[user] * nats


@inlined
def _take_level(slot: Slot, standing: Standing, user: int, level: int) -> None:
    standing.signal[user] = slot.powers_mw[level] * slot.signal[user]
    standing.own_noise[user] = slot.powers_mw[level] * slot.self_interference[user]
    standing.packets[user] = -1.0  # so that its pieces are found anew


@inner
def stand_at(slot: Slot, values: UserValues, queues: Ints, levels: Ints, standing: Standing) -> None:
    """Fill in `standing` for these levels."""
    noise_at(slot, levels, standing.noise)
    for user in range(len(levels)):
        standing.queue[user] = queues[user]
        _take_level(slot, standing, user, levels[user])
    _follow_noise(values, levels, standing)


@inlined
def move(slot: Slot, values: UserValues, levels: Ints, standing: Standing, user: int, level: int) -> None:
    """Move one user to `level`, in `levels` and in `standing`."""
    extra_power = slot.powers_mw[level] - slot.powers_mw[levels[user]]
    gains = slot.cross[user]
    for other in range(len(levels)):
        standing.noise[other] = max(standing.noise[other] + extra_power * gains[other], 1.0)
    levels[user] = level
    _take_level(slot, standing, user, level)
    _follow_noise(values, levels, standing)


@inlined
def power_price(slot: Slot, standing: Standing, user: int) -> float:
    """What the others' F lose per mW that a user adds."""
    price = 0.0
    gains = slot.cross[user]
    for other in range(len(gains)):
        price += gains[other] * standing.noise_price[other]
    return price


@inlined
def _capacity_with(values: UserValues, standing: Standing, user: int, extra_noise: float) -> float:
    disturbance = max(standing.noise[user] + extra_noise, 1.0) + standing.own_noise[user]
    return values.packets_per_nat[user] * ln(1 + standing.signal[user] / disturbance)


@inlined
def harm(slot: Slot, values: UserValues, levels: Ints, standing: Standing, user: int, level: int) -> float:
    """What the others' F lose if one user moves to `level`, while they keep theirs."""
    extra_power = slot.powers_mw[level] - slot.powers_mw[levels[user]]
    gains = slot.cross[user]
    loss = 0.0
    strays = 0
    for other in range(len(levels)):
        beyond = _capacity_with(values, standing, other, extra_power * gains[other]) - standing.packets[other]
        value = standing.packets_value[other] + standing.slope[other] * min(max(beyond, 0.0), 1.0)
        value += standing.slope_below[other] * min(beyond, 0.0) + standing.slope_above[other] * max(beyond - 1, 0.0)
        loss += standing.value[other] - value
        strays += (beyond < -1) | (min(beyond, standing.queue[other] - standing.packets[other]) > 2)
    if not strays:
        return loss

    loss = 0.0  # a capacity has left the three pieces
    for other in range(len(levels)):
        capacity = _capacity_with(values, standing, other, extra_power * gains[other])
        loss += standing.value[other] - slot_value(values, other, int(standing.queue[other]), levels[other], capacity)
    return loss
