"""A bound on a box that is a sum over users: L(a) <= Σ_v bound[v, a_v]. `slot` has the symbols.

User u's term f(a_u, X) is convex in X. For any offsets c, so is its *envelope* h(X) = max_l f(l, X) − c_l, and
f <= h(X) + c(a_u). Raise the others from the low corner to the high one, a level at a time and in any order, and
credit each step with what it does to h. By convexity those credits add up to at least h at every action (Edmonds's
greedy bound).

Averages of such bounds are bounds. Frank-Wolfe steps on a soft maximum choose them: that gives each level a
probability, and the likeliest steps come first. In the limit this is the linear relaxation with one factor per user,
which is exact where users only gain from each other's rises.
"""

import math
from typing import NamedTuple

import numpy as np

from massive_mimo_env.compiling import inlined, inner
from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.optimum.per_slot.boxes import HIGH, LOW
from solvers.optimum.per_slot.dominance import Corners
from solvers.optimum.per_slot.slot import Slot, noise_at, term

GRID = 17
"""The number of values of X at which h is taken. Between them it is linear, and so above the true one."""
_LIKELY = 0.02  # a level's probability, over that of a uniform choice, from which it shapes the envelope
_LINE_SEARCH_STEPS = 8


class TermTable(NamedTuple):
    """Each user's term, from the least X of a box to the most."""

    grid: Floats
    """Shape (users, GRID): the values of X."""
    terms: Floats
    """Shape (users, levels, GRID)."""


class Steps(NamedTuple):
    """Working space for the steps from a box's low corner to its high one, in the order in which they are taken."""

    users: Ints
    """Who takes each step."""
    levels: Ints
    """The level that it reaches."""
    odds: Floats
    """The odds that the user is at that level or above."""
    noise: Floats
    """Shape (steps + 1, users): X after so many steps."""
    credits: Floats
    """What each step does to all envelopes."""
    offsets: Floats
    """One user's c, for each level."""
    envelope: Floats
    """One user's h, on its grid."""


@inner
def tabulate(slot: Slot, box: Ints, corners: Corners, table: TermTable) -> None:
    """Fill in the table for a box, on a geometric grid."""
    for user in range(len(table.grid)):
        noise = corners.noise[LOW, user]
        ratio = (corners.noise[HIGH, user] * (1 + 1e-13) / noise) ** (1 / (GRID - 1))
        for point in range(GRID):
            table.grid[user, point] = noise
            noise *= ratio
        for level in range(box[LOW, user], box[HIGH, user] + 1):
            for point in range(GRID):
                table.terms[user, level, point] = term(slot, user, level, table.grid[user, point])


@inner
def soft_maximum(
    box: Ints, bound: Floats, target: Floats, share: float, temperature: float, probabilities: Floats
) -> float:
    """The soft maximum of the bound that lies `share` of the way to `target`. It writes each level's probability."""
    total = 0.0
    for user in range(box.shape[1]):
        levels = range(box[LOW, user], box[HIGH, user] + 1)
        highest = -np.inf
        for level in levels:
            probabilities[user, level] = bound[user, level] + share * (target[user, level] - bound[user, level])
            highest = max(highest, probabilities[user, level])
        mass = 0.0
        for level in levels:
            exponent = (probabilities[user, level] - highest) / temperature
            if exponent == 0:
                probabilities[user, level] = 1.0
            else:
                probabilities[user, level] = math.exp(exponent) if exponent > -300 else 0.0
            mass += probabilities[user, level]
        for level in levels:
            probabilities[user, level] /= mass
        total += highest + (temperature * math.log(mass) if mass > 1 else 0.0)
    return total


@inner
def _order_steps(box: Ints, probabilities: Floats, steps: Steps) -> int:
    """List the steps by falling odds, with an insertion sort. Returns their number."""
    count = 0
    for user in range(box.shape[1]):
        below = 1e-300
        for level in range(box[LOW, user] + 1, box[HIGH, user] + 1):
            below += probabilities[user, level - 1]
            above = 1e-300
            for higher in range(level, box[HIGH, user] + 1):
                above += probabilities[user, higher]
            odds = min(above / below, 1e300)
            place = count
            while place and steps.odds[place - 1] < odds:
                steps.odds[place] = steps.odds[place - 1]
                steps.users[place] = steps.users[place - 1]
                steps.levels[place] = steps.levels[place - 1]
                place -= 1
            steps.odds[place] = odds
            steps.users[place] = user
            steps.levels[place] = level
            count += 1
    return count


@inlined
def _interpolate(grid: Floats, values: Floats, noise: float) -> float:
    point = 0
    while point < GRID - 2 and grid[point + 1] < noise:
        point += 1
    rise = values[point + 1] - values[point]
    return values[point] + rise * (noise - grid[point]) / max(grid[point + 1] - grid[point], 1e-300)


