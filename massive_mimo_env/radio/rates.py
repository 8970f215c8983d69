"""The mean rate E[log₂(1 + SINR) | the bins of a user's links], as one integral.

With SINR = s·x / (1 + Σ_v s_v·y_v) and independent gains x and y_v,

    C = (1/ln 2) ∫₀^∞ (e^−z / z) · (1 − E[e^(−z·s·x)]) · Π_v E[e^(−z·s_v·y_v)] dz.

Each link gives one factor, in closed form. The integrand is analytic in a strip around the real
ln z axis, so the trapezoid rule in ln z converges geometrically.
"""

import math
from typing import TypeVar

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.radio import special
from massive_mimo_env.radio.chains import bin_edges, bin_moments

_Ratio = TypeVar("_Ratio", float, Floats)

_STEP = 0.3  # in ln z; the error is near exp(−π²/step)
_TAIL = 1e-14  # the share of the integral left out at either end
_SERIES_BELOW = 2e-3
_SERIES_TERMS = 6


def rate_at(sinr: _Ratio) -> _Ratio:
    """log₂(1 + SINR) in bit/s/Hz, for a number or an array. Kernels compile this function too."""
    return np.log1p(sinr) / math.log(2)


def quadrature(largest_snr: float) -> tuple[Floats, Floats]:
    """Nodes z and weights for links whose mean SNR (a ratio) is at most `largest_snr`."""
    last = math.log(-math.log(_TAIL))
    first = math.log(_TAIL / max(1.0, largest_snr))
    nodes = np.exp(last - _STEP * np.arange(math.ceil((last - first) / _STEP) + 1))
    return nodes, _STEP * np.exp(-nodes) / math.log(2)


def interference_factor(t: Floats, state: Ints, bins: int, shape: int = 1) -> Floats:
    """E[e^(−t·x) | x is in bin `state`] for a unit-scale Gamma(m) gain. `t` and `state` broadcast.

    For the bin [a, b) it is Q·(1+t)^−m·(P(m, b(1+t)) − P(m, a(1+t))).
    """
    edges = bin_edges(shape, bins)
    low = edges[state] * (1 + t)
    high = edges[state + 1] * (1 + t)
    if shape == 1:
        return bins * (np.exp(-low) - np.exp(-high)) / (1 + t)
    return bins * np.exp(-shape * np.log1p(t)) * (special.gammainc(shape, high) - special.gammainc(shape, low))


def signal_factor(t: Floats, state: Ints, bins: int, shape: int) -> Floats:
    """1 − E[e^(−t·x) | x is in bin `state`], with its relative precision kept however small t is."""
    small = np.minimum(t, _SERIES_BELOW / shape)
    series: Floats = np.zeros(())
    for order in range(_SERIES_TERMS, 0, -1):
        series = small / order * (bin_moments(shape, bins, order)[state] - series)
    return np.where(t == small, series, 1 - interference_factor(t, state, bins, shape))


def rate_table(factors: Floats, weights: Floats) -> Floats:
    """One user's rate at every combination of its links' power levels and bins.

    `factors` has shape (n, Q_A, Q_S, nodes), and the result (Q_A^n, Q_S^n).
    """
    links, levels, bins, nodes = factors.shape
    flat = factors.reshape(links, levels * bins, nodes)

    def product(part: Floats, rows: Floats) -> Floats:
        for factor in part:
            rows = (rows[:, None] * factor).reshape(-1, nodes)
        return rows

    half = links // 2
    # einsum, unlike a BLAS product, adds in an order that no thread count changes.
    table = np.einsum("in,jn->ij", product(flat[:half], weights[None]), product(flat[half + 1 :], flat[half]))
    if levels == 1 or bins == 1:  # nothing to untangle, and there may be more axes than NumPy allows
        return table.reshape(levels**links, bins**links)
    order = [*range(0, 2 * links, 2), *range(1, 2 * links, 2)]
    return table.reshape((levels, bins) * links).transpose(order).reshape(levels**links, bins**links)
