"""One slot with known gains: its reward, and coordinate ascent on it.

    L(a) = Σ_u w_u(a_u) · ln(1 + p_u·S_u / (X_u + p_u·G_uu)) + o(a_u),      X_u = 1 + Σ_(v≠u) p_v·G_uv

Gains are over the noise and per mW. X_u is called user u's *noise*: it includes the others' interference.
"""

import math
from typing import NamedTuple

import numpy as np

from massive_mimo_env.compiling import inlined, inner
from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.optimum.per_slot.boxes import SLACK, copy

_TILE = 16  # users
_SERIES_BELOW = 0.02
_RESTART_REACH = 2  # levels


class Slot(NamedTuple):
    """The gains and the weights of one slot."""

    signal: Floats
    """S_u."""
    self_interference: Floats
    """G_uu, which only an imperfect channel estimate makes non-zero."""
    cross: Floats
    """G as [sender, receiver], with a zero diagonal."""
    weights: Floats
    """w, shape (users, levels): the objective's weight plus the multiplier."""
    powers_mw: Floats
    """p, for each level."""
    savings: Floats
    """o, for each level: what it saves against the highest, where power has a price. So L is never negative."""


@inner
def load_gains(slot: Slot, gains: Floats, transmitters: Ints) -> None:
    """Fill a slot from gains of shape (users, links per user). Entries of `cross` that have no link must be zero."""
    users, links = transmitters.shape
    for first in range(0, users, _TILE):  # a few users at a time, so that the writes share the cache's lines
        for link in range(1, links):
            for user in range(np.uint64(first), np.uint64(min(first + _TILE, users))):
                slot.cross[np.uint64(transmitters[user, link]), user] = gains[user, link]
    for user in range(users):
        slot.signal[user] = gains[user, 0]
        slot.self_interference[user] = slot.cross[user, user]
        slot.cross[user, user] = 0.0


@inlined
def log1p_of_change(change: float) -> float:
    """ln(1 + `change`). A small change takes a rational approximation, which is faster and good to 5e-9."""
    return math.log1p(change) if abs(change) > _SERIES_BELOW else change * (6 + change) / (6 + 4 * change)


@inner
def noise_at(slot: Slot, levels: Ints, out: Floats) -> None:
    """Write each X_u at these levels into `out`."""
    for user in range(len(out)):
        out[user] = 1.0
    for sender in range(len(out)):
        power = slot.powers_mw[levels[sender]]
        gains = slot.cross[sender]
        for user in range(len(out)):
            out[user] += power * gains[user]


@inlined
def term(slot: Slot, user: int, level: int, noise: float) -> float:
    """One user's term of L, at one of its levels and a given X."""
    power = slot.powers_mw[level]
    sinr = power * slot.signal[user] / (noise + power * slot.self_interference[user])
    return slot.weights[user, level] * math.log1p(sinr) + slot.savings[level]


@inner
def value_at(slot: Slot, levels: Ints, noise: Floats) -> float:
    """L at these levels. It leaves each X_u in `noise`."""
    noise_at(slot, levels, noise)
    total = 0.0
    for user in range(len(levels)):
        total += term(slot, user, levels[user], noise[user])
    return total


@inlined
def _gain_of_move(slot: Slot, levels: Ints, noise: Floats, user: int, level: int, own_term: float) -> float:
    """About how much L rises if one user, whose term is `own_term`, moves to `level`."""
    gain = term(slot, user, level, noise[user]) - own_term
    extra_power = slot.powers_mw[level] - slot.powers_mw[levels[user]]
    gains = slot.cross[user]
    for other in range(len(levels)):
        power = slot.powers_mw[levels[other]]
        signal = power * slot.signal[other]
        before = noise[other] + power * slot.self_interference[other]
        after = max(before + extra_power * gains[other], 1.0)
        change = signal * (before - after) / (after * (before + signal))  # the relative change of 1 + SINR
        gain += slot.weights[other, levels[other]] * log1p_of_change(change)
    return gain


@inner
def climb(slot: Slot, levels: Ints, noise: Floats, reach: int, last: int) -> float:
    """Improve `levels` in place by coordinate ascent, in moves of up to `reach` levels. Returns their L.

    Each sweep ends with the user `last`, so that the others can answer a move of that user before it is undone.
    """
    moved = True
    value = value_at(slot, levels, noise)
    while moved:
        moved = False
        for turn in range(len(levels)):
            user = (last + 1 + turn) % len(levels)
            present = levels[user]
            best_level = present
            best_gain = SLACK * value
            own_term = term(slot, user, present, noise[user])
            for level in range(max(0, present - reach), min(len(slot.powers_mw), present + reach + 1)):
                if level == present:
                    continue
                gain = _gain_of_move(slot, levels, noise, user, level, own_term)
                if gain > best_gain:
                    best_level = level
                    best_gain = gain
            if best_level == present:
                continue
            levels[user] = best_level
            new_value = value_at(slot, levels, noise)
            if new_value > value:
                value = new_value
                moved = True
            else:
                levels[user] = present
                noise_at(slot, levels, noise)
    return value


@inner
def restart(slot: Slot, best: Ints, trial: Ints, noise: Floats) -> float:
    """Improve `best` in place by climbing from other starts. Returns its L.

    Under strong interference, coordinate ascent cannot trade one loud user for another. So each user in turn starts
    alone, and is then switched, in the best action so far, between silent and as loud as the loudest.
    """
    users, count = slot.weights.shape
    value = climb(slot, best, noise, count, users - 1)
    reach = min(count, _RESTART_REACH)
    for attempt in range(2 * users):
        user = attempt % users
        loudest = 0
        for other in range(users):
            trial[other] = 0 if attempt < users else best[other]
            loudest = max(loudest, best[other])
        trial[user] = loudest if 2 * trial[user] <= loudest else 0
        reached = climb(slot, trial, noise, reach, user)
        if reached > value:
            value = reached
            copy(trial, best)
    return climb(slot, best, noise, count, users - 1)
