"""The best levels of a slot with known gains, by branch and bound.

A box shrinks by `dominance`, and by the bound of `relaxation`: that is a sum over users, so it also drops each level
at which it falls below the best action known. Where most users are silent, `plain_search` runs beside it, and
the first of the two to finish gives the proof.
"""

import math
from typing import NamedTuple

import numpy as np

from massive_mimo_env.compiling import inner, vectorised
from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.optimum.per_slot import plain_search
from solvers.optimum.per_slot.boxes import FEWEST_FOR_RESTART, HIGH, LOW, SLACK, UNPROVED, ZERO, copy, split
from solvers.optimum.per_slot.dominance import Corners, narrow
from solvers.optimum.per_slot.relaxation import GRID, Steps, TermTable, descend, greedy_bound, soft_maximum, tabulate
from solvers.optimum.per_slot.slot import Slot, climb, load_gains, restart, value_at

_DEPTH = 200
_MOST_ROUNDS = 24  # of tightening the bound of one box
_FEWEST_ROUNDS = 6
_TEMPERATURE = 0.5  # of the soft maximum, in shares of the bound's lead
_PLAIN_BOXES = 4000  # for each box of the relaxation
_RESTART_AFTER = 500  # boxes; a search that stops sooner restarts at its end
_SHRUNK = 0.9  # a box with so small a share of its steps left is narrowed again instead of split
_FINISHED, _NARROW_AGAIN, _SPLIT, _OVERFLOWED = range(4)  # the fates of a box


class _Workspace(NamedTuple):
    """Arrays that all slots of a batch reuse, since the inner functions cannot allocate."""

    boxes: Ints
    """Shape (depth, 2, users): the stack of boxes still to search."""
    bounds: Floats
    """Shape (depth, users, levels): the bound of each."""
    corners: Corners
    table: TermTable
    steps: Steps
    probabilities: Floats
    """Shape (users, levels): of the soft maximum."""
    target: Floats
    """Shape (users, levels): the next greedy bound."""
    noise: Floats
    candidate: Ints
    """The action at which the bound is highest."""
    root: Ints
    """The box of all actions, less the levels that are dominated."""
    plain: plain_search.PlainStack


@inner
def _trim(box: Ints, bound: Floats, floor: float, candidate: Ints) -> tuple[float, int]:
    """Drop the levels that cannot beat `floor`. Returns the bound's lead over it, and the steps left in the box."""
    lead = -floor
    for user in range(len(candidate)):
        candidate[user] = box[LOW, user]
        for level in range(box[LOW, user] + 1, box[HIGH, user] + 1):
            if bound[user, level] > bound[user, candidate[user]]:
                candidate[user] = level
        lead += bound[user, candidate[user]]
    steps_left = 0
    if lead > 0:
        for user in range(len(candidate)):
            highest = bound[user, candidate[user]]
            while highest - bound[user, box[LOW, user]] >= lead:
                box[LOW, user] += 1
            while highest - bound[user, box[HIGH, user]] >= lead:
                box[HIGH, user] -= 1
            steps_left += box[HIGH, user] - box[LOW, user]
    return lead, steps_left


@inner
def _branch(boxes: Ints, bounds: Floats, top: int, probabilities: Floats, powers_mw: Floats) -> None:
    """Split the user whose level the relaxation leaves most uncertain, at its mean. Loud users come first."""
    box = boxes[top]
    chosen_user = middle = ZERO
    highest_priority = -1.0
    lower_first = ZERO == 0
    for user in range(box.shape[1]):
        mean = mean_square = 0.0
        for level in range(box[LOW, user], box[HIGH, user] + 1):
            mean += probabilities[user, level] * level
            mean_square += probabilities[user, level] * level * level
        priority = (max(mean_square - mean * mean, 0.0) + 0.01) * powers_mw[round(mean)] ** 0.3
        if box[LOW, user] < box[HIGH, user] and priority > highest_priority:
            chosen_user = user
            highest_priority = priority
            middle = min(max(int(mean), box[LOW, user]), box[HIGH, user] - 1)
            lower_first = mean < middle + 0.5
    split(boxes, top, chosen_user, middle, lower_first)
    for user in range(box.shape[1]):
        copy(bounds[top, user], bounds[top + 1, user])