@inlined
def _set_envelope(box: Ints, table: TermTable, probabilities: Floats, steps: Steps, count: int, user: int) -> None:
    """Choose a user's offsets so that each of its levels is best at the X that goes with it, and take the envelope."""
    low = box[LOW, user]
    high = box[HIGH, user]
    terms = table.terms[user]
    grid = table.grid[user]
    # Its own high levels go with high X or with low X, whichever gives more.
    mean_level = 0.0
    for level in range(low, high + 1):
        mean_level += probabilities[user, level] * level
    covariance = 0.0
    for level in range(low, high + 1):
        covariance += probabilities[user, level] * (level - mean_level) * (terms[level, GRID - 1] - terms[level, 0])

    steps.offsets[low] = 0.0
    if low < high:
        mirror = count  # the step whose odds are the inverse of this one's
        for step in range(count):
            if steps.users[step] == user:
                while mirror and steps.odds[mirror - 1] * steps.odds[step] < 1:
                    mirror -= 1
                level = steps.levels[step]
                noise = steps.noise[step if covariance >= 0 else mirror, user]
                rise = _interpolate(grid, terms[level], noise) - _interpolate(grid, terms[level - 1], noise)
                steps.offsets[level] = steps.offsets[level - 1] + rise

    for point in range(GRID):
        steps.envelope[point] = -1e300
    for level in range(low, high + 1):
        if probabilities[user, level] * (high - low + 1) > _LIKELY:
            for point in range(GRID):
                steps.envelope[point] = max(steps.envelope[point], terms[level, point] - steps.offsets[level])


@inlined
def _credit_steps(grid: Floats, steps: Steps, count: int, user: int, start_value: float) -> None:
    """Credit each step with what it does to one user's envelope. X only rises, so one pass over the grid will do."""
    before = start_value
    point = -1
    segment_start = segment_end = base = slope = 0.0
    for step in range(count):
        noise = steps.noise[step + 1, user]
        if noise > segment_end:
            point += 1
            while point < GRID - 2 and grid[point + 1] < noise:
                point += 1
            segment_start = grid[point]
            segment_end = grid[point + 1] if point < GRID - 2 else np.inf
            base = steps.envelope[point]
            slope = (steps.envelope[point + 1] - base) / max(grid[point + 1] - segment_start, 1e-300)
        after = base + slope * (noise - segment_start)
        steps.credits[step] += after - before
        before = after


@inner
def greedy_bound(slot: Slot, box: Ints, table: TermTable, probabilities: Floats, steps: Steps, out: Floats) -> None:
    """Write into `out` (users, levels) the bound that is lowest on average at these probabilities."""
    users = box.shape[1]
    count = _order_steps(box, probabilities, steps)
    noise_at(slot, box[LOW], steps.noise[0])
    for step in range(count):
        level = steps.levels[step]
        gains = slot.cross[steps.users[step]]
        extra_power = slot.powers_mw[level] - slot.powers_mw[level - 1]
        steps.credits[step] = 0.0
        for user in range(users):
            steps.noise[step + 1, user] = steps.noise[step, user] + extra_power * gains[user]

    for user in range(users):
        _set_envelope(box, table, probabilities, steps, count, user)
        start_value = _interpolate(table.grid[user], steps.envelope, steps.noise[0, user])
        for level in range(box[LOW, user], box[HIGH, user] + 1):
            offset = -1e300  # the least for which the envelope covers this level too
            for point in range(GRID):
                offset = max(offset, table.terms[user, level, point] - steps.envelope[point])
            out[user, level] = start_value + offset
        _credit_steps(table.grid[user], steps, count, user, start_value)

    for step in range(count):
        user = steps.users[step]
        for level in range(steps.levels[step], box[HIGH, user] + 1):
            out[user, level] += steps.credits[step]


@inner
def descend(box: Ints, bound: Floats, target: Floats, temperature: float, soft: float, probabilities: Floats) -> float:
    """One Frank-Wolfe step: move `bound` towards `target`, so that its soft maximum, now `soft`, falls.

    Returns the mean of `target` under the probabilities. No such bound is lower.
    """
    slope = 0.0
    curvature = 1e-300
    target_mean = 0.0
    for user in range(box.shape[1]):
        mean_change = mean_square = 0.0
        for level in range(box[LOW, user], box[HIGH, user] + 1):
            change = target[user, level] - bound[user, level]
            mean_change += probabilities[user, level] * change
            mean_square += probabilities[user, level] * change * change
            target_mean += probabilities[user, level] * target[user, level]
        slope += mean_change
        curvature += max(mean_square - mean_change * mean_change, 0.0) / temperature
    if not slope < 0:
        return target_mean

    share = min(1.0, -slope / curvature)
    for _ in range(_LINE_SEARCH_STEPS):
        if soft_maximum(box, bound, target, share, temperature, probabilities) < soft + 0.1 * share * slope:
            for user in range(box.shape[1]):
                for level in range(box[LOW, user], box[HIGH, user] + 1):
                    bound[user, level] += share * (target[user, level] - bound[user, level])
            break
        share *= 0.4
    return target_mean
