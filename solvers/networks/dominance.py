"""Dominance: a level is dropped if a step up or down from it gains, whatever the others play in the box.

The step may leave the box, since the best action has no such step at all.
"""

import math
from typing import Any

import numpy as np

from massive_mimo_env.compiling import inner
from solvers.networks.slot import noise_at, term


@inner
def _own_gain(slot: Any, user: int, level: int, least: float, most: float, sign: float) -> float:
    """The least of `sign` × a user's own gain from a step up, for X in [least, most]."""
    signal, own, _, weights, powers = slot
    s0, s1, b0, b1 = (
        powers[level] * signal[user],
        powers[level + 1] * signal[user],
        powers[level] * own[user],
        powers[level + 1] * own[user],
    )
    k0, k1 = weights[user, level] * s0, weights[user, level + 1] * s1
    # It is stationary where k1·(X + b0)·(X + b0 + s0) = k0·(X + b1)·(X + b1 + s1).
    a, b = k1 - k0, k1 * (2 * b0 + s0) - k0 * (2 * b1 + s1)
    c = k1 * b0 * (b0 + s0) - k0 * b1 * (b1 + s1)
    q = -0.5 * (b + math.copysign(math.sqrt(max(b * b - 4 * a * c, 0.0)), b))
    found = np.inf
    for index, x in enumerate((least, most, q / a, c / q)):
        if index < 2 or least < x < most:
            found = min(found, sign * (term(slot, user, level + 1, x) - term(slot, user, level, x)))
    return found


@inner
def _step_gains(slot: Any, box: Any, ends: Any, user: int, level: int, up: int, slack: float) -> bool:
    """Whether the step between `level` and the next gains in the whole box: upwards if `up` is 1, else downwards.

    The harm to another user is w·ln(1 + z), with z = d/x · s/(x + d + s) for its signal s, its noise x and the added d.
    """
    powers, row, near, far = slot[4], slot[2][user], ends[1 - up], ends[up]
    shift, more = powers[level] - powers[box[1 - up, user]], powers[level + 1] - powers[level]
    noise, weight, near_own, far_own, signal, harm = near[0], near[1], near[2], far[2], far[3], 0.0
    # 2z/(2+z) <= ln(1+z) <= z·(6+z)/(6+4z)
    i, j = (1 / 6, 2 / 3) if up else (0.0, 0.5)
    for other in range(len(row)):
        x, d = max(noise[other] + shift * row[other], 1.0), more * row[other]
        z = d * signal[other] / ((x + near_own[other]) * (x + d + far_own[other] + signal[other]))
        harm += weight[other] * z * (1 + i * z) / (1 + j * z)
    sign = 2.0 * up - 1
    return _own_gain(slot, user, level, ends[0, 0, user], ends[1, 0, user], sign) - sign * harm > slack


@inner
def _set_end(slot: Any, box: Any, ends: Any, end: int, user: int) -> None:
    """`ends` (2, 4, U) holds X, w, p·G_uu and p·S at the low and at the high corner."""
    level = box[end, user]
    ends[end, 1, user] = slot[3][user, level]
    ends[end, 2, user], ends[end, 3, user] = slot[4][level] * slot[1][user], slot[4][level] * slot[0][user]


@inner
def narrow(slot: Any, box: Any, ends: Any, outwards: bool, slack: float) -> bool:
    """Apply dominance until nothing drops. False if the box holds no action that could be the best."""
    users, top, dropped = box.shape[1], len(slot[4]) - 1, True
    while dropped:
        dropped = False
        for end in range(2):
            noise_at(slot, box[end], ends[end, 0])
            for user in range(users):
                _set_end(slot, box, ends, end, user)
        for user in range(users):
            for end in range(2):
                first, free = box[end, user], box[0, user] < box[1, user]
                level = first
                while box[0, user] <= level <= box[1, user]:
                    dead = False
                    for up in (1 - end, end):
                        inwards = up != end and level != box[1 - end, user]
                        if not dead and level != top * up and (inwards or (outwards and (end == 0 or free))):
                            dead = _step_gains(slot, box, ends, user, level - 1 + up, up, slack)
                    if not dead:
                        break
                    level += 1 - 2 * end
                if not box[0, user] <= level <= box[1, user]:
                    return False
                if level != first:
                    box[end, user], dropped = level, True
                    _set_end(slot, box, ends, end, user)
                    if end == 0:  # a subtraction could cancel, so the high corner waits for the next round
                        more, row, noise = slot[4][level] - slot[4][first], slot[2][user], ends[0, 0]
                        for other in range(users):
                            noise[other] += more * row[other]
    return True
