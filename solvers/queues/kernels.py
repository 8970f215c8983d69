"""The compiled loops of the queue model.

A state is (link state, queue state), each a row-major flat index. `packets` (U, local actions, local
states) is each user's capacity in packets, `own` (U, link states) its local state, `local` (U, actions)
its local action, and `gains` (U, actions) the EE of one packet. `lengths` (U, queue states) holds the
queues' lengths. A capacity c sends floor(c) packets or one more, so min(q, c) on average.
"""

from typing import Any

import numpy as np

from massive_mimo_env.compiling import compiled


@compiled
def improve(
    packets: Any,
    own: Any,
    local: Any,
    gains: Any,
    lengths: Any,
    worth: Any,
    pressure: Any,
    allowed: Any,
    links: Any,
    values: Any,
    actions: Any,
) -> None:
    """For some link states, the best `allowed` action and its value: EE + the mean `worth` of the queues once drained.

    `pressure` adds that many times queue × capacity. Each pass runs over all queue states at once.
    """
    users, count = lengths.shape
    width = int(lengths[-1, -1]) + 1
    drained, spare, best, chosen = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    shifted = np.empty((int(min(packets[-1].max(), width - 1)) + 2, count))
    for link in links:
        for sent in range(len(shifted)):  # the last queue's entries are neighbours, so its shifts are tabulated
            for state in range(count):
                shifted[sent, state] = worth[link, state - min(sent, int(lengths[-1, state]))]
        best[:] = -np.inf
        for action in np.flatnonzero(allowed[link]):
            capacity = min(packets[-1, local[-1, action], own[-1, link]], width - 1)
            whole = int(capacity)
            more = capacity - whole
            for state in range(count):
                drained[state] = shifted[whole, state] + more * (shifted[whole + 1, state] - shifted[whole, state])
            stride = width
            for user in range(users - 2, -1, -1):
                _drain(drained, spare, stride, width, packets[user, local[user, action], own[user, link]])
                drained, spare, stride = spare, drained, stride * width
            for user in range(users):
                capacity, gain = packets[user, local[user, action], own[user, link]], gains[user, action]
                push = pressure[user] * capacity
                for state in range(count):
                    queue = lengths[user, state]
                    drained[state] += gain * (queue if queue < capacity else capacity) + push * queue
            for state in range(count):
                better = drained[state] > best[state]
                best[state] = drained[state] if better else best[state]
                chosen[state] = action if better else chosen[state]
        for state in range(count):
            values[link, state], actions[link, state] = best[state], chosen[state]


@compiled
def _drain(source: Any, target: Any, stride: int, width: int, capacity: float) -> None:
    """The mean of `source` once the queue at `stride` has been served. Unsigned indices let the loops vectorise."""
    whole = int(min(capacity, width - 1))
    more, step, block = capacity - whole, np.uint64(stride), np.uint64(stride * width)
    emptied = np.uint64((whole + 1) * stride)
    for outer in range(np.uint64(len(source)) // block):
        start = outer * block
        for length in range(np.uint64(whole + 1)):
            for inner in range(step):
                target[start + length * step + inner] = source[start + inner]
        for offset in range(block - emptied):
            fewer = source[start + step + offset]
            target[start + emptied + offset] = fewer + more * (source[start + offset] - fewer)


@compiled
def service(
    packets: Any, own: Any, local: Any, gains: Any, lengths: Any, states: Any, actions: Any, chances: Any, room: int
) -> Any:
    """For flat `states`: EE and packets sent, and the law of the drained state as sparse rows.

    Row i of `chances` weighs row i of `actions`, or its only row. No state has more than `room` successors.
    """
    users, count = lengths.shape
    width, rows = int(lengths[-1, -1]) + 1, len(chances)
    means, starts = np.zeros((1 + users, rows)), np.zeros(rows + 1, dtype=np.int32)
    targets, weights = np.empty(rows * room, dtype=np.int32), np.empty(rows * room)
    ends, shares, place = np.empty(2**users, dtype=np.int64), np.empty(2**users), np.full(count, -1)
    filled = 0
    for row in range(rows):
        link, state = divmod(states[row], count)
        for option in range(chances.shape[1]):
            chance, action = chances[row, option], actions[min(row, len(actions) - 1), option]
            if chance == 0:
                continue
            ends[0], shares[0], ways, stride = state, chance, 1, 1
            for user in range(users - 1, -1, -1):
                sent = min(packets[user, local[user, action], own[user, link]], lengths[user, state])
                whole = int(sent)
                means[0, row] += chance * sent * gains[user, action]
                means[1 + user, row] += chance * sent
                for way in range(ways):
                    ends[way] -= whole * stride
                if sent > whole:
                    for way in range(ways):
                        ends[ways + way], shares[ways + way] = ends[way] - stride, shares[way] * (sent - whole)
                        shares[way] *= 1 - (sent - whole)
                    ways *= 2
                stride *= width
            for way in range(ways):
                if place[ends[way]] < starts[row]:
                    place[ends[way]], targets[filled], weights[filled] = filled, link * count + ends[way], 0.0
                    filled += 1
                weights[place[ends[way]]] += shares[way]
        starts[row + 1] = filled
    return means, weights[:filled].copy(), targets[:filled].copy(), starts
