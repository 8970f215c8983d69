"""Dominance: a level is dropped if a step up or down from it gains, whatever the others choose in the box.

The step may leave the box, since the best action has no such step at all. `slot` has the symbols.
"""

import math
from typing import NamedTuple

import numpy as np

from massive_mimo_env.compiling import inlined, inner
from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.optimum.per_slot.boxes import HIGH, LOW
from solvers.optimum.per_slot.slot import Slot, noise_at, term


class Corners(NamedTuple):
    """What each user has when all are at the low, or all at the high end of a box. Shapes are (2, users)."""

    noise: Floats
    """X."""
    weight: Floats
    """w."""
    self_interference: Floats
    """p·G_uu."""
    signal: Floats
    """p·S."""


@inlined
def _own_gain(slot: Slot, user: int, level: int, least_noise: float, most_noise: float, sign: float) -> float:
    """The least of `sign` × a user's own gain from the step above `level`, for any X in a range."""
    # Its signal s, self-interference b and weighted signal k, before (0) and after (1) the step.
    s0 = slot.powers_mw[level] * slot.signal[user]
    s1 = slot.powers_mw[level + 1] * slot.signal[user]
    b0 = slot.powers_mw[level] * slot.self_interference[user]
    b1 = slot.powers_mw[level + 1] * slot.self_interference[user]
    k0 = slot.weights[user, level] * s0
    k1 = slot.weights[user, level + 1] * s1
    # The gain is stationary where k1·(X + b0)·(X + b0 + s0) = k0·(X + b1)·(X + b1 + s1), a quadratic in X.
    quadratic = k1 - k0
    linear = k1 * (2 * b0 + s0) - k0 * (2 * b1 + s1)
    constant = k1 * b0 * (b0 + s0) - k0 * b1 * (b1 + s1)
    q = -0.5 * (linear + math.copysign(math.sqrt(max(linear * linear - 4 * quadratic * constant, 0.0)), linear))
    least_gain = np.inf
    for index, noise in enumerate((least_noise, most_noise, q / quadratic, constant / q)):
        is_an_end = index < 2
        if is_an_end or least_noise < noise < most_noise:
            least_gain = min(least_gain, sign * (term(slot, user, level + 1, noise) - term(slot, user, level, noise)))
    return least_gain


@inlined
def _step_gains(slot: Slot, box: Ints, corners: Corners, user: int, level: int, towards: int, slack: float) -> bool:
    """Whether the step between `level` and the next gains in the whole box, if it is taken `towards` `LOW` or `HIGH`.

    The harm to another user is w·ln(1 + z), with z = d/x · s/(x + d + s) for its signal s, its noise x and the added d.
    A step up needs the most that this can be, and a step down the least.
    """
    origin = 1 - towards
    gains = slot.cross[user]
    shift = slot.powers_mw[level] - slot.powers_mw[box[origin, user]]
    extra_power = slot.powers_mw[level + 1] - slot.powers_mw[level]
    noises = corners.noise[origin]
    weights = corners.weight[origin]
    self_at_origin = corners.self_interference[origin]
    self_at_goal = corners.self_interference[towards]
    signals = corners.signal[towards]
    # z/(1 + z/2) <= ln(1 + z) <= z·(1 + z/6)/(1 + 2z/3)
    numerator = 1 / 6 if towards == HIGH else 0.0
    denominator = 2 / 3 if towards == HIGH else 0.5
    harm = 0.0
    for other in range(len(gains)):
        noise = max(noises[other] + shift * gains[other], 1.0)
        added = extra_power * gains[other]
        received = noise + added + self_at_goal[other] + signals[other]
        z = added * signals[other] / ((noise + self_at_origin[other]) * received)
        harm += weights[other] * z * (1 + numerator * z) / (1 + denominator * z)
    sign = 1.0 if towards == HIGH else -1.0
    own_gain = _own_gain(slot, user, level, corners.noise[LOW, user], corners.noise[HIGH, user], sign)
    return own_gain - sign * harm > slack


@inlined
def _set_corner(slot: Slot, box: Ints, corners: Corners, end: int, user: int) -> None:
    level = box[end, user]
    corners.weight[end, user] = slot.weights[user, level]
    corners.self_interference[end, user] = slot.powers_mw[level] * slot.self_interference[user]
    corners.signal[end, user] = slot.powers_mw[level] * slot.signal[user]


@inlined
def _first_undominated(
    slot: Slot, box: Ints, corners: Corners, user: int, end: int, outwards: bool, slack: float
) -> int:
    """Going inwards from one end of a user's range, the first level that no step beats. It may lie past the range."""
    top_level = len(slot.powers_mw) - 1
    # A range of one level has had its outward steps tried from the low end already.
    try_outwards = outwards and (end == LOW or box[LOW, user] < box[HIGH, user])
    level = box[end, user]
    while box[LOW, user] <= level <= box[HIGH, user]:
        dominated = False
        for towards in (1 - end, end):
            stays_inside = towards != end and level != box[1 - end, user]
            step_exists = level != (top_level if towards == HIGH else 0)
            if not dominated and step_exists and (stays_inside or try_outwards):
                lower_level = level if towards == HIGH else level - 1
                dominated = _step_gains(slot, box, corners, user, lower_level, towards, slack)
        if not dominated:
            break
        level += 1 if end == LOW else -1
    return level


@inner
def narrow(slot: Slot, box: Ints, corners: Corners, outwards: bool, slack: float) -> bool:
    """Shrink a box in place until no level is dominated.

    Args:
        slot: The problem.
        box: Shape (2, users).
        corners: Working space, which is filled in for the box that remains.
        outwards: Also try steps that leave the box.
        slack: The least gain that counts.

    Returns:
        Whether the box still holds an action that could be the best.
    """
    users = box.shape[1]
    dropped = True
    while dropped:
        dropped = False
        for end in range(2):
            noise_at(slot, box[end], corners.noise[end])
            for user in range(users):
                _set_corner(slot, box, corners, end, user)
        for user in range(users):
            for end in range(2):
                old_level = box[end, user]
                level = _first_undominated(slot, box, corners, user, end, outwards, slack)
                if not box[LOW, user] <= level <= box[HIGH, user]:
                    return False
                if level == old_level:
                    continue
                box[end, user] = level
                dropped = True
                _set_corner(slot, box, corners, end, user)
                if end == LOW:  # a subtraction could cancel, so the high corner waits for the next round
                    extra_power = slot.powers_mw[level] - slot.powers_mw[old_level]
                    gains = slot.cross[user]
                    noise = corners.noise[LOW]
                    for other in range(users):
                        noise[other] += extra_power * gains[other]
    return True
