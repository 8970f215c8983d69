"""One slot with known gains: its Lagrangian, and coordinate ascent on it.

    L(a) = Σ_u w_u(a_u) · ln(1 + p_u·S_u / (X_u + p_u·G_uu)),      X_u = 1 + Σ_(v≠u) p_v·G_uv

A slot is the tuple (S, G_uu, G transposed with a zero diagonal, w, p).
"""

import math
from typing import Any

from massive_mimo_env.compiling import inner
from solvers.networks.boxes import SLACK


@inner
def noise_at(slot: Any, levels: Any, out: Any) -> None:
    """Each X_u."""
    cross, powers = slot[2], slot[4]
    for user in range(len(out)):
        out[user] = 1.0
    for sender in range(len(out)):
        power, row = powers[levels[sender]], cross[sender]
        for user in range(len(out)):
            out[user] += power * row[user]


@inner
def term(slot: Any, user: int, level: int, noise: float) -> float:
    power = slot[4][level]
    return slot[3][user, level] * math.log1p(power * slot[0][user] / (noise + power * slot[1][user]))


@inner
def value_at(slot: Any, levels: Any, noise: Any) -> float:
    noise_at(slot, levels, noise)
    total = 0.0
    for user in range(len(levels)):
        total += term(slot, user, levels[user], noise[user])
    return total


@inner
def climb(slot: Any, levels: Any, noise: Any, reach: int) -> float:
    """Coordinate ascent, in moves of up to `reach` levels."""
    signal, own, cross, weights, powers = slot
    moved, value = True, value_at(slot, levels, noise)
    while moved:
        moved = False
        for user in range(len(levels)):
            now, row = levels[user], cross[user]
            best, most, before = now, SLACK * value, term(slot, user, now, noise[user])
            for level in range(max(0, now - reach), min(len(powers), now + reach + 1)):
                if level == now:
                    continue
                gain, more = term(slot, user, level, noise[user]) - before, powers[level] - powers[now]
                for other in range(len(levels)):
                    power = powers[levels[other]]
                    s, x = power * signal[other], noise[other] + power * own[other]
                    after = max(x + more * row[other], 1.0)
                    z = s * (x - after) / (after * (x + s))
                    gain += weights[other, levels[other]] * (
                        math.log1p(z) if abs(z) > 0.02 else z * (6 + z) / (6 + 4 * z)
                    )
                if gain > most:
                    best, most = level, gain
            if best != now:
                levels[user] = best
                after = value_at(slot, levels, noise)
                if after > value:
                    value, moved = after, True
                else:
                    levels[user] = now
                    noise_at(slot, levels, noise)
    return value
