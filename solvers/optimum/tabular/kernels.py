"""The compiled loops. They release the GIL, so that threads can share a sweep.

A state is the tuple of the users' local states (the bins of each user's own links). A *block*
fixes all of them but the last user's, so flat state = block·(local states) + last local state.
`local_actions[u, a]` is the row of user u's table that joint action a selects. Scores are integers: their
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
    local_actions: Ints,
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
    reference = 0
    reference_score = 0
    best_mean = _LOWEST
    for i in range(count):
        mean = partial[i]
        for user in range(fixed, users):
            mean += means[user, local_actions[user, actions[i]]]
        if mean > best_mean:
            reference = actions[i]
            reference_score = partial[i]
            best_mean = mean
    kept = 0
    for i in range(count):
        action = actions[i]
        rival = reference
        lead = partial[i] - reference_score
        stride = 1
        while True:
            for user in range(fixed, users):
                row = local_actions[user, action]
                other = local_actions[user, rival]
                most = _LOWEST
                for state in range(width):
                    most = max(most, scores[user, row, state] - scores[user, other, state])
                lead += most
            if lead <= -slack and (lead < 0 or rival < action):  # a tie goes to the lower action
                break
            step = 0
            # At the last user, trying one more rival costs as much as keeping the candidate.
            while step == 0 and stride < local_actions.shape[1] and fixed < users - 1:
                step = stride * np.sign(reference // stride % levels - action // stride % levels)
                stride *= levels
            if step == 0:
                actions[kept] = action
                partial[kept] = partial[i]
                kept += 1
                break
            rival = action + step
            lead = partial[i]
            for user in range(fixed):
                lead -= scores[user, local_actions[user, rival], path[user]]
    return kept


@compiled
def descend(
    scores: Ints,
    means: Ints,
    local_actions: Ints,
    levels: int,
    candidates: Ints,
    blocks: Ints,
    weights: Floats,
    slack: int,
    best: Ints,
    near_positions: Ints,
    near_actions: Ints,
    near_urgency: Floats,
) -> int:
    """Write the best action of every state in the ascending `blocks` to `best`.

    It walks down the tree of local states, pruning the candidates at each node. Runners-up within
    `slack` of the best are listed by their position in `best` and their action; their number is returned.
    When the list fills up, the half with the least regret per unit of state weight (`near_urgency`) stays.
    """
    users, _, width = scores.shape
    last = users - 1
    actions = np.empty((users, len(candidates)), np.int32)
    partial = np.empty((users, len(candidates)), np.int64)
    counts = np.empty(users, np.int64)
    path = np.empty(users, np.int64)
    for i in range(len(candidates)):
        actions[0, i] = candidates[i]
        partial[0, i] = 0
    counts[0] = len(candidates)
    best_score = np.empty(width, np.int64)
    winner = np.empty(width, np.int64)
    found = 0
    cutoff = np.inf
    for block in range(len(blocks)):
        stride = width**last
        for user in range(last):
            stride //= width
            if block > 0 and blocks[block] // stride == blocks[block - 1] // stride:
                continue
            state = path[user] = blocks[block] // stride % width
            for i in range(counts[user]):
                action = actions[user, i]
                actions[user + 1, i] = action
                partial[user + 1, i] = partial[user, i] + scores[user, local_actions[user, action], state]
            counts[user + 1] = prune(
                scores,
                means,
                local_actions,
                levels,
                path[: user + 1],
                actions[user + 1],
                partial[user + 1],
                counts[user],
                slack,
            )
        for local_state in range(width):
            best_score[local_state] = _LOWEST
        for i in range(counts[last]):
            action = actions[last, i]
            score_so_far = partial[last, i]
            row = local_actions[last, action]
            for local_state in range(width):
                score = score_so_far + scores[last, row, local_state]
                winner[local_state] = action if score > best_score[local_state] else winner[local_state]
                best_score[local_state] = max(best_score[local_state], score)
        for local_state in range(width):
            best[block, local_state] = winner[local_state]
        if slack == 0:
            continue
        weight = weights[min(block, len(weights) - 1)]
        for i in range(counts[last]):
            action = actions[last, i]
            score_so_far = partial[last, i]
            row = local_actions[last, action]
            close = 0
            for local_state in range(width):
                close += (best_score[local_state] - score_so_far - scores[last, row, local_state] < slack) & (
                    winner[local_state] != action
                )
            if not close:
                continue
            for local_state in range(width):
                regret = best_score[local_state] - score_so_far - scores[last, row, local_state]
                if regret < slack and winner[local_state] != action and regret < cutoff * weight[local_state]:
                    near_positions[found] = block * width + local_state
                    near_actions[found] = action
                    near_urgency[found] = regret / weight[local_state]
                    found += 1
                    if found == len(near_positions):
                        cutoff, found = _halve(near_positions, near_actions, near_urgency)
    return found


@compiled
def _halve(positions: Ints, actions: Ints, urgency: Floats) -> tuple[float, int]:
    """Lower the cutoff until at most half of the runners-up pass it, and move those to the front."""
    cutoff = 0.0
    kept = len(positions)
    for i in range(kept):
        cutoff = max(cutoff, min(urgency[i], 1e300))
    while 2 * kept > len(positions):
        cutoff /= 2
        count = kept
        kept = 0
        for i in range(count):
            if urgency[i] < cutoff:
                positions[kept] = positions[i]
                actions[kept] = actions[i]
                urgency[kept] = urgency[i]
                kept += 1
    return cutoff, kept


@compiled
def totals(
    rates: Floats, objective_weights: Floats, local_actions: Ints, blocks: Ints, weights: Floats, actions: Ints
) -> tuple[float, Floats]:
    """The objective and each user's rate, summed with `weights` over the states of `blocks`, under `actions`."""
    users, _, width = rates.shape
    objective = 0.0
    total_rates = np.zeros(users)
    for block in range(len(blocks)):
        weight = weights[min(block, len(weights) - 1)]
        remaining_digits = blocks[block]
        for user in range(users - 1, -1, -1):
            # Within a block, the last user's local state takes every value, and the others' stay as they are.
            if user == users - 1:
                first_state = 0
                state_step = 1
            else:
                first_state = remaining_digits % width
                state_step = 0
                remaining_digits //= width
            rate_sum = objective_sum = 0.0
            for column in range(width):
                row = local_actions[user, actions[block, column]]
                rate = weight[column] * rates[user, row, first_state + state_step * column]
                rate_sum += rate
                objective_sum += rate * objective_weights[user, row]
            objective += objective_sum
            total_rates[user] += rate_sum
    return objective, total_rates