@inner
def _mostly_silent(levels: Ints) -> bool:
    silent = 0
    for level in levels:
        silent += level == 0
    return 2 * silent >= len(levels)


@inner
def _gap_left(slot: Slot, best: Ints, work: _Workspace, top: int, plain_top: int) -> float:
    """The most that any action can gain over `best`, by the boxes that each search has left."""
    value = value_at(slot, best, work.noise)
    gap = 0.0
    for place in range(top + 1):
        lead, _ = _trim(work.boxes[place], work.bounds[place], value, work.candidate)
        gap = np.inf if math.isnan(lead) else max(gap, lead)
    return max(min(gap, plain_search.remaining_bound(work.plain, plain_top) - value), 0.0)


@inner
def _climb_nearby(slot: Slot, best: Ints, work: _Workspace) -> float:
    """Improve `best` by steps of one level, and return its value."""
    return climb(slot, best, work.noise, ZERO + 1, len(best) - 1)


@inner
def _start_at_root(slot: Slot, best: Ints, work: _Workspace) -> float:
    """Find a good action in the first box, and a bound that is tight around it. Returns the action's value."""
    users, levels = slot.weights.shape
    box = work.boxes[0]
    bound = work.bounds[0]
    for end in range(2):
        copy(box[end], work.root[end])
    for user in range(users):
        best[user] = min(max(best[user], box[LOW, user]), box[HIGH, user])
    value = _climb_nearby(slot, best, work)
    for user in range(users):
        for level in range(levels):
            bound[user, level] = -abs(level - best[user] + 1e-3 * user / users)
    soft_maximum(box, bound, bound, 0.0, 1.0, work.probabilities)
    greedy_bound(slot, box, work.table, work.probabilities, work.steps, bound)
    plain_search.begin(slot, work.root, work.plain)
    return value


@inner
def _shrink(slot: Slot, best: Ints, value: float, top: int, work: _Workspace) -> tuple[float, int]:
    """Tighten the top box's bound while that pays. Returns the value of `best`, and the box's fate."""
    box = work.boxes[top]
    bound = work.bounds[top]
    first_steps = -1
    hopeless = False
    for tightening in range(_MOST_ROUNDS + 1):
        lead, steps_left = _trim(box, bound, value * (1 + 10 * SLACK), work.candidate)
        if math.isnan(lead):
            return value, _OVERFLOWED
        if lead > 0 and value_at(slot, work.candidate, work.noise) > value:
            copy(work.candidate, best)
            value = _climb_nearby(slot, best, work)
        first_steps = max(first_steps, steps_left)
        if steps_left <= _SHRUNK * first_steps:
            return value, _NARROW_AGAIN if steps_left else _FINISHED
        temperature = _TEMPERATURE * lead / min(steps_left, len(best))
        soft = soft_maximum(box, bound, bound, 0.0, temperature, work.probabilities)
        if tightening == _MOST_ROUNDS or hopeless:
            break
        greedy_bound(slot, box, work.table, work.probabilities, work.steps, work.target)
        lowest_possible = descend(box, bound, work.target, temperature, soft, work.probabilities)
        hopeless = lowest_possible > value + 0.15 * lead and tightening >= _FEWEST_ROUNDS
    return value, _SPLIT


