"""The compiled loops. They release the GIL, so that threads can share a sweep.

A state is the tuple of the users' local states (the bins of each user's own links). A *block*
fixes all of them but the last user's, so flat state = block·(local states) + last local state.
`local[u, a]` is the row of user u's table that joint action a selects. Scores are integers: their
sums are exact, so ties are real ties, and their maxima vectorise.
"""

import numpy as np

from massive_mimo_env.compiling import compiled
from massive_mimo_env.inputs.arrays import Floats, Ints

_LOWEST = -(2**63 - 1)


@compiled
def prune(
    scores: Ints,
    means: Ints,
    local: Ints,
    levels: int,
    path: Ints,
    actions: Ints,
    partial: Ints,
    count: int,
    slack: int,
) -> int:
    """Drop each candidate that another action beats by more than `slack` in every state below `path`.

    `path` holds the local states of the first users. The first `count` of `actions` ascend, and
    `partial` holds their scores from those users. Survivors move to the front of both; their number
    is returned. Local states vary independently, so the most by which a candidate can lead a rival
    is a sum of one maximum per remaining user.

    The first rival is a reference, the best action on average. The others are one power level
    nearer to it for one user: their scores move together, which makes that bound far tighter.
    """
    users, _, width = scores.shape
    fixed = len(path)
    reference, base, top = 0, 0, _LOWEST
    for i in range(count):
        mean = partial[i]
        for v in range(fixed, users):
            mean += means[v, local[v, actions[i]]]
        if mean > top:
            reference, base, top = actions[i], partial[i], mean
    kept = 0
    for i in range(count):
        action = actions[i]
        rival, lead, place = reference, partial[i] - base, 1
        while True:
            for v in range(fixed, users):
                row, other, most = local[v, action], local[v, rival], _LOWEST
                for s in range(width):
                    most = max(most, scores[v, row, s] - scores[v, other, s])
                lead += most
            if lead <= -slack and (lead < 0 or rival < action):  # a tie goes to the lower action
                break
            step = 0
            # At the last user, trying one more rival costs as much as keeping the candidate.
            while step == 0 and place < local.shape[1] and fixed < users - 1:
                step = place * np.sign(reference // place % levels - action // place % levels)
                place *= levels
            if step == 0:
                actions[kept], partial[kept] = action, partial[i]
                kept += 1
                break
            rival, lead = action + step, partial[i]
            for v in range(fixed):
                lead -= scores[v, local[v, rival], path[v]]
    return kept


@compiled
def descend(
    scores: Ints,
    means: Ints,
    local: Ints,
    levels: int,
    candidates: Ints,
    blocks: Ints,
    weights: Floats,
    slack: int,
    best: Ints,
    near: Ints,
    urgency: Floats,
) -> int:
    """Write the best action of every state in the ascending `blocks` to `best`.

    It walks down the tree of local states, pruning the candidates at each node. Runners-up within
    `slack` of the best go to `near` as (position in `best`, action); their number is returned.
    When `near` fills up, the half with the least regret per unit of state weight stays.
    """
    users, _, width = scores.shape
    last = users - 1
    actions = np.empty((users, len(candidates)), np.int32)
    partial = np.empty((users, len(candidates)), np.int64)
    counts, path = np.empty(users, np.int64), np.empty(users, np.int64)
    for i in range(len(candidates)):
        actions[0, i], partial[0, i] = candidates[i], 0
    counts[0] = len(candidates)
    top = np.empty(width, np.int64)
    winner = np.empty(width, np.int64)
    found, cutoff = 0, np.inf
    for b in range(len(blocks)):
        place = width**last
        for user in range(last):
            place //= width
            if b > 0 and blocks[b] // place == blocks[b - 1] // place:
                continue
            state = path[user] = blocks[b] // place % width
            for i in range(counts[user]):
                action = actions[user, i]
                actions[user + 1, i] = action
                partial[user + 1, i] = partial[user, i] + scores[user, local[user, action], state]
            counts[user + 1] = prune(
                scores,
                means,
                local,
                levels,
                path[: user + 1],
                actions[user + 1],
                partial[user + 1],
                counts[user],
                slack,
            )
        for s in range(width):
            top[s] = _LOWEST
        for i in range(counts[last]):
            action, before = actions[last, i], partial[last, i]
            row = local[last, action]
            for s in range(width):
                score = before + scores[last, row, s]
                winner[s] = action if score > top[s] else winner[s]
                top[s] = max(top[s], score)
        for s in range(width):
            best[b, s] = winner[s]
        if slack == 0:
            continue
        weight = weights[min(b, len(weights) - 1)]
        for i in range(counts[last]):
            action, before = actions[last, i], partial[last, i]
            row, close = local[last, action], 0
            for s in range(width):
                close += (top[s] - before - scores[last, row, s] < slack) & (winner[s] != action)
            for s in range(width if close else 0):
                regret = top[s] - before - scores[last, row, s]
                if regret < slack and winner[s] != action and regret < cutoff * weight[s]:
                    near[found, 0], near[found, 1], urgency[found] = b * width + s, action, regret / weight[s]
                    found += 1
                    if found == len(near):
                        cutoff, found = _halve(near, urgency)
    return found


@compiled
def _halve(near: Ints, urgency: Floats) -> tuple[float, int]:
    """Lower the cutoff until at most half of the runners-up pass it, and move those to the front."""
    cutoff, kept = 0.0, len(near)
    for i in range(kept):
        cutoff = max(cutoff, min(urgency[i], 1e300))
    while 2 * kept > len(near):
        cutoff, count, kept = cutoff / 2, kept, 0
        for i in range(count):
            if urgency[i] < cutoff:
                near[kept, 0], near[kept, 1], urgency[kept] = near[i, 0], near[i, 1], urgency[i]
                kept += 1
    return cutoff, kept


@compiled
def totals(rates: Floats, per_mw: Floats, local: Ints, blocks: Ints, weights: Floats, best: Ints) -> Floats:
    """The weighted sum of (EE, each user's rate) over the states of `blocks`, playing `best`."""
    users, _, width = rates.shape
    result = np.zeros(1 + users)
    for b in range(len(blocks)):
        weight, rest = weights[min(b, len(weights) - 1)], blocks[b]
        for user in range(users - 1, -1, -1):
            state, step = (0, 1) if user == users - 1 else (rest % width, 0)
            rest = rest if step else rest // width
            rate_sum = efficiency_sum = 0.0
            for s in range(width):
                row = local[user, best[b, s]]
                rate = weight[s] * rates[user, row, state + step * s]
                rate_sum += rate
                efficiency_sum += rate * per_mw[user, row]
            result[0] += efficiency_sum
            result[1 + user] += rate_sum
    return result


@compiled
def figures_at(rates: Floats, per_mw: Floats, local: Ints, states: Ints, actions: Ints) -> Floats:
    """(EE, each user's rate) for each pair of a flat state and a joint action."""
    users, _, width = rates.shape
    result = np.zeros((len(states), 1 + users))
    for i in range(len(states)):
        rest = np.uint32(states[i])  # a narrow division is faster, and every flat state fits
        for user in range(users - 1, -1, -1):
            row, own = local[user, actions[i]], rest % np.uint32(width)
            rest = np.uint32(rest // np.uint32(width))
            result[i, 1 + user] = rates[user, row, own]
            result[i, 0] += rates[user, row, own] * per_mw[user, row]
    return result


@compiled
def choose(starts: Ints, gains: Floats, prices: Floats, chosen: Ints) -> Floats:
    """In each group of rows of `gains`, pick the one worth most at `prices`, or -1 if none gains.

    Returns the sum of the rows picked.
    """
    result = np.zeros(len(prices))
    for group in range(len(chosen)):
        pick, top = -1, 0.0
        for row in range(starts[group], starts[group + 1]):
            worth = 0.0
            for j in range(len(prices)):
                worth += gains[row, j] * prices[j]
            if worth > top:
                pick, top = row, worth
        chosen[group] = pick
        for j in range(len(prices) if pick >= 0 else 0):
            result[j] += gains[pick, j]
    return result


@compiled
def along_link(matrix: Floats, reach: int, source: Floats, target: Floats, stride: int) -> None:
    """Apply one link's matrix, zero beyond `reach` of its diagonal, to a vector over flat states."""
    bins = len(matrix)
    for start in range(0, len(source), bins * stride):
        for i in range(bins):
            low, high = max(0, i - reach), min(bins, i + reach + 1)
            at = start + i * stride
            if stride < 16:
                for k in range(stride):
                    total = 0.0
                    for j in range(low, high):
                        total += matrix[i, j] * source[start + j * stride + k]
                    target[at + k] = total
                continue
            out = target[at : at + stride]
            for k in range(stride):
                out[k] = 0.0
            for j in range(low, high):
                share, part = matrix[i, j], source[start + j * stride : start + (j + 1) * stride]
                for k in range(stride):
                    out[k] += share * part[k]
