"""Hexagonal cells, the users' drop, path loss and shadowing."""

import math
import random
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from massive_mimo_env.inputs.arrays import Floats, read_only

APOTHEM = math.sqrt(3) / 2  # centre to edge, in cell radii (centre to corner)
_NEIGHBOURS = 2 * APOTHEM * np.exp(1j * np.pi / 3 * np.arange(6))


@dataclass(frozen=True, eq=False)
class Drop:
    """Where everyone stands, and the shadowing between them."""

    stations_m: Floats  # (L, 2)
    users_m: Floats  # (L, K, 2)
    shadowing: Floats  # (L, L, K), standard normal


def station_positions(cells: int, radius_m: float) -> Floats:
    """Cell centres, shape (L, 2): the origin, then ring after ring, anticlockwise from the east."""
    centres = [0j]
    ring = 0
    while len(centres) < cells:
        ring += 1
        for side in range(6):
            centres += [ring * _NEIGHBOURS[side] + step * _NEIGHBOURS[(side + 2) % 6] for step in range(ring)]
    points = radius_m * np.array(centres[:cells])
    return np.stack([points.real, points.imag], axis=-1)


def drop_users(cells: int, users_per_cell: int, radius_m: float, min_distance_m: float, seed: int) -> Drop:
    """Place users uniformly in each hexagon, at least `min_distance_m` from its centre.

    Every draw comes from `random.Random.random`, whose sequence Python promises to keep.
    NumPy makes no such promise for its generators.
    """
    uniform = random.Random(seed).random
    offsets: list[tuple[float, float]] = []
    while len(offsets) < cells * users_per_cell:
        x, y = APOTHEM * (2 * uniform() - 1), 2 * uniform() - 1
        if abs(y) <= 1 - abs(x) / math.sqrt(3) and math.hypot(x, y) * radius_m >= min_distance_m:
            offsets.append((x, y))
    stations = station_positions(cells, radius_m)
    users = stations[:, None] + radius_m * np.reshape(offsets, (cells, users_per_cell, 2))
    shadowing = ndtri([uniform() or 0.5 for _ in range(cells * cells * users_per_cell)])
    return Drop(read_only(stations), read_only(users), read_only(shadowing.reshape(cells, cells, -1)))


def large_scale_gains_db(drop: Drop, path_gain: float, exponent: float, variance_db: float) -> Floats:
    """β = φ·ζ / d^α in dB, shape (L, L, K): [receiving station, user's cell, user]."""
    distance_m = np.linalg.norm(drop.users_m - drop.stations_m[:, None, None], axis=-1)
    path_db = 10 * math.log10(path_gain) - 10 * exponent * np.log10(distance_m)
    return path_db + math.sqrt(variance_db) * drop.shadowing