@compiled
def metrics_at(
    rates: Floats, objective_weights: Floats, local_actions: Ints, states: Ints, actions: Ints
) -> tuple[Floats, Floats]:
    """The objective and each user's rate, for each pair of a flat state and a joint action."""
    users, _, width = rates.shape
    objective = np.zeros(len(states))
    pair_rates = np.empty((len(states), users))
    for pair in range(len(states)):
        remaining_digits = np.uint32(states[pair])  # a narrow division is faster, and every flat state fits
        for user in range(users - 1, -1, -1):
            row = local_actions[user, actions[pair]]
            rate = rates[user, row, remaining_digits % np.uint32(width)]
            remaining_digits = np.uint32(remaining_digits // np.uint32(width))
            pair_rates[pair, user] = rate
            objective[pair] += rate * objective_weights[user, row]
    return objective, pair_rates


@compiled
def choose(
    starts: Ints, objective_gains: Floats, rate_gains: Floats, objective_price: float, multipliers: Floats, chosen: Ints
) -> tuple[float, Floats]:
    """In each group of rows, write to `chosen` the one that gains most at these prices, or -1 if none gains.

    Group g has the rows from `starts[g]` up to `starts[g + 1]`. Returns the summed gains of the chosen rows.
    """
    objective = 0.0
    rates = np.zeros(len(multipliers))
    for group in range(len(chosen)):
        best_row = -1
        best_value = 0.0
        for row in range(starts[group], starts[group + 1]):
            value = objective_gains[row] * objective_price
            for user in range(len(multipliers)):
                value += rate_gains[row, user] * multipliers[user]
            if value > best_value:
                best_row = row
                best_value = value
        chosen[group] = best_row
        if best_row >= 0:
            objective += objective_gains[best_row]
            for user in range(len(multipliers)):
                rates[user] += rate_gains[best_row, user]
    return objective, rates


@compiled
def along_link(matrix: Floats, reach: int, source: Floats, target: Floats, stride: int) -> None:
    """Apply one link's matrix, zero beyond `reach` of its diagonal, to a vector over flat states."""
    bins = len(matrix)
    for start in range(0, len(source), bins * stride):
        for i in range(bins):
            low = max(0, i - reach)
            high = min(bins, i + reach + 1)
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
                share = matrix[i, j]
                part = source[start + j * stride : start + (j + 1) * stride]
                for k in range(stride):
                    out[k] += share * part[k]


@compiled
def total_by_action(values: Floats, weights: Floats, actions: Ints) -> float:
    """The sum with `weights`, over states in blocks, of a value that depends on the joint action alone."""
    total = 0.0
    for block in range(len(actions)):
        weight = weights[min(block, len(weights) - 1)]
        block_total = 0.0
        for column in range(actions.shape[1]):
            block_total += weight[column] * values[actions[block, column]]
        total += block_total
    return total
