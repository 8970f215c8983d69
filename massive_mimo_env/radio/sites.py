"""Drops on a gain map: each position belongs to its strongest station, and a drop is K positions for each."""

import numpy as np

from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.radio.geometry import Uniform
from massive_mimo_env.scenario.gain_maps.gain_map import GainMap


class Site:
    """The counterpart of `Hexagons` for a gain map, which knows no places."""

    def __init__(self, gain_map: GainMap, users_per_cell: int) -> None:
        self._map = gain_map
        self._users_per_cell = users_per_cell

    def roam(self, count: int, uniform: Uniform) -> tuple[Floats, Floats]:
        """New drops: β in dB, shape (count, L, U), and no places. No two users of a drop share a position."""
        rows, sizes = self._map.positions
        picks = np.empty((count, len(sizes), self._users_per_cell), dtype=np.int64)
        for user in range(self._users_per_cell):
            pick = (uniform((count, len(sizes))) * (sizes - user)).astype(np.int64)
            for taken in np.moveaxis(np.sort(picks[..., :user]), -1, 0):
                pick += pick >= taken
            picks[..., user] = pick
        chosen = rows[picks + (sizes.cumsum() - sizes)[:, None]].reshape(count, -1)
        return self._map.gains_db[chosen].swapaxes(1, 2), np.zeros((count, 0, 2))
