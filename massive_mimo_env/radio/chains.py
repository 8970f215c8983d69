"""A link's finite-state Markov chain: equiprobable bins of a unit-scale Gamma(m) gain.

`shape` is m throughout; m = 1 is the exponential distribution.
"""

import math

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.radio import special


def bin_edges(shape: int, bins: int) -> Floats:
    """The bins + 1 thresholds, from 0 to infinity."""
    return special.gammaincinv(shape, np.arange(bins + 1) / bins)


def bin_moments(shape: int, bins: int, order: int) -> Floats:
    """E[x^order | bin] for each bin."""
    return bins * special.poch(shape, order) * np.diff(special.gammainc(shape + order, bin_edges(shape, bins)))


def _flows(shape: int, bins: int) -> Floats:
    """The probability per slot and per unit Doppler of leaving a bin through each inner threshold x.

    It is the level-crossing rate √(2π)·x^(m−½)·e^(−x)/Γ(m) over the bin's probability.
    """
    x = bin_edges(shape, bins)[1:-1]
    return bins * math.sqrt(2 * math.pi) * np.exp((shape - 0.5) * np.log(x) - x - special.gammaln(shape))


def is_surely_valid(doppler: float, bins: int) -> bool:
    """Whether a Doppler is below `max_doppler` at every shape. It needs no SciPy.

    The level-crossing rate is highest for m = 1 and x = ½, where it is √(π/e). A bin is left through two thresholds.
    """
    return 2 * bins * math.sqrt(math.pi / math.e) * doppler < 1


def max_doppler(shape: int, bins: int) -> float:
    """The largest Doppler at which no probability of staying is negative."""
    if bins == 1:
        return math.inf
    flows = np.pad(_flows(shape, bins), 1)
    return float(1 / (flows[:-1] + flows[1:]).max())


def transition_matrix(shape: int, bins: int, doppler: float) -> Floats:
    """The birth-death matrix, shape (bins, bins). Equiprobable bins make it symmetric."""
    moves = np.diag(doppler * _flows(shape, bins), 1)
    moves = moves + moves.T
    return moves + np.diag(1 - moves.sum(axis=1))


def after_slots(matrix: Floats, start: Ints, slots: Ints) -> Floats:
    """The distribution of the bin `slots` slots after `start`: row `start` of that power of the matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors[start] * values ** slots[..., None]) @ vectors.T


def gain_between(shape: Ints, low: Floats, high: Floats, uniform: Floats) -> Floats:
    """Turn uniform draws into Gamma(m) gains that are conditioned on lying in [low, high)."""
    # Invert the nearer tail, whose probabilities keep their precision far from the mean.
    below = special.gammainc(shape, low) * (1 - uniform) + special.gammainc(shape, high) * uniform
    above = special.gammaincc(shape, low) * (1 - uniform) + special.gammaincc(shape, high) * uniform
    gain = np.where(low < shape, special.gammaincinv(shape, below), special.gammainccinv(shape, above))
    # Where even those underflow, all the mass lies at the edge nearer the mean.
    gain = np.where(np.minimum(below, above) > 1e-300, gain, shape)
    return np.clip(gain, low * (1 + 1e-9), high * (1 - 1e-9))
