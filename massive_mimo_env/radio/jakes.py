"""First-order fading of a gain, without simulating the antennas behind it.

A Gamma(m) gain Z is the energy of m complex Gauss-Markov processes, h' = r·h + √(1 − r²)·w. Turn them so that one holds
all the energy. That one moves as usual, and the other m − 1 start from zero:

    Z' = |r·√Z + √(1 − r²)·w|² + (1 − r²)·Gamma(m − 1),        w ~ CN(0, 1)

So 2·Z'/(1 − r²) is noncentral chi-square with 2m degrees of freedom and the noncentrality 2·r²·Z/(1 − r²).
"""

import numpy as np

from massive_mimo_env.inputs.arrays import Floats


def evolve_gains(gains: np.ndarray, shape: int, correlation: float | Floats, rng: np.random.Generator) -> np.ndarray:
    """Move float32 Gamma(`shape`) gains by one step, over which each process has the `correlation` r."""
    fresh_share = 1 - np.square(correlation)
    in_phase, quadrature = rng.standard_normal((2, *gains.shape), np.float32) * np.float32(np.sqrt(fresh_share / 2))
    in_phase += np.float32(correlation) * np.sqrt(gains)
    moved = in_phase * in_phase + quadrature * quadrature
    if shape > 1:
        moved += np.float32(fresh_share) * rng.standard_gamma(shape - 1, gains.shape, np.float32)
    return moved
