"""A bound on a box that is a sum over users: L(a) <= Σ_v worth[v, a_v].

User u's term f(a_u, X) is convex in X. For any offsets c, so is h(X) = max_l f(l, X) − c_l, and f <= h(X) + c(a_u).
Raise the others from the low corner to the high one, a level at a time and in any order, and credit each step with
what it does to h. By convexity those credits add up to at least h at every action (Edmonds's greedy bound).

Averages of such bounds are bounds. Frank-Wolfe steps on a smoothed maximum choose them: the smoothing gives each
level a chance, and the likeliest steps come first. In the limit this is the linear relaxation with one factor per user,
which is exact where users only gain from each other's rises.
"""

import math
from typing import Any

import numpy as np

from massive_mimo_env.compiling import inner
from solvers.networks.slot import noise_at, term

GRID = 17
"""Values of X at which h is taken. Between them it is linear, and so above the true one."""
_LIKELY = 0.02


@inner
def tabulate(slot: Any, box: Any, ends: Any, grid: Any, terms: Any) -> None:
    """Each user's `grid` (U, GRID) from its least X to its most, and its `terms` (U, Q_A, GRID) there."""
    for user in range(len(grid)):
        x, ratio = ends[0, 0, user], (ends[1, 0, user] * (1 + 1e-13) / ends[0, 0, user]) ** (1 / (GRID - 1))
        for k in range(GRID):
            grid[user, k], x = x, x * ratio
        for level in range(box[0, user], box[1, user] + 1):
            for k in range(GRID):
                terms[user, level, k] = term(slot, user, level, grid[user, k])


@inner
def smoothed(box: Any, worth: Any, target: Any, share: float, heat: float, chances: Any) -> float:
    """The soft maximum of the bound `share` of the way to `target`, and each level's chance in it."""
    total = 0.0
    for user in range(box.shape[1]):
        most, mass = -np.inf, 0.0
        for level in range(box[0, user], box[1, user] + 1):
            chances[user, level] = worth[user, level] + share * (target[user, level] - worth[user, level])
            most = max(most, chances[user, level])
        for level in range(box[0, user], box[1, user] + 1):
            below = (chances[user, level] - most) / heat
            chances[user, level] = 1.0 if below == 0 else math.exp(below) if below > -300 else 0.0
            mass += chances[user, level]
        for level in range(box[0, user], box[1, user] + 1):
            chances[user, level] /= mass
        total += most + (heat * math.log(mass) if mass > 1 else 0.0)
    return total


@inner
def _order(box: Any, chances: Any, steps: Any, odds: Any) -> int:
    """Fill `steps` with each (user, level) that can be stepped up to, by falling `odds` of being reached."""
    count = 0
    for user in range(box.shape[1]):
        below = 1e-300
        for level in range(box[0, user] + 1, box[1, user] + 1):
            below += chances[user, level - 1]
            above = 1e-300
            for higher in range(level, box[1, user] + 1):
                above += chances[user, higher]
            place, key = count, min(above / below, 1e300)
            while place and odds[place - 1] < key:
                odds[place], steps[0, place], steps[1, place] = (
                    odds[place - 1],
                    steps[0, place - 1],
                    steps[1, place - 1],
                )
                place -= 1
            odds[place], steps[0, place], steps[1, place] = key, user, level
            count += 1
    return count


@inner
def _at(grid: Any, values: Any, x: float) -> float:
    k = 0
    while k < GRID - 2 and grid[k + 1] < x:
        k += 1
    return values[k] + (values[k + 1] - values[k]) * (x - grid[k]) / max(grid[k + 1] - grid[k], 1e-300)


@inner
def greedy_bound(slot: Any, box: Any, grid: Any, terms: Any, chances: Any, target: Any, room: Any) -> None:
    """Write into `target` the bound that is lowest on average at these chances. `room` is scratch space."""
    cross, powers, users = slot[2], slot[4], box.shape[1]
    steps, odds, path, credit, offsets, h = room
    count = _order(box, chances, steps, odds)
    noise_at(slot, box[0], path[0])
    for step in range(count):
        level, row = steps[1, step], cross[steps[0, step]]
        more, credit[step] = powers[level] - powers[level - 1], 0.0
        for user in range(users):
            path[step + 1, user] = path[step, user] + more * row[user]
    for user in range(users):
        low, high, f, xs = box[0, user], box[1, user], terms[user], grid[user]
        # Its own high levels go with high X or with low X, whichever is worth more.
        mean, together = 0.0, 0.0
        for level in range(low, high + 1):
            mean += chances[user, level] * level
        for level in range(low, high + 1):
            together += chances[user, level] * (level - mean) * (f[level, GRID - 1] - f[level, 0])
        offsets[low], mirror = 0.0, count
        for step in range(count if low < high else 0):
            if steps[0, step] == user:
                while mirror and odds[mirror - 1] * odds[step] < 1:
                    mirror -= 1
                level, x = steps[1, step], path[step if together >= 0 else mirror, user]
                offsets[level] = offsets[level - 1] + _at(xs, f[level], x) - _at(xs, f[level - 1], x)
        for k in range(GRID):
            h[k] = -1e300
        for level in range(low, high + 1):
            if chances[user, level] * (high - low + 1) > _LIKELY:
                for k in range(GRID):
                    h[k] = max(h[k], f[level, k] - offsets[level])
        before = _at(xs, h, path[0, user])
        for level in range(low, high + 1):
            most = -1e300
            for k in range(GRID):
                most = max(most, f[level, k] - h[k])
            target[user, level] = before + most
        k, edge, slope, base, origin = -1, 0.0, 0.0, 0.0, 0.0
        for step in range(count):
            x = path[step + 1, user]
            if x > edge:
                k += 1
                while k < GRID - 2 and xs[k + 1] < x:
                    k += 1
                edge, base, origin = xs[k + 1] if k < GRID - 2 else np.inf, h[k], xs[k]
                slope = (h[k + 1] - base) / max(xs[k + 1] - origin, 1e-300)
            after = base + slope * (x - origin)
            credit[step] += after - before
            before = after
    for step in range(count):
        user = steps[0, step]
        for level in range(steps[1, step], box[1, user] + 1):
            target[user, level] += credit[step]


@inner
def descend(box: Any, worth: Any, target: Any, heat: float, soft: float, chances: Any) -> float:
    """Move `worth` towards `target` while its soft maximum, `soft`, falls. Returns the mean of `target`."""
    slope, curvature, mean = 0.0, 1e-300, 0.0
    for user in range(box.shape[1]):
        first, second = 0.0, 0.0
        for level in range(box[0, user], box[1, user] + 1):
            change = target[user, level] - worth[user, level]
            first, second = first + chances[user, level] * change, second + chances[user, level] * change * change
            mean += chances[user, level] * target[user, level]
        slope, curvature = slope + first, curvature + max(second - first * first, 0.0) / heat
    share = min(1.0, -slope / curvature)
    for _ in range(8 if slope < 0 else 0):
        if smoothed(box, worth, target, share, heat, chances) < soft + 0.1 * share * slope:
            for user in range(box.shape[1]):
                for level in range(box[0, user], box[1, user] + 1):
                    worth[user, level] += share * (target[user, level] - worth[user, level])
            break
        share *= 0.4
    return mean
