"""Each user's slot value F, as a function of its queue, its power level and its capacity.

A capacity c sends floor(c) packets or one more, so F is piecewise linear in c, with a kink at each whole packet.
"""

import math
from typing import NamedTuple

import numpy as np

from massive_mimo_env import Scenario
from massive_mimo_env.compiling import compiled, inlined
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.simulation.network import network_of


class UserValues(NamedTuple):
    """What every user's slot value is made of. The charge for the queue itself is left out, as no action changes it."""

    per_packet: Floats
    """Shape (users, levels): the reward for one packet sent."""
    backlog: Floats
    """Shape (users, B + 2): h. The last entry is only there to be interpolated towards."""
    pressure: Floats
    """Per user: a further reward per queue length × capacity, as max-weight has."""
    level_costs: Floats
    """Shape (users, levels): a fixed charge, for interference whose victims are not seen."""
    packets_per_nat: Floats
    """Per user: the capacity over ln(1 + SINR)."""


class PacketPrices(NamedTuple):
    """The Lagrange multipliers' part of the reward, per user and packet."""

    sent: Floats
    waiting: Floats
    """The charge for each slot that a packet spends in the queue."""


def packet_prices(scenario: Scenario, multipliers: Floats) -> PacketPrices:
    """The prices that the multipliers of the rates, and of any delay limits, put on packets."""
    of_rates, of_delays = np.split(multipliers, [scenario.users])
    sent = of_rates * scenario.packet_sizes
    if not len(of_delays):
        return PacketPrices(sent, np.zeros(scenario.users))
    return PacketPrices(sent + of_delays * scenario.max_delays, of_delays)


def objective_per_packet(scenario: Scenario) -> Floats:
    """Shape (users, levels): what one packet sent adds to the objective."""
    return scenario.packet_sizes[:, None] * network_of(scenario).weights


def efficiency_per_packet(scenario: Scenario) -> Floats:
    """Shape (users, levels): what one packet adds to the EE."""
    return scenario.packet_sizes[:, None] * network_of(scenario).efficiency_weights


def user_values(scenario: Scenario, multipliers: Floats, backlog_values: Floats | None = None) -> UserValues:
    """The slot values at some multipliers, with h of shape (users, B + 1), or none."""
    packet_values = objective_per_packet(scenario)
    backlog = np.zeros((scenario.users, scenario.buffer_packets + 2))
    if backlog_values is not None:
        backlog[:, :-1] = backlog_values
    return UserValues(
        per_packet=packet_values + packet_prices(scenario, multipliers).sent[:, None],
        backlog=backlog,
        pressure=np.zeros(scenario.users),
        level_costs=np.zeros(packet_values.shape),
        packets_per_nat=1 / (scenario.packet_sizes * math.log(2)),
    )


@inlined
def slot_value(values: UserValues, user: int, queue: int, level: int, capacity: float) -> float:
    """F."""
    sent = min(capacity, queue)
    backlog = queue - sent
    whole = np.uint64(backlog)
    below = values.backlog[user, whole]
    backlog_value = below + (backlog - whole) * (values.backlog[user, whole + np.uint64(1)] - below)
    return values.per_packet[user, level] * sent + backlog_value + values.pressure[user] * queue * capacity


@inlined
def marginal_value(values: UserValues, user: int, queue: int, level: int, capacity: float) -> float:
    """The derivative of F by the capacity."""
    slope = values.pressure[user] * queue
    if capacity < queue:
        whole = min(int(queue - capacity), queue - 1)
        slope += values.per_packet[user, level] + values.backlog[user, whole] - values.backlog[user, whole + 1]
    return slope


@inlined
def add_service(transitions: Floats, queue: int, capacity: float) -> float:
    """Add the distribution of the backlog to a row of `transitions`. Returns the mean number of packets sent."""
    sent = min(capacity, queue)
    whole = int(sent)
    transitions[queue - whole] += 1 - (sent - whole)
    if sent > whole:
        transitions[queue - whole - 1] += sent - whole
    return sent


@compiled
def slot_values(values: UserValues, queues: Ints, levels: Ints, capacities: Floats) -> Floats:
    """F for arrays of shape (slots, users)."""
    result = np.empty(queues.shape)
    for slot in range(len(queues)):
        for user in range(queues.shape[1]):
            result[slot, user] = slot_value(
                values, user, queues[slot, user], levels[slot, user], capacities[slot, user]
            )
    return result


@compiled
def level_values(values: UserValues, queues: Ints, capacities: Floats) -> Floats:
    """F of each user at each level in one slot, for capacities of shape (users, levels)."""
    result = np.empty(capacities.shape)
    for user in range(len(queues)):
        for level in range(capacities.shape[1]):
            result[user, level] = slot_value(values, user, queues[user], level, capacities[user, level])
    return result
