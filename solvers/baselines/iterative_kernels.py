"""The iterations of WMMSE and of fractional programming, for one slot after another. Gains are over the noise."""

import math
from typing import Any

import numpy as np

from massive_mimo_env.compiling import vectorised

_INNER_STEPS, _HALVINGS = 3, 12


@vectorised
def _times(matrix: Any, vector: Any, start: float, out: Any) -> None:
    for row in range(len(out)):
        total = start
        for column in range(len(vector)):
            total += matrix[row, column] * vector[column]
        out[row] = total


@vectorised
def _unpack(gains: Any, transmitters: Any, signal: Any, heard: Any, heard_by: Any) -> None:
    for user in range(len(signal)):
        signal[user] = gains[user, 0]
        for link in range(1, transmitters.shape[1]):
            heard[user, transmitters[user, link]] = heard_by[transmitters[user, link], user] = gains[user, link]


@vectorised
def wmmse(gains: Any, transmitters: Any, low: float, high: float, rounds: int, tolerance: float, out: Any) -> None:
    """From full power. With amplitudes v = √p, receivers u and weights w = 1 + SINR:

    u_k = √S_k·v_k / (noise_k + S_k·p_k),      v_k = w_k·u_k·√S_k / (w_k·u_k²·S_k + Σ_j w_j·u_j²·G_jk)
    """
    users = len(transmitters)
    heard, heard_by = np.zeros((users, users)), np.zeros((users, users))
    signal, noise, prices, harm = np.empty(users), np.empty(users), np.empty(users), np.empty(users)
    for slot in range(len(gains)):
        _unpack(gains[slot], transmitters, signal, heard, heard_by)
        powers = out[slot]
        for user in range(users):
            powers[user] = high
        for _ in range(rounds):
            _times(heard, powers, 1.0, noise)
            for user in range(users):
                received = signal[user] * powers[user]
                prices[user] = received / (noise[user] * (noise[user] + received))  # w·u²
            _times(heard_by, prices, 0.0, harm)
            moved = 0.0
            for user in range(users):
                ratio = signal[user] / noise[user] / (prices[user] * signal[user] + harm[user])
                power = min(max(powers[user] * ratio * ratio, low), high)
                moved, powers[user] = moved + abs(power / powers[user] - 1), power
            if moved < tolerance:
                break


@vectorised
def _surrogate(slot: Any, y: Any, z: Any, powers: Any, noise: Any, slopes: Any) -> float:
    """The transformed Lagrangian, and in `slopes` its derivative by each transformed SINR."""
    signal, heard, circuit, multipliers = slot
    _times(heard, powers, 1.0, noise)
    total = 0.0
    for user in range(len(powers)):
        sinr = 2 * z[user] * math.sqrt(signal[user] * powers[user]) - z[user] ** 2 * noise[user]
        if sinr <= 0:
            return -np.inf
        rate = math.log1p(sinr) / math.log(2)
        total += (
            2 * y[user] * math.sqrt(rate) - y[user] ** 2 * (powers[user] + circuit[user]) + multipliers[user] * rate
        )
        slopes[user] = (y[user] / math.sqrt(rate) + multipliers[user]) / (1 + sinr) / math.log(2)
    return total


@vectorised
def _tighten(slot: Any, y: Any, z: Any, powers: Any, noise: Any) -> float:
    """Set y and z so that the transform equals the Lagrangian at these powers, and return that."""
    signal, heard, circuit, multipliers = slot
    _times(heard, powers, 1.0, noise)
    total = 0.0
    for user in range(len(powers)):
        rate = math.log1p(signal[user] * powers[user] / noise[user]) / math.log(2)
        z[user] = math.sqrt(signal[user] * powers[user]) / noise[user]
        y[user] = math.sqrt(rate) / (powers[user] + circuit[user])
        total += rate * (1 / (powers[user] + circuit[user]) + multipliers[user])
    return total


@vectorised
def fractional(
    gains: Any, transmitters: Any, circuit: Any, multipliers: Any, grid: Any, rounds: int, tolerance: float, out: Any
) -> None:
    """From the best common power of `grid`. Each round takes a few ascent steps on the concave transform."""
    users = len(transmitters)
    heard, heard_by, signal = np.zeros((users, users)), np.zeros((users, users)), np.empty(users)
    work = np.empty((8, users))
    y, z, noise, slopes, prices, ratio, trial, harm = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
        work[6],
        work[7],
    )
    slot = (signal, heard, circuit, multipliers)
    for row in range(len(gains)):
        _unpack(gains[row], transmitters, signal, heard, heard_by)
        powers, best = out[row], -1.0
        for common in grid:
            for user in range(users):
                trial[user] = common
            value = _tighten(slot, y, z, trial, noise)
            for user in range(users if value > best else 0):
                powers[user] = common
            best = max(best, value)
        before = 0.0
        for _ in range(rounds):
            value = _tighten(slot, y, z, powers, noise)
            if value - before <= tolerance * value:
                break
            before, value = value, _surrogate(slot, y, z, powers, noise, slopes)
            for _ in range(_INNER_STEPS):
                for user in range(users):
                    prices[user] = slopes[user] * z[user] ** 2
                _times(heard_by, prices, 0.0, harm)
                for user in range(users):  # what more power gains, over what it costs: 1 at a stationary point
                    ratio[user] = (
                        slopes[user] * z[user] * math.sqrt(signal[user] / powers[user]) / (y[user] ** 2 + harm[user])
                    )
                reached = -np.inf
                for _ in range(_HALVINGS):
                    for user in range(users):
                        trial[user] = min(max(powers[user] * ratio[user], grid[0]), grid[-1])
                        ratio[user] = math.sqrt(ratio[user])
                    reached = _surrogate(slot, y, z, trial, noise, slopes)
                    if reached >= value:
                        break
                if not reached >= value:
                    break
                value = reached
                for user in range(users):
                    powers[user] = trial[user]