@inner
def _search(slot: Slot, best: Ints, max_boxes: int, work: _Workspace) -> tuple[int, float]:
    """Improve `best` in place. Returns the boxes visited or `UNPROVED`, and the most that L may still gain.

    With no boxes, it only climbs a little.
    """
    users, levels = slot.weights.shape
    for user in range(users):
        work.boxes[0, LOW, user] = 0
        work.boxes[0, HIGH, user] = levels - 1
    if not max_boxes:
        climb(slot, best, work.noise, ZERO + 2, users - 1)
        return UNPROVED, np.inf
    value = value_at(slot, best, work.noise)
    top = ZERO
    plain_top = ZERO
    visited = 0
    while top >= 0:
        # The plain search takes its turn. If it finishes first, `best` is proved.
        if visited and _mostly_silent(best):
            plain_top = plain_search.go_on(slot, work.plain, plain_top, best, work.noise, ZERO + _PLAIN_BOXES)
            if plain_top < 0:
                break
            value = _climb_nearby(slot, best, work)

        # A long search may lack a good action, so it looks once from other starts. At its limit it gives up.
        if visited == min(max_boxes, _RESTART_AFTER) and max_boxes >= FEWEST_FOR_RESTART:
            value = restart(slot, best, work.candidate, work.noise)
        if visited >= max_boxes or top + 1 == len(work.boxes):
            climb(slot, best, work.noise, levels, users - 1)
            return UNPROVED, _gap_left(slot, best, work, top, plain_top)

        # The search with the relaxation takes one box.
        visited += 1
        if not narrow(slot, work.boxes[top], work.corners, visited > 1, SLACK * value):
            top -= 1
            continue
        tabulate(slot, work.boxes[top], work.corners, work.table)
        if visited == 1:
            value = _start_at_root(slot, best, work)
        value, fate = _shrink(slot, best, value, top, work)
        if fate == _OVERFLOWED:  # that must not pass for a proof
            return UNPROVED, np.inf
        if fate == _FINISHED:
            top -= 1
        elif fate == _SPLIT:
            _branch(work.boxes, work.bounds, top, work.probabilities, slot.powers_mw)
            top += 1
    return visited, 0.0


@vectorised
def solve_slots(
    gains: Floats,
    transmitters: Ints,
    weights: Floats,
    powers_mw: Floats,
    savings: Floats,
    max_boxes: int,
    levels: Ints,
    boxes: Ints,
    gaps: Floats,
) -> None:
    """Solve a batch of slots.

    Args:
        gains: Shape (slots, users, links per user), over the noise and per mW.
        transmitters: As in `Network`.
        weights: Shape (users, levels): the value of a unit of rate.
        powers_mw: Of each level.
        savings: Of each level: what it adds to the reward, beside the rate. The highest level's is zero.
        max_boxes: The most that one slot may take.
        levels: Shape (slots, users). They are improved in place.
        boxes: Gets the boxes that each slot's proof took, or `UNPROVED`.
        gaps: Gets the most that each slot's reward may still gain.
    """
    users, count = weights.shape
    slot = Slot(np.empty(users), np.zeros(users), np.zeros((users, users)), weights, powers_mw, math.log(2) * savings)
    most_steps = users * count
    work = _Workspace(
        boxes=np.empty((_DEPTH, 2, users), np.int64),
        bounds=np.empty((_DEPTH, users, count)),
        corners=Corners(np.empty((2, users)), np.empty((2, users)), np.empty((2, users)), np.empty((2, users))),
        table=TermTable(np.empty((users, GRID)), np.empty((users, count, GRID))),
        steps=Steps(
            users=np.empty(most_steps, np.int64),
            levels=np.empty(most_steps, np.int64),
            odds=np.empty(most_steps),
            noise=np.empty((most_steps, users)),
            credits=np.empty(most_steps),
            offsets=np.empty(count),
            envelope=np.empty(GRID),
        ),
        probabilities=np.empty((users, count)),
        target=np.zeros((users, count)),
        noise=np.empty(users),
        candidate=np.empty(users, np.int64),
        root=np.empty((2, users), np.int64),
        plain=plain_search.empty_stack(users),
    )
    for row in range(len(gains)):
        load_gains(slot, gains[row], transmitters)
        boxes[row], gap_nats = _search(slot, levels[row], max_boxes, work)
        gaps[row] = gap_nats / math.log(2)
