"""A second search of one slot, for strong interference, where the best action has most users silent.

Its bound is the plain one: each user at its own best level, while all others are at their lowest. That is far looser
than the relaxation, but a box costs a thousandth as much, and a few loud users are enough to rule a box out.
Matthiesen, Hellings, Jorswieck and Utschick (IEEE Transactions on Signal Processing 68, 2020) use this bound for
continuous powers. `slot` has the symbols.
"""

import math
from typing import NamedTuple

import numpy as np

from massive_mimo_env.compiling import inlined, inner, vectorised
from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.optimum.per_slot.boxes import HIGH, LOW, SLACK, copy, split
from solvers.optimum.per_slot.slot import Slot, noise_at, value_at

_DEPTH = 400


class PlainStack(NamedTuple):
    """The boxes still to search. The search can stop at any time, and go on later."""

    boxes: Ints
    """Shape (depth, 2, users)."""
    noise: Floats
    """Shape (depth, users): X at each box's low corner."""
    terms: Floats
    """Shape (depth, users): each user's best term at that X. Their sum is the bound."""


@vectorised
def empty_stack(users: int) -> PlainStack:
    """Working space for so many users."""
    return PlainStack(np.empty((_DEPTH, 2, users), np.int64), np.empty((_DEPTH, users)), np.empty((_DEPTH, users)))


@inlined
def _set_term(slot: Slot, stack: PlainStack, place: int, user: int) -> None:
    """Going down, the rate falls and all else rises. So the scan stops once no lower level can do better."""
    low = stack.boxes[place, LOW, user]
    best = 0.0
    for level in range(stack.boxes[place, HIGH, user], low - 1, -1):
        power = slot.powers_mw[level]
        if power == 0:
            best = max(best, slot.savings[level])
            break
        sinr = power * slot.signal[user] / (stack.noise[place, user] + power * slot.self_interference[user])
        nats = math.log(1 + sinr) if sinr > 1e-3 else math.log1p(sinr)  # the first is faster
        best = max(best, slot.weights[user, level] * nats + slot.savings[level])
        if slot.weights[user, low] * nats + slot.savings[low] <= best:
            break
    stack.terms[place, user] = best


@inner
def begin(slot: Slot, box: Ints, stack: PlainStack) -> None:
    """Put a box at the bottom of the stack."""
    for end in range(2):
        copy(box[end], stack.boxes[0, end])
    noise_at(slot, box[LOW], stack.noise[0])
    for user in range(box.shape[1]):
        _set_term(slot, stack, 0, user)


@inlined
def _user_to_split(slot: Slot, box: Ints, terms: Floats) -> int:
    """A wide range of powers hides much interference, and a high term makes that matter. It is −1 for one action."""
    chosen = -1
    highest_priority = -1.0
    for user in range(len(terms)):
        if box[LOW, user] < box[HIGH, user]:
            low = slot.powers_mw[box[LOW, user]]
            high = slot.powers_mw[box[HIGH, user]]
            importance = terms[user] + 0.5 * slot.weights[user, box[HIGH, user]]
            priority = (high - low) * importance * high / (high + 2 * low)
            if chosen < 0 or priority > highest_priority:
                chosen = user
                highest_priority = priority
    return chosen


@inlined
def _halve(slot: Slot, stack: PlainStack, top: int, user: int) -> None:
    """Cut a user's range at its middle in linear power. The louder half goes on top."""
    low = stack.boxes[top, LOW, user]
    high = stack.boxes[top, HIGH, user]
    middle = high - 1
    while 2 * slot.powers_mw[middle] > slot.powers_mw[low] + slot.powers_mw[high]:
        middle -= 1
    split(stack.boxes, top, user, middle, False)
    _set_term(slot, stack, top, user)
    extra_power = slot.powers_mw[middle + 1] - slot.powers_mw[low]
    for other in range(stack.noise.shape[1]):
        stack.noise[top + 1, other] = stack.noise[top, other] + extra_power * slot.cross[user, other]
        _set_term(slot, stack, top + 1, other)


@inner
def _weights_ignore_power(slot: Slot) -> bool:
    """If so, some user is at the highest level: else all who transmit could go up one, to raise every SINR."""
    varying = 0
    for user in range(len(slot.weights)):
        varying += slot.weights[user, 0] != slot.weights[user, -1]
    return varying == 0 and slot.savings[0] == 0


@inner
def go_on(slot: Slot, stack: PlainStack, top: int, best: Ints, noise: Floats, most_boxes: int) -> int:
    """Search some more boxes, and improve `best` in place.

    Args:
        slot: The problem.
        stack: The boxes that are still to search. The call changes it.
        top: The place of its next box.
        best: The best levels known.
        noise: Working space.
        most_boxes: How many to search.

    Returns:
        The new `top`. It is negative once `best` is proved.
    """
    value = value_at(slot, best, noise)
    needed_level = len(slot.powers_mw) - 1 if _weights_ignore_power(slot) else 0
    for _ in range(most_boxes):
        if top < 0 or top + 1 == len(stack.boxes):
            break
        box = stack.boxes[top]
        bound = 0.0
        highest_level = 0
        for user in range(len(best)):
            bound += stack.terms[top, user]
            highest_level = max(highest_level, box[HIGH, user])
        if bound <= value * (1 + 10 * SLACK) or highest_level < needed_level:
            top -= 1
            continue
        user = _user_to_split(slot, box, stack.terms[top])
        if user >= 0:
            _halve(slot, stack, top, user)
            top += 1
        elif math.isfinite(bound):  # the bound of a single action is its value
            value = bound
            copy(box[LOW], best)
            top -= 1
        else:  # an overflow must not pass for a proof
            break
    return top


@inner
def remaining_bound(stack: PlainStack, top: int) -> float:
    """The highest bound of the boxes that are left."""
    highest = 0.0
    for place in range(top + 1):
        total = 0.0
        for user in range(stack.terms.shape[1]):
            total += stack.terms[place, user]
        highest = max(highest, total)
    return highest
