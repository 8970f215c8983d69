"""The levels that maximise a slot's lowest SINR, exactly. Gains and noise are those of `slot`.

All users start at the lowest level. One whose SINR is no higher than the best lowest SINR so far must go up: the others
only ever rise, so no better action has that user as low. Once such a user is at the top, no better action is left.
The climb is short if it knows from the start a value that some action has, so a quick guess comes first.
"""

import numpy as np

from massive_mimo_env.compiling import inlined, inner, vectorised
from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.optimum.per_slot.slot import Slot, load_gains, noise_at

_BALANCING_ROUNDS = 6
_JUST_BELOW = 1 - 1e-9


@inlined
def _sinr(slot: Slot, user: int, power_mw: float, noise: float) -> float:
    return power_mw * slot.signal[user] / (noise + power_mw * slot.self_interference[user])


@inlined
def _lowest_sinr(slot: Slot, levels: Ints, noise: Floats) -> float:
    lowest = np.inf
    for user in range(len(levels)):
        lowest = min(lowest, _sinr(slot, user, slot.powers_mw[levels[user]], noise[user]))
    return lowest


@inner
def _guess(slot: Slot, levels: Ints, powers_mw: Floats, noise: Floats) -> None:
    """Write levels near the continuous powers at which all SINRs are equal, with the strongest at the top."""
    users = len(levels)
    top_mw = slot.powers_mw[-1]
    for user in range(users):
        powers_mw[user] = top_mw
    for _ in range(_BALANCING_ROUNDS):
        for user in range(users):
            noise[user] = 1 + powers_mw[user] * slot.self_interference[user]
        for sender in range(users):
            power_mw = powers_mw[sender]
            for user in range(users):
                noise[user] += power_mw * slot.cross[sender, user]
        highest = 0.0
        for user in range(users):
            powers_mw[user] = noise[user] / slot.signal[user]
            highest = max(highest, powers_mw[user])
        for user in range(users):
            powers_mw[user] *= top_mw / highest
    for user in range(users):
        level = len(slot.powers_mw) - 1
        while level and slot.powers_mw[level - 1] >= powers_mw[user]:
            level -= 1
        levels[user] = level


@inner
def _climb(slot: Slot, to_beat: float, levels: Ints, noise: Floats, best_levels: Ints) -> None:
    """Write the best action into `best_levels`, if its lowest SINR is above `to_beat`."""
    users = len(levels)
    top = len(slot.powers_mw) - 1
    for user in range(users):
        levels[user] = 0
    noise_at(slot, levels, noise)
    while True:
        has_moved = False
        for user in range(users):
            level = levels[user]
            while _sinr(slot, user, slot.powers_mw[level], noise[user]) <= to_beat:
                if level == top:
                    return
                level += 1
            if level > levels[user]:
                extra_mw = slot.powers_mw[level] - slot.powers_mw[levels[user]]
                for other in range(users):
                    noise[other] += extra_mw * slot.cross[user, other]
                levels[user] = level
                has_moved = True
        if not has_moved:
            # The margin is for rounding: it makes sure that the weakest user moves next.
            to_beat = _lowest_sinr(slot, levels, noise) * (1 + 1e-14)
            for user in range(users):
                best_levels[user] = levels[user]


@vectorised
def solve_slots(gains: Floats, transmitters: Ints, powers_mw: Floats, best_levels: Ints) -> None:
    """Solve a batch of slots.

    Args:
        gains: Shape (slots, users, links per user), over the noise and per mW.
        transmitters: As in `Network`.
        powers_mw: Of each level.
        best_levels: Shape (slots, users). It gets the result.
    """
    users = len(transmitters)
    unused = np.zeros((users, len(powers_mw)))
    slot = Slot(np.empty(users), np.zeros(users), np.zeros((users, users)), unused, powers_mw, unused[0])
    levels = np.empty(users, np.int64)
    guessed_mw = np.empty(users)
    noise = np.empty(users)
    for row in range(len(gains)):
        load_gains(slot, gains[row], transmitters)
        _guess(slot, best_levels[row], guessed_mw, noise)
        noise_at(slot, best_levels[row], noise)
        _climb(slot, _JUST_BELOW * _lowest_sinr(slot, best_levels[row], noise), levels, noise, best_levels[row])
