"""The iterations of WMMSE and of fractional programming, for one slot after another. Gains are over the noise."""

import math
from typing import NamedTuple

import numpy as np

from massive_mimo_env.compiling import inner, vectorised
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.radio.kernels import compiled_rate_at

_INNER_STEPS = 3
_HALVINGS = 12


class WMMSE(NamedTuple):
    """The settings of `wmmse`."""

    min_power_mw: float
    max_power_mw: float
    rounds: int
    tolerance: float
    """The iteration stops once the users' relative changes of power add up to less than this."""


class FractionalProgramming(NamedTuple):
    """The settings of `fractional`."""

    circuit_mw: Floats
    """Per user."""
    multipliers: Floats
    levels_mw: Floats
    rounds: int
    tolerance: float
    """The iteration stops once a round's relative gain is smaller than this."""
    counts_power: bool = True
    """See `Objective.counts_power`. Without it, each rate has the weight 1 and needs no transform."""


class _Gains(NamedTuple):
    """The gains of one slot."""

    signal: Floats
    heard: Floats
    """[receiver, sender]."""
    heard_by: Floats
    """[sender, receiver]."""


class _Transform(NamedTuple):
    """The auxiliary variables of the two quadratic transforms, per user."""

    of_efficiency: Floats
    """y, for the rate over the consumed power."""
    of_sinr: Floats
    """z."""


@inner
def _times(matrix: Floats, vector: Floats, start: float, out: Floats) -> None:
    for row in range(len(out)):
        total = start
        for column in range(len(vector)):
            total += matrix[row, column] * vector[column]
        out[row] = total


@inner
def _unpack(link_gains: Floats, transmitters: Ints, gains: _Gains) -> None:
    for user in range(len(transmitters)):
        gains.signal[user] = link_gains[user, 0]
        for link in range(1, transmitters.shape[1]):
            sender = transmitters[user, link]
            gains.heard[user, sender] = link_gains[user, link]
            gains.heard_by[sender, user] = link_gains[user, link]


@vectorised
def wmmse(link_gains: Floats, transmitters: Ints, settings: WMMSE, out: Floats) -> None:
    """Write the powers of each slot into `out` (n, users), for gains of shape (n, users, links per user).

    It starts from full power. With amplitudes v = √p, receivers u and weights w = 1 + SINR:

        u_k = √S_k·v_k / (noise_k + S_k·p_k),      v_k = w_k·u_k·√S_k / (w_k·u_k²·S_k + Σ_j w_j·u_j²·G_jk)
    """
    users = len(transmitters)
    gains = _Gains(np.empty(users), np.zeros((users, users)), np.zeros((users, users)))
    noise = np.empty(users)
    prices = np.empty(users)
    harm = np.empty(users)
    for slot in range(len(link_gains)):
        _unpack(link_gains[slot], transmitters, gains)
        powers = out[slot]
        for user in range(users):
            powers[user] = settings.max_power_mw
        for _ in range(settings.rounds):
            _times(gains.heard, powers, 1.0, noise)
            for user in range(users):
                received = gains.signal[user] * powers[user]
                prices[user] = received / (noise[user] * (noise[user] + received))  # w·u²
            _times(gains.heard_by, prices, 0.0, harm)
            moved = 0.0
            for user in range(users):
                ratio = gains.signal[user] / noise[user] / (prices[user] * gains.signal[user] + harm[user])
                power = min(max(powers[user] * ratio * ratio, settings.min_power_mw), settings.max_power_mw)
                moved += abs(power / powers[user] - 1)
                powers[user] = power
            if moved < settings.tolerance:
                break


@inner
def _surrogate(
    gains: _Gains, settings: FractionalProgramming, transform: _Transform, powers: Floats, noise: Floats, slopes: Floats
) -> float:
    """The transformed reward. It writes into `slopes` its derivative by each transformed SINR."""
    _times(gains.heard, powers, 1.0, noise)
    total = 0.0
    for user in range(len(powers)):
        y = transform.of_efficiency[user]
        z = transform.of_sinr[user]
        sinr = 2 * z * math.sqrt(gains.signal[user] * powers[user]) - z**2 * noise[user]
        if sinr <= 0:
            return -np.inf
        rate = compiled_rate_at(sinr)
        consumed_mw = powers[user] + settings.circuit_mw[user]
        weight = settings.multipliers[user] + (0.0 if settings.counts_power else 1.0)
        total += 2 * y * math.sqrt(rate) - y**2 * consumed_mw + weight * rate
        slopes[user] = (y / math.sqrt(rate) + weight) / (1 + sinr) / math.log(2)
    return total


@inner
def _tighten(
    gains: _Gains, settings: FractionalProgramming, transform: _Transform, powers: Floats, noise: Floats
) -> float:
    """Set the transform so that it equals the reward at these powers, and return that reward."""
    _times(gains.heard, powers, 1.0, noise)
    total = 0.0
    for user in range(len(powers)):
        received = gains.signal[user] * powers[user]
        rate = compiled_rate_at(received / noise[user])
        consumed_mw = powers[user] + settings.circuit_mw[user]
        transform.of_sinr[user] = math.sqrt(received) / noise[user]
        transform.of_efficiency[user] = math.sqrt(rate) / consumed_mw if settings.counts_power else 0.0
        total += rate * ((1 / consumed_mw if settings.counts_power else 1.0) + settings.multipliers[user])
    return total


@vectorised
def fractional(link_gains: Floats, transmitters: Ints, settings: FractionalProgramming, out: Floats) -> None:
    """Write the powers of each slot into `out` (n, users), for gains of shape (n, users, links per user).

    It starts from the best common level. Each round takes a few ascent steps on the concave transform.
    """
    users = len(transmitters)
    gains = _Gains(np.empty(users), np.zeros((users, users)), np.zeros((users, users)))
    transform = _Transform(np.empty(users), np.empty(users))
    noise = np.empty(users)
    slopes = np.empty(users)
    prices = np.empty(users)
    harm = np.empty(users)
    ratios = np.empty(users)
    trial = np.empty(users)
    for slot in range(len(link_gains)):
        _unpack(link_gains[slot], transmitters, gains)
        powers = out[slot]
        best = -1.0
        for common in settings.levels_mw:
            for user in range(users):
                trial[user] = common
            value = _tighten(gains, settings, transform, trial, noise)
            if value > best:
                best = value
                for user in range(users):
                    powers[user] = common

        before = 0.0
        for _ in range(settings.rounds):
            value = _tighten(gains, settings, transform, powers, noise)
            if value - before <= settings.tolerance * value:
                break
            before = value
            value = _surrogate(gains, settings, transform, powers, noise, slopes)
            for _ in range(_INNER_STEPS):
                for user in range(users):
                    prices[user] = slopes[user] * transform.of_sinr[user] ** 2
                _times(gains.heard_by, prices, 0.0, harm)
                for user in range(users):  # what more power gains, over what it costs: 1 at a stationary point
                    benefit = slopes[user] * transform.of_sinr[user] * math.sqrt(gains.signal[user] / powers[user])
                    ratios[user] = benefit / (transform.of_efficiency[user] ** 2 + harm[user])
                reached = -np.inf
                for _ in range(_HALVINGS):
                    for user in range(users):
                        trial[user] = min(
                            max(powers[user] * ratios[user], settings.levels_mw[0]), settings.levels_mw[-1]
                        )
                        ratios[user] = math.sqrt(ratios[user])
                    reached = _surrogate(gains, settings, transform, trial, noise, slopes)
                    if reached >= value:
                        break
                if not reached >= value:
                    break
                value = reached
                for user in range(users):
                    powers[user] = trial[user]
