"""One table of the rate integral's factors for all links. Importing this loads Numba.

A factor depends on its link only through t = mean SNR × node, and the nodes are evenly spaced in ln t. So a link's
factors at all nodes are a run of one table, between whose entries polynomials interpolate to about 1e-12.
"""

import math
from typing import NamedTuple

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.radio import rates
from massive_mimo_env.radio.chains import bin_edges, bin_moments
from massive_mimo_env.radio.kernels import DEGREE, MOMENTS, PHASES


class FactorTables(NamedTuple):
    factors: Floats
    """Shape (2, Q_S, PHASES, DEGREE + 1, entries): the coefficients for a direct and for a cross link."""
    places: Floats
    """Shape (U, links). With the level's entry of `level_places` added: where a link's run starts."""
    level_places: Floats
    cumulants: Floats
    """Per bin of a cross link: the 7-norm of the gain x, then the Taylor coefficients of ln E[e^(−t·x)]."""
    floors: Floats
    """Per bin of a cross link: its lower edge."""
    snr: Floats
    powers: Floats
    transmitters: Ints
    nodes: Floats
    weights: Floats
    shape: int


def factor_tables(
    snr: Floats, powers: Floats, transmitters: Ints, bins: int, shape: int, quadrature: tuple[Floats, Floats]
) -> FactorTables:
    """`snr` (U, links) is each link's mean per mW, over its shape m. `shape` is that of a direct link."""
    nodes, weights = quadrature
    step, snr = math.log(nodes[0] / nodes[1]), np.maximum(snr, 1e-100)
    places, level_places = np.log(snr.max() / snr) / step, np.log(powers.max() / powers) / step
    entries = int(places.max() + level_places.max()) + len(nodes) + 1
    points = np.cos(np.pi * (np.arange(DEGREE + 1) + 0.5) / (DEGREE + 1))  # Chebyshev's
    offsets = (np.arange(PHASES)[:, None, None] + (points[:, None] + 1) / 2) / PHASES + np.arange(entries)
    t = snr.max() * powers.max() * nodes[0] * np.exp(-step * offsets)
    fit: Floats = np.linalg.inv(np.vander(points, None, True))
    factors = np.empty((2, bins, *t.shape))
    for state in map(np.array, range(bins)):
        factors[0, state] = np.einsum("cp,fpe->fce", fit, rates.signal_factor(t, state, bins, shape))
        factors[1, state] = np.einsum("cp,fpe->fce", fit, rates.interference_factor(t, state, bins))
    taylor = [(-1) ** order * bin_moments(1, bins, order) / math.factorial(order) for order in range(MOMENTS + 1)]
    logs = [bin_moments(1, bins, MOMENTS + 1) ** (1 / (MOMENTS + 1))]
    for order in range(1, MOMENTS + 1):
        logs.append(taylor[order] - sum(part * logs[part] * taylor[order - part] for part in range(1, order)) / order)
    arrays = bin_edges(1, bins)[:-1].copy(), snr, powers.copy(), transmitters.copy(), nodes, weights
    return FactorTables(factors, places, level_places, np.column_stack(logs), *arrays, shape)
