"""Hexagonal cells, the users' drop, path loss and shadowing."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from massive_mimo_env.inputs.arrays import Bools, Floats, Ints, read_only
from massive_mimo_env.radio import special

APOTHEM = math.sqrt(3) / 2  # centre to edge, in cell radii (centre to corner)
_NEIGHBOURS = 2 * APOTHEM * np.exp(1j * np.pi / 3 * np.arange(6))  # the six adjacent centres, as x + iy
WRAPPING = {7: (2, 1), 19: (3, 2)}
"""The clusters that tile the plane, and the steps along two neighbouring directions to the next one."""


@dataclass(frozen=True, eq=False)
class Drop:
    """Where everyone stands, and the shadowing between them."""

    stations_m: Floats
    """Shape (cells, 2)."""
    users_m: Floats
    """Shape (cells, users per cell, 2)."""
    shadowing: Floats
    """Shape (stations, cells, users per cell), standard normal."""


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


Uniform = Callable[[tuple[int, ...]], Floats]
"""Draws from [0, 1) in a given shape."""


def lasting_uniform(seed: int | str) -> Uniform:
    """Draws of `random.Random.random`, whose sequence Python promises to keep. NumPy makes no such promise."""
    draw = random.Random(seed).random
    return lambda shape: np.reshape([draw() for _ in range(math.prod(shape))], shape)


def _offsets(count: int, radius_m: float, min_distance_m: float, uniform: Uniform) -> Floats:
    """Shape (count, 2): uniform in a hexagon, at least `min_distance_m` from its centre."""
    found: Floats = np.zeros((0, 2))
    while len(found) < count:
        x, y = (2 * uniform((count - len(found), 2)) - 1).T * [[APOTHEM], [1]]
        inside = (np.abs(y) <= 1 - np.abs(x) / math.sqrt(3)) & (np.hypot(x, y) * radius_m >= min_distance_m)
        found = np.vstack([found, np.column_stack([x, y])[inside]])
    return radius_m * found


def _normal(shape: tuple[int, ...], uniform: Uniform) -> Floats:
    """Standard normal draws, by inversion. A uniform draw of exactly 0 would give −∞."""
    draws = uniform(shape)
    return special.ndtri(np.where(draws > 0, draws, 0.5))


def drop_users(cells: int, users_per_cell: int, radius_m: float, min_distance_m: float, seed: int) -> Drop:
    """Place users uniformly in each hexagon, at least `min_distance_m` from its centre."""
    uniform = lasting_uniform(seed)
    stations = station_positions(cells, radius_m)
    offsets = _offsets(cells * users_per_cell, radius_m, min_distance_m, uniform)
    users = stations[:, None] + offsets.reshape(cells, users_per_cell, 2)
    return Drop(read_only(stations), read_only(users), read_only(_normal((cells, cells, users_per_cell), uniform)))


def wrap_shifts(cells: int, radius_m: float) -> Floats:
    """Shape (7, 2): no shift, and the six at which a cluster of 7 or 19 cells repeats."""
    along, across = WRAPPING[cells]
    shifts = radius_m * np.append(0, along * _NEIGHBOURS + across * np.roll(_NEIGHBOURS, -1))
    return np.column_stack([shifts.real, shifts.imag])


def large_scale_gains_db(
    drop: Drop, path_gain: float, exponent: float, variance_db: float, shifts_m: Floats | None = None
) -> Floats:
    """β = φ·ζ / d^α in dB, shape (L, L, K): [receiving station, user's cell, user].

    With `shifts_m`, d is the shortest distance to any image of the station.
    """
    x, y = np.moveaxis(drop.users_m - drop.stations_m[:, None, None], -1, 0)
    squares = ((x - east) ** 2 + (y - north) ** 2 for east, north in ([(0, 0)] if shifts_m is None else shifts_m))
    path_db = 10 * math.log10(path_gain) - 10 * exponent * np.log10(np.sqrt(reduce(np.minimum, squares)))
    return path_db + math.sqrt(variance_db) * drop.shadowing


@dataclass(frozen=True)
class Hexagons:
    """Where a scenario's users may stand, and what they gain there. The fields are those of `Scenario`."""

    cells: int
    users_per_cell: int
    cell_radius_m: float
    min_distance_m: float
    path_gain: float
    path_loss_exponent: float
    shadowing_variance_db: float
    wrap_around: bool
    association: str

    def gains_db(self, drop: Drop) -> Floats:
        """The large-scale gains β of a drop in dB, shape (stations, cells, users per cell)."""
        shifts = wrap_shifts(self.cells, self.cell_radius_m) if self.wrap_around else None
        return large_scale_gains_db(drop, self.path_gain, self.path_loss_exponent, self.shadowing_variance_db, shifts)

    def drop(self, seed: int) -> Drop:
        """The drop of a seed. Association redraws only the users that it must."""
        drop = drop_users(self.cells, self.users_per_cell, self.cell_radius_m, self.min_distance_m, seed)
        homes = np.repeat(np.arange(self.cells), self.users_per_cell)
        places = drop.users_m.reshape(-1, 2).copy()
        shadowing = drop.shadowing.reshape(self.cells, -1).copy()
        strays = self._strays(self.gains_db(drop).reshape(self.cells, -1), homes)
        places[strays], shadowing[:, strays], _ = self._place(homes[strays], lasting_uniform(f"redraw {seed}"))
        users_m = read_only(places.reshape(drop.users_m.shape))
        return Drop(drop.stations_m, users_m, read_only(shadowing.reshape(drop.shadowing.shape)))

    def roam(self, count: int, uniform: Uniform) -> tuple[Floats, Floats]:
        """New drops: β in dB, shape (count, L, U), and the users' places (count, U, 2)."""
        homes = np.tile(np.repeat(np.arange(self.cells), self.users_per_cell), count)
        places, _, gains = self._place(homes, uniform)
        return gains.reshape(self.cells, count, -1).swapaxes(0, 1), places.reshape(count, -1, 2)

    def _strays(self, gains: Floats, homes: Ints) -> Bools:
        """The users that must be placed again, since another station hears them better than their own."""
        own_gains = gains[homes, np.arange(len(homes))]
        return (own_gains < gains.max(axis=0)) & (self.association == "strongest")

    def _place(self, homes: Ints, uniform: Uniform) -> tuple[Floats, Floats, Floats]:
        """For a user of each of these cells: its place (n, 2), then its shadowing and its gains (L, n)."""
        stations = station_positions(self.cells, self.cell_radius_m)
        waiting: Ints = np.arange(len(homes))
        places: Floats = np.empty((len(homes), 2))
        shadowing = np.empty((self.cells, len(homes)))
        gains = np.empty((self.cells, len(homes)))
        while len(waiting):
            spots = stations[homes[waiting]] + _offsets(len(waiting), self.cell_radius_m, self.min_distance_m, uniform)
            shade = _normal((self.cells, len(waiting)), uniform)
            heard = self.gains_db(Drop(stations, spots[None], shade[:, None]))[:, 0]
            places[waiting] = spots
            shadowing[:, waiting] = shade
            gains[:, waiting] = heard
            waiting = waiting[self._strays(heard, homes[waiting])]
        return places, shadowing, gains
