"""The best levels of a slot with binned links, by branch and bound.

A user's rate is Σ_n weight_n·signal_n(a_u)·Π_v factor_n(a_v), over the nodes of the quadrature. Signals rise with
the level and factors fall, so the corners of a box bound each node's part of a step's gain. That gives dominance, as
for known gains. The bound gives each user its best level while the others are at their lowest.
"""

import math
from typing import NamedTuple

import numpy as np

from massive_mimo_env.compiling import inner, vectorised
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints
from massive_mimo_env.radio.factor_tables import FactorTables
from massive_mimo_env.radio.kernels import times_factor
from solvers.optimum.per_slot.boxes import HIGH, LOW, SLACK, UNPROVED, ZERO, copy, split


class _BinnedSlot(NamedTuple):
    """One slot's problem."""

    factors: Floats
    """Shape (senders, levels, users, nodes). A user's factor from itself is its signal."""
    node_weights: Floats
    weights: Floats
    """Shape (users, levels): the value of a unit of rate."""
    savings: Floats
    """Of each level: what it adds to the reward, beside the rate."""


class _Corners(NamedTuple):
    """The low and the high corner of a box."""

    levels: Ints
    """Shape (2, users)."""
    products: Floats
    """Shape (2, users, nodes): weight_n·Π_v factor_n at those levels."""


@inner
def _fill(
    tables: FactorTables, bins: Ints, link_of: Ints, factors: Floats, filled: Bools, sender: int, level: int
) -> None:
    """Compute the factors of one sender's level, unless they are `filled`. `link_of` is [sender, user], or −1."""
    if filled[sender, level]:
        return
    filled[sender, level] = True
    for user in range(len(bins)):
        link = link_of[sender, user]
        row = factors[sender, level, user]
        for node in range(len(row)):
            row[node] = 1.0
        if tables.powers[level] == 0:
            if link == 0:  # it has no signal, and does no harm
                for node in range(len(row)):
                    row[node] = 0.0
        elif link >= 0:
            place = tables.places[user, link] + tables.level_places[level]
            times_factor(tables.factors[min(link, 1), bins[user, link]], place, row, len(row))
        for node in range(len(row)):
            row[node] = max(row[node], 1e-100)


@inner
def _set_corner(slot: _BinnedSlot, corners: _Corners, end: int, levels: Ints) -> None:
    copy(levels, corners.levels[end])
    for user in range(len(levels)):
        product = corners.products[end, user]
        copy(slot.node_weights, product)
        for sender in range(len(levels)):
            if sender != user:
                row = slot.factors[sender, levels[sender], user]
                for node in range(len(row)):
                    product[node] *= row[node]


@inner
def _bound(slot: _BinnedSlot, low: Ints, high: Ints, products: Floats) -> float:
    """The sum over users of the best term between `low` and `high`, with the others' `products` held."""
    total = 0.0
    for user in range(len(low)):
        best_term = 0.0
        product = products[user]
        for level in range(low[user], high[user] + 1):
            signal = slot.factors[user, level, user]
            rate = 0.0
            for node in range(len(signal)):
                rate += signal[node] * product[node]
            best_term = max(best_term, slot.weights[user, level] * rate + slot.savings[level])
        total += best_term
    return total


@inner
def _step_gain(slot: _BinnedSlot, corners: _Corners, user: int, level: int, towards: int) -> float:
    """The least gain of the step between `level` and the next, if it is taken `towards` `LOW` or `HIGH`."""
    origin = 1 - towards
    sign = 1.0 if towards == HIGH else -1.0
    total = 0.0
    for other in range(len(slot.weights)):
        below = slot.factors[user, level, other]
        above = slot.factors[user, level + 1, other]
        part = 0.0
        if other == user:
            weight_below = sign * slot.weights[user, level]
            weight_above = sign * slot.weights[user, level + 1]
            largest = corners.products[LOW, user]
            smallest = corners.products[HIGH, user]
            for node in range(len(below)):
                change = weight_above * above[node] - weight_below * below[node]
                part += min(change * largest[node], change * smallest[node])
            total += part + sign * (slot.savings[level + 1] - slot.savings[level])
        else:
            signal = slot.factors[other, corners.levels[towards, other], other]
            product = corners.products[origin, other]
            own_factor = slot.factors[user, corners.levels[origin, user], other]
            for node in range(len(below)):
                part += signal[node] * product[node] / own_factor[node] * (below[node] - above[node])
            total -= sign * part * slot.weights[other, corners.levels[origin, other]]
    return total


@inner
def _drop_dominated(slot: _BinnedSlot, box: Ints, corners: _Corners, outwards: bool, slack: float) -> bool:
    """Drop each end of a range that a step inwards, or `outwards`, beats. Returns whether any was dropped."""
    users, count = slot.weights.shape
    dropped = False
    for user in range(users):
        for end in range(2):
            towards = end if outwards else 1 - end
            last_level = count - 1 if towards == HIGH else 0
            while box[end, user] != last_level and (outwards or box[LOW, user] < box[HIGH, user]):
                lower_level = box[end, user] if towards == HIGH else box[end, user] - 1
                if _step_gain(slot, corners, user, lower_level, towards) <= slack:
                    break
                box[end, user] += 1 if end == LOW else -1
                dropped = True
                if box[LOW, user] > box[HIGH, user]:
                    return True
    return dropped


