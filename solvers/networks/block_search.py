"""The best levels of a slot with known gains, by branch and bound.

A box shrinks by `dominance`, and by the bound of `relaxation`: that is a sum over users, so it also drops each level
at which it falls below the best action known.
"""

import math
from typing import Any

import numpy as np

from massive_mimo_env.compiling import inner, vectorised
from solvers.networks.boxes import SLACK, ZERO, copy, split
from solvers.networks.dominance import narrow
from solvers.networks.relaxation import GRID, descend, greedy_bound, smoothed, tabulate
from solvers.networks.slot import climb, value_at

_DEPTH = 200
_ROUNDS, _FEWEST_ROUNDS = 24, 6  # of the bound, in one box
_HEAT = 0.5  # of the smoothing, in shares of the bound's lead
_SHRUNK = 0.9  # a box with so few of its steps left is narrowed again instead of split


@inner
def _probe(box: Any, worth: Any, floor: float, choice: Any) -> tuple[float, int]:
    """Drop the levels that cannot beat `floor`. Returns the bound's lead over it, and the steps left in the box."""
    lead, steps = -floor, 0
    for user in range(len(choice)):
        choice[user] = box[0, user]
        for level in range(box[0, user] + 1, box[1, user] + 1):
            if worth[user, level] > worth[user, choice[user]]:
                choice[user] = level
        lead += worth[user, choice[user]]
    for user in range(len(choice) if lead > 0 else 0):
        for end in range(2):
            while worth[user, choice[user]] - worth[user, box[end, user]] >= lead:
                box[end, user] += 1 - 2 * end
        steps += box[1, user] - box[0, user]
    return lead, steps


@inner
def _branch(stack: Any, worths: Any, top: int, chances: Any, powers: Any) -> None:
    """Split the user whose level the relaxation leaves most in doubt, at its mean. Loud users come first."""
    box, chosen, most, middle, lower_first = stack[top], ZERO, -1.0, ZERO, ZERO == 0
    for user in range(box.shape[1]):
        mean, square = 0.0, 0.0
        for level in range(box[0, user], box[1, user] + 1):
            mean, square = mean + chances[user, level] * level, square + chances[user, level] * level * level
        doubt = (max(square - mean * mean, 0.0) + 0.01) * powers[round(mean)] ** 0.3
        if box[0, user] < box[1, user] and doubt > most:
            chosen, most, middle = user, doubt, min(max(int(mean), box[0, user]), box[1, user] - 1)
            lower_first = mean < middle + 0.5
    split(stack, top, chosen, middle, lower_first)
    for user in range(box.shape[1]):
        copy(worths[top, user], worths[top + 1, user])


@inner
def _search(slot: Any, best: Any, limit: int, stack: Any, worths: Any, room: Any, work: Any) -> int:
    """Improves `best` in place. Returns the boxes visited, or −1 if `limit` was reached without a proof.

    With a limit of 0, it only climbs to a nearby peak.
    """
    users, levels = slot[3].shape
    ends, grid, terms, chances, target, noise, choice = work
    near = ZERO + 1
    for user in range(users):
        stack[0, 0, user], stack[0, 1, user] = 0, levels - 1
    value, top, visited = value_at(slot, best, noise), ZERO, 0
    while top >= 0:
        if visited >= limit or top + 1 == len(stack):
            climb(slot, best, noise, levels if limit else 2)
            return -1
        visited += 1
        box, worth = stack[top], worths[top]
        if not narrow(slot, box, ends, visited > 1, SLACK * value):
            top -= 1
            continue
        tabulate(slot, box, ends, grid, terms)
        if visited == 1:
            for user in range(users):
                best[user] = min(max(best[user], box[0, user]), box[1, user])
            value = climb(slot, best, noise, near)
            for user in range(users):
                for level in range(levels):
                    worth[user, level] = -abs(level - best[user] + 1e-3 * user / users)
            smoothed(box, worth, worth, 0.0, 1.0, chances)
            greedy_bound(slot, box, grid, terms, chances, worth, room)
        first, steps, hopeless = -1, 0, False
        for turn in range(_ROUNDS + 1):
            lead, steps = _probe(box, worth, value * (1 + 10 * SLACK), choice)
            if math.isnan(lead):  # an overflow must not pass for a proof
                return -1
            if lead > 0 and value_at(slot, choice, noise) > value:
                copy(choice, best)
                value = climb(slot, best, noise, near)
            first = max(first, steps)
            if steps <= _SHRUNK * first:
                break
            heat = _HEAT * lead / min(steps, users)
            soft = smoothed(box, worth, worth, 0.0, heat, chances)
            if turn == _ROUNDS or hopeless:
                break
            greedy_bound(slot, box, grid, terms, chances, target, room)
            hopeless = descend(box, worth, target, heat, soft, chances) > value + 0.15 * lead and turn >= _FEWEST_ROUNDS
        if steps == 0:
            top -= 1
        elif steps > _SHRUNK * first:
            _branch(stack, worths, top, chances, slot[4])
            top += 1
    return visited


@vectorised
def solve_slots(gains: Any, transmitters: Any, weights: Any, powers: Any, limit: int, levels: Any, boxes: Any) -> None:
    """For gains (n, U, links): improves `levels` (n, U) in place, and counts the `boxes` as `_search` does."""
    users = len(transmitters)
    signal, own, cross = np.empty(users), np.zeros(users), np.zeros((users, users))
    steps = weights.size
    stack, worths = np.empty((_DEPTH, 2, users), np.int64), np.empty((_DEPTH, users, len(powers)))
    room = (
        np.empty((2, steps), np.int64),
        np.empty(steps),
        np.empty((steps, users)),
        np.empty(steps),
        np.empty(len(powers)),
        np.empty(GRID),
    )
    tables = np.empty((2, 4, users)), np.empty((users, GRID)), np.empty((users, len(powers), GRID))
    work = (*tables, np.empty(weights.shape), np.zeros(weights.shape), np.empty(users), np.empty(users, np.int64))
    for row in range(len(gains)):
        for user in range(users):
            signal[user] = gains[row, user, 0]
            for link in range(1, transmitters.shape[1]):
                cross[transmitters[user, link], user] = gains[row, user, link]
            own[user], cross[user, user] = cross[user, user], 0.0
        boxes[row] = _search((signal, own, cross, weights, powers), levels[row], limit, stack, worths, room, work)
