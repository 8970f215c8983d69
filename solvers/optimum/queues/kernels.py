"""The compiled loops of the queue model.

A state is a pair (link state, queue state), each a row-major flat index. A capacity of c packets sends floor(c) or
one more, so min(queue, c) on average.
"""

from typing import NamedTuple

import numpy as np

from massive_mimo_env.compiling import compiled
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints


class QueueTables(NamedTuple):
    """The model, as the kernels read it. Local states and actions are those of `tabular.factored`."""

    capacities: Floats
    """Shape (users, local actions, local states): the channel's rate, in packets per slot."""
    local_states: Ints
    """Shape (users, link states)."""
    local_actions: Ints
    """Shape (users, joint actions)."""
    packet_values: Floats
    """Shape (users, joint actions): what one packet sent adds to the objective."""
    lengths: Floats
    """Shape (users, queue states): each queue's length."""
    powers_mw: Floats
    """Shape (joint actions,): the transmit power of all users together."""


class Service(NamedTuple):
    """What one slot does in each of some states."""

    earned: Floats
    """Shape (states,): the mean of what the packets sent add to the objective."""
    power_mw: Floats
    """Shape (states,): the mean transmit power of all users together."""
    sent: Floats
    """Shape (users, states): the mean number of packets sent."""
    probabilities: Floats
    """With the next two: the distribution of the drained state, as the rows of a CSR matrix."""
    targets: Ints
    row_starts: Ints


@compiled
def improve(
    tables: QueueTables,
    drained_values: Floats,
    power_price: float,
    pressure: Floats,
    allowed: Bools,
    link_states: Ints,
    values: Floats,
    actions: Ints,
) -> None:
    """Find the action with the most objective + mean value of the drained state. Each pass covers all queue states.

    Args:
        tables: The model.
        drained_values: Shape (link states, queue states): the value of a state once its queues are drained.
        power_price: What one mW costs.
        pressure: Per user. It adds so many times queue length × capacity, as max-weight does.
        allowed: Shape (link states, joint actions): the actions to try.
        link_states: The link states to work on.
        values: Shape (link states, queue states): gets the best value.
        actions: The same shape: gets the best action.
    """
    lengths = tables.lengths
    users, count = lengths.shape
    last = users - 1
    width = int(lengths[-1, -1]) + 1
    candidate = np.empty(count)
    spare = np.empty(count)
    best = np.empty(count)
    chosen = np.empty(count)
    capacities = np.empty(users)
    after_sending = np.empty((int(min(tables.capacities[last].max(), width - 1)) + 2, count))
    for link in link_states:
        # The last queue's entries are neighbours, so its shifts are tabulated.
        for sent in range(len(after_sending)):
            for state in range(count):
                after_sending[sent, state] = drained_values[link, state - min(sent, int(lengths[last, state]))]
        best[:] = -np.inf
        for action in np.flatnonzero(allowed[link]):
            for user in range(users):
                capacities[user] = tables.capacities[
                    user, tables.local_actions[user, action], tables.local_states[user, link]
                ]
            capacity = min(capacities[last], width - 1)
            whole = int(capacity)
            fraction = capacity - whole
            power_cost = power_price * tables.powers_mw[action]
            for state in range(count):
                fewer = after_sending[whole, state]
                candidate[state] = fewer + fraction * (after_sending[whole + 1, state] - fewer) - power_cost
            stride = width
            for user in range(users - 2, -1, -1):
                _drain(candidate, spare, stride, width, capacities[user])
                candidate, spare = spare, candidate
                stride *= width
            for user in range(users):
                capacity = capacities[user]
                packet_value = tables.packet_values[user, action]
                push = pressure[user] * capacity
                for state in range(count):
                    queue = lengths[user, state]
                    candidate[state] += packet_value * (queue if queue < capacity else capacity) + push * queue
            for state in range(count):  # without a branch, so that it vectorises
                better = candidate[state] > best[state]
                best[state] = candidate[state] if better else best[state]
                chosen[state] = action if better else chosen[state]
        for state in range(count):
            values[link, state] = best[state]
            actions[link, state] = chosen[state]


@compiled
def _drain(source: Floats, target: Floats, stride: int, width: int, capacity: float) -> None:
    """The mean of `source` once the queue at `stride` has been served. Unsigned indices let the loops vectorise."""
    whole = int(min(capacity, width - 1))
    fraction = capacity - whole
    step = np.uint64(stride)
    block = np.uint64(stride * width)
    emptied = np.uint64((whole + 1) * stride)
    for outer in range(np.uint64(len(source)) // block):
        start = outer * block
        for length in range(np.uint64(whole + 1)):
            for inner in range(step):
                target[start + length * step + inner] = source[start + inner]
        for offset in range(block - emptied):
            fewer = source[start + step + offset]
            target[start + emptied + offset] = fewer + fraction * (source[start + offset] - fewer)


@compiled
def service(tables: QueueTables, states: Ints, actions: Ints, probabilities: Floats, most_successors: int) -> Service:
    """Serve the queues in some states.

    Args:
        tables: The model.
        states: Flat indices.
        actions: Shape (states, options), or a single row for all states: joint actions.
        probabilities: Shape (states, options): that of each.
        most_successors: The most drained states that one state can lead to.
    """
    capacities, local_states, local_actions, packet_values, lengths, powers_mw = tables
    users, count = lengths.shape
    width = int(lengths[-1, -1]) + 1
    rows = len(probabilities)
    earned = np.zeros(rows)
    power_mw = np.zeros(rows)
    mean_sent = np.zeros((users, rows))
    row_starts = np.zeros(rows + 1, dtype=np.int32)
    targets = np.empty(rows * most_successors, dtype=np.int32)
    weights = np.empty(rows * most_successors)
    # Each user rounds down or up. A *way* is one combination, with the queue state that it leaves and its share.
    ends = np.empty(2**users, dtype=np.int64)
    shares = np.empty(2**users)
    entry_of = np.full(count, -1)  # where each queue state last stood in `targets`
    filled = 0
    for row in range(rows):
        link, state = divmod(states[row], count)
        for option in range(probabilities.shape[1]):
            probability = probabilities[row, option]
            if probability == 0:
                continue
            action = actions[min(row, len(actions) - 1), option]
            power_mw[row] += probability * powers_mw[action]
            ends[0] = state
            shares[0] = probability
            ways = 1
            stride = 1
            for user in range(users - 1, -1, -1):
                sent = min(
                    capacities[user, local_actions[user, action], local_states[user, link]], lengths[user, state]
                )
                whole = int(sent)
                earned[row] += probability * sent * packet_values[user, action]
                mean_sent[user, row] += probability * sent
                for way in range(ways):
                    ends[way] -= whole * stride
                if sent > whole:
                    for way in range(ways):
                        ends[ways + way] = ends[way] - stride
                        shares[ways + way] = shares[way] * (sent - whole)
                        shares[way] *= 1 - (sent - whole)
                    ways *= 2
                stride *= width
            for way in range(ways):
                if entry_of[ends[way]] < row_starts[row]:
                    entry_of[ends[way]] = filled
                    targets[filled] = link * count + ends[way]
                    weights[filled] = 0.0
                    filled += 1
                weights[entry_of[ends[way]]] += shares[way]
        row_starts[row + 1] = filled
    return Service(earned, power_mw, mean_sent, weights[:filled].copy(), targets[:filled].copy(), row_starts)