@inner
def _narrow(slot: _BinnedSlot, box: Ints, corners: _Corners, floor: float) -> float:
    """Apply dominance until nothing drops. Returns the bound, or 0 if the box cannot beat `floor` or hold the best."""
    while True:
        for end in range(2):
            _set_corner(slot, corners, end, box[end])
        bound = _bound(slot, box[LOW], box[HIGH], corners.products[LOW])
        if bound <= floor:
            return 0.0
        dropped = False
        for attempt in range(2 if floor else 1):  # steps may leave the box, once there are other boxes
            dropped = dropped or _drop_dominated(slot, box, corners, attempt == 1, SLACK * bound)
        if not dropped:
            return bound
        for user in range(box.shape[1]):
            if box[LOW, user] > box[HIGH, user]:
                return 0.0


@inner
def _user_to_split(slot: _BinnedSlot, box: Ints, corners: _Corners) -> int:
    """The user whose range leaves most open in the others' terms, or −1 if the box is a single action."""
    chosen = ZERO - 1
    most_harm = 0.0
    for user in range(box.shape[1]):
        if box[LOW, user] == box[HIGH, user]:
            continue
        harm = 0.0
        for other in range(box.shape[1]):
            if other == user:
                continue
            quiet = slot.factors[user, box[LOW, user], other]
            loud = slot.factors[user, box[HIGH, user], other]
            signal = slot.factors[other, box[HIGH, other], other]
            weight = slot.weights[other, box[LOW, other]]
            for node in range(len(signal)):
                harm += weight * signal[node] * corners.products[LOW, other, node] * (1 - loud[node] / quiet[node])
        if chosen < 0 or harm > most_harm:
            chosen = user
            most_harm = max(harm, 0.0)
    return chosen


@inner
def _search(slot: _BinnedSlot, best: Ints, max_boxes: int, stack: Ints, corners: _Corners) -> tuple[int, float]:
    """Improve `best` in place, with all factors filled in. Returns the boxes visited or `UNPROVED`, and a bound."""
    if not max_boxes:
        return UNPROVED, np.inf
    users, count = slot.weights.shape
    for user in range(users):
        stack[0, LOW, user] = 0
        stack[0, HIGH, user] = count - 1
    value = 0.0
    top = ZERO
    visited = 0
    while top >= 0:
        if visited == max_boxes:
            highest = value
            for place in range(top + 1):
                highest = max(highest, _narrow(slot, stack[place], corners, value))
            return UNPROVED, highest
        visited += 1
        box = stack[top]
        bound = _narrow(slot, box, corners, value * (1 + SLACK))
        if not bound:
            top -= 1
            continue
        user = _user_to_split(slot, box, corners)
        if user < 0:  # the bound of a single action is its value
            value = bound
            copy(box[LOW], best)
            top -= 1
        else:
            middle = (box[LOW, user] + box[HIGH, user]) // 2
            split(stack, top, user, middle, best[user] <= middle)
            top += 1
    return visited, value


@inner
def _climb(
    tables: FactorTables, bins: Ints, link_of: Ints, filled: Bools, slot: _BinnedSlot, best: Ints, corners: _Corners
) -> float:
    """Improve `best` without a proof, and return its value. All users move at once, by one level at a time."""
    users, count = slot.weights.shape
    value = -1.0
    while True:
        for user in range(users):
            for level in range(max(best[user] - 1, 0), min(best[user] + 2, count)):
                _fill(tables, bins, link_of, slot.factors, filled, user, level)
        _set_corner(slot, corners, ZERO + LOW, best)
        reached = _bound(slot, best, best, corners.products[LOW])
        if not reached > value:
            if value >= 0:
                copy(corners.levels[HIGH], best)  # those of the round before
            return value
        value = reached
        copy(best, corners.levels[HIGH])
        for user in range(users):
            copy(corners.products[LOW, user], corners.products[HIGH, user])
        for user in range(users):
            for towards in range(2):
                lower_level = corners.levels[LOW, user] - 1 + towards
                if 0 <= lower_level < count - 1 and _step_gain(slot, corners, user, lower_level, towards) > 0:
                    best[user] = lower_level + towards


@vectorised
def solve_slots(
    bins: Ints,
    tables: FactorTables,
    node_weights: Floats,
    weights: Floats,
    savings: Floats,
    max_boxes: int,
    levels: Ints,
    boxes: Ints,
    gaps: Floats,
) -> None:
    """Solve a batch of slots.

    Args:
        bins: Shape (slots, users, links per user).
        tables: The rate tables of the `LinkModel`.
        node_weights: Of the first nodes. The last includes the weight of all later ones.
        weights: Shape (users, levels): the value of a unit of rate.
        savings: Of each level: what it adds to the reward, beside the rate. None is negative.
        max_boxes: The most that one slot may take.
        levels: Shape (slots, users). They are improved in place.
        boxes: Gets the boxes that each slot's proof took, or `UNPROVED`.
        gaps: Gets the most that each slot's reward may still gain.
    """
    users, count = weights.shape
    slot = _BinnedSlot(np.empty((users, count, users, len(node_weights))), node_weights, weights, savings)
    corners = _Corners(np.empty((2, users), np.int64), np.empty((2, users, len(node_weights))))
    filled = np.empty((users, count), np.bool_)
    stack = np.empty((users * (int(math.log2(count)) + 1) + 2, 2, users), np.int64)
    link_of = np.full((users, users), -1)
    for user in range(users):
        for link in range(tables.transmitters.shape[1]):
            link_of[tables.transmitters[user, link], user] = link
    for row in range(len(bins)):
        for user in range(users):
            for level in range(count):
                filled[user, level] = False
                if max_boxes:  # a climb needs only a few levels
                    _fill(tables, bins[row], link_of, slot.factors, filled, user, level)
        boxes[row], bound = _search(slot, levels[row], max_boxes, stack, corners)
        gaps[row] = 0.0
        if boxes[row] == UNPROVED:
            gaps[row] = max(bound - _climb(tables, bins[row], link_of, filled, slot, levels[row], corners), 0.0)
