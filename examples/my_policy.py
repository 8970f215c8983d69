"""A policy of your own: a function from a batch of observations to a batch of power levels.

massive-mimo evaluate examples/my_policy.py:back_off --env MassiveMIMO-Urban-v0
"""

import numpy as np

from massive_mimo_env import link_gains, nearest_levels

ENV = "MassiveMIMO-Urban-v0"


def back_off(observations: np.ndarray) -> np.ndarray:
    """Send less where a user's own link is good, judged by its SINR if all sent 8 mW."""
    signal, interference = link_gains(ENV, observations)
    sinr = 8 * signal / (1 + 8 * interference.sum(axis=-1))
    powers_mw = np.minimum(16 * sinr**-0.25, 16)
    return nearest_levels(ENV, powers_mw)


# What it is told, for the tables: it uses the formula of the SINR.
back_off.track = "model-based"  # type: ignore[attr-defined]
