"""`Scenario`: every parameter of one uplink, checked once and then frozen."""

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks, files, limits
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.radio import chains, geometry

DIRECT_LAWS = ("exponential", "gamma")

_WHOLE_RANGES = {
    "cells": (1, limits.CELLS),
    "users_per_cell": (1, limits.USERS_PER_CELL),
    "antennas": (1, limits.ANTENNAS),
    "link_states": (1, limits.LINK_STATES),
    "power_levels": (1, limits.POWER_LEVELS),
    "buffer_packets": (1, limits.BUFFER_PACKETS),
    "drop_seed": (0, 2**63 - 1),
}
_REAL_RANGES = {
    "min_power_mw": (1e-15, 1e15),
    "max_power_mw": (1e-15, 1e15),
    "packet_size": (1e-6, 1e6),
    "noise_dbm": (-300.0, 100.0),
    "path_gain": (1e-30, 1e6),
    "path_loss_exponent": (0.0, 10.0),
    "shadowing_variance_db": (0.0, 1e3),
    "cell_radius_m": (1e-3, 1e7),
    "min_distance_m": (0.0, 1e7),
}
_GAIN_RANGE_DB = (-500.0, 60.0)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A multi-cell massive MIMO uplink and its constrained problem.

    Lists and arrays are stored as tuples, so a scenario is hashable. User u = l·K + k is the k-th
    user of cell l. `docs/model.md` maps the fields to the paper's symbols.
    """

    cells: int = 2
    users_per_cell: int = 1
    antennas: int = 128
    link_states: int = 4
    """Equiprobable bins per link."""
    power_levels: int = 20
    """Log-spaced from `min_power_mw` to `max_power_mw`. A single level is `max_power_mw`."""
    min_power_mw: float = 0.01
    max_power_mw: float = 100.0
    circuit_power_mw: float | Sequence[float] | Floats = 10.0
    """Drawn by each user beside its transmit power: one number, or one per cell."""
    noise_dbm: float = -101.0
    discount: float = 0.9
    path_gain: float = 1.0
    path_loss_exponent: float = 3.7
    shadowing_variance_db: float = 10.0
    """A variance, in dB², not a deviation."""
    cell_radius_m: float = 500.0
    """From a hexagon's centre to its corners."""
    min_distance_m: float = 35.0
    drop_seed: int = 0
    gains_db: ArrayLike | None = None
    """Shape (L, L, K): [receiving station, user's cell, user]. It replaces the drop."""
    doppler: float = 0.02
    """The Doppler frequency times the slot length."""
    min_rate: float | Sequence[float] | Floats = 0.0
    """In bit/s/Hz per slot: one number, or one per user."""
    direct_law: str = "exponential"
    initial_state: Sequence[int] | None = None
    """One bin per link; `None` starts from the stationary law."""
    load: float | Sequence[float] | Floats | None = None
    """Mean arrivals in bit/s/Hz per slot: one number, or one per user. `None` always has something to send."""
    packet_size: float = 4.0
    """In bit/s/Hz × slots."""
    buffer_packets: int = 15
    max_delay_slots: float | Sequence[float] | Floats | None = None
    """The limit on the mean delay: one number, or one per user."""

    def __new__(cls, *args: Any, **fields: Any) -> Self:
        checks.known_names(fields, FIELDS, "scenario field")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        def store(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        for name, whole_range in _WHOLE_RANGES.items():
            store(name, checks.integer(name, getattr(self, name), *whole_range))
        for name, real_range in _REAL_RANGES.items():
            store(name, checks.real(name, getattr(self, name), *real_range))
        store("discount", checks.real("discount", self.discount, 0, 1, below=True))
        store("direct_law", checks.choice("direct_law", self.direct_law, DIRECT_LAWS))
        self._check_relations()
        store("doppler", self._checked_doppler())
        store("min_rate", checks.one_or_each("min_rate", self.min_rate, self.users, "user", 0, 1e6))
        circuit = checks.one_or_each("circuit_power_mw", self.circuit_power_mw, self.cells, "cell", 0, 1e15)
        store("circuit_power_mw", circuit)
        if self.gains_db is not None:
            store("gains_db", _checked_gains(self.gains_db, (self.cells, self.cells, self.users_per_cell)))
        if self.initial_state is not None:
            start = checks.indices(
                "initial_state", self.initial_state, (self.links,), self.link_states, "one bin per link"
            )
            store("initial_state", tuple(start.tolist()))
        for name, low, high in (("load", 1e-9, 1e6), ("max_delay_slots", 1, 1e9)):
            if getattr(self, name) is not None:
                store(name, checks.one_or_each(name, getattr(self, name), self.users, "user", low, high))
        self._check_traffic()

    def _check_traffic(self) -> None:
        if self.load is None:
            for name in ("packet_size", "buffer_packets", "max_delay_slots"):
                if getattr(self, name) != getattr(Scenario, name):
                    raise ValueError(
                        f"{name}={checks.show(getattr(self, name))} has no effect without queues: "
                        f"set load too, or put {name} back to {getattr(Scenario, name)}."
                    )
            return
        if self.doppler == 0 and self.link_states > 1:
            raise ValueError(
                "doppler=0 freezes the links, so with queues the long run would depend on the start: "
                "use a doppler above 0, or link_states=1."
            )
        if (self.min_rates > self.loads).any():
            raise ValueError(
                f"min_rate={checks.show(self.min_rate)} is above load={checks.show(self.load)}, and no user can "
                "send more than arrives: lower min_rate to below the load."
            )
        if self.loads.max() > limits.ARRIVALS * self.packet_size:
            raise ValueError(
                f"load={checks.show(self.load)} with packet_size={self.packet_size:g} is more than "
                f"{limits.ARRIVALS:,} packets a slot: raise packet_size, or lower load."
            )

    def _check_relations(self) -> None:
        if self.antennas < self.users_per_cell:
            raise ValueError(
                f"antennas={self.antennas} is too few for zero forcing: "
                f"use from users_per_cell={self.users_per_cell} to {limits.ANTENNAS}."
            )
        if self.links > limits.LINKS:
            raise ValueError(
                f"cells={self.cells} with users_per_cell={self.users_per_cell} makes {self.links:,} links, "
                f"and the limit is {limits.LINKS:,}: reduce either."
            )
        if self.min_power_mw > self.max_power_mw:
            raise ValueError(
                f"min_power_mw={self.min_power_mw:g} is above max_power_mw={self.max_power_mw:g}: "
                "use 0 < min_power_mw <= max_power_mw."
            )
        inner_m = geometry.APOTHEM * self.cell_radius_m
        if self.min_distance_m > inner_m:
            raise ValueError(
                f"min_distance_m={self.min_distance_m:g} reaches past the edge of a cell with cell_radius_m="
                f"{self.cell_radius_m:g}: use a number in [0, {checks.round_down(inner_m, 4)}]."
            )

    def _checked_doppler(self) -> float:
        shapes = {self.direct_shape, 1} if self.cells > 1 else {self.direct_shape}
        largest = min(1e3, *(chains.max_doppler(shape, self.link_states) for shape in shapes))
        try:
            return checks.real("doppler", self.doppler, 0, largest)
        except ValueError:
            raise ValueError(
                f"doppler={checks.show(self.doppler)} is not valid with link_states={self.link_states}: use a "
                f"number in [0, {checks.round_down(largest, 4)}]. A larger one gives negative transition "
                "probabilities; fewer link_states allow more."
            ) from None

    @property
    def users(self) -> int:
        """U, in all cells together."""
        return self.cells * self.users_per_cell

    @property
    def links_per_user(self) -> int:
        """The direct link, and one from each user of the other cells."""
        return 1 + self.users - self.users_per_cell

    @property
    def links(self) -> int:
        return self.users * self.links_per_user

    @property
    def queues(self) -> int:
        """One per user with a `load`, and otherwise none."""
        return 0 if self.load is None else self.users

    @property
    def loads(self) -> Floats:
        """`load` for each queue."""
        return np.full(self.queues, self.load or 0.0)

    @property
    def max_delays(self) -> Floats:
        """`max_delay_slots` for each user; empty where it is not set."""
        return np.zeros(0) if self.max_delay_slots is None else np.full(self.users, self.max_delay_slots)

    @property
    def state_sizes(self) -> Ints:
        """How many values each entry of an observation takes: the links' bins, then the queues' lengths."""
        return np.repeat([self.link_states, self.buffer_packets + 1], [self.links, self.queues])

    @property
    def cell_entries(self) -> Ints:
        """A row per cell: which entries of an observation that cell sees."""
        parts = np.split(np.arange(self.links + self.queues), [self.links])
        return np.hstack([part.reshape(self.cells, -1) for part in parts])

    @property
    def constrained(self) -> bool:
        return bool(self.min_rates.any()) or self.max_delay_slots is not None

    @property
    def cost_offsets(self) -> Floats:
        """The constant in each cost, which the reward leaves out: it is EE − multipliers·(costs − these)."""
        return np.append(self.min_rates, 0 * self.max_delays)

    @property
    def state_count(self) -> int:
        return self.link_states**self.links * (self.buffer_packets + 1) ** self.queues

    @property
    def action_count(self) -> int:
        return self.power_levels**self.users

    @property
    def array_gain(self) -> int:
        """M − K + 1: the mean direct gain after zero forcing, in units of β."""
        return self.antennas - self.users_per_cell + 1

    @property
    def direct_shape(self) -> int:
        """The shape m of the Gamma(m) law that the model gives a direct link."""
        return self.array_gain if self.direct_law == "gamma" else 1

    @property
    def powers_mw(self) -> Floats:
        """The transmit power of each level, ascending."""
        if self.power_levels == 1:
            return np.array([self.max_power_mw])
        return np.geomspace(self.min_power_mw, self.max_power_mw, self.power_levels)

    @property
    def min_rates(self) -> Floats:
        """`min_rate` for each user, shape (U,)."""
        return np.full(self.users, self.min_rate)

    @property
    def drop(self) -> geometry.Drop | None:
        """The positions of stations and users; `None` when `gains_db` replaces them."""
        if self.gains_db is not None:
            return None
        return geometry.drop_users(
            self.cells, self.users_per_cell, self.cell_radius_m, self.min_distance_m, self.drop_seed
        )

    @property
    def large_scale_gains_db(self) -> Floats:
        """β in dB, shape (L, L, K): `gains_db`, or the path loss and shadowing of the drop."""
        drop = self.drop
        if drop is None:
            return np.array(self.gains_db, dtype=float)
        return geometry.large_scale_gains_db(drop, self.path_gain, self.path_loss_exponent, self.shadowing_variance_db)

    def replace(self, /, **fields: Any) -> Self:
        """A copy with some fields changed."""
        return type(self)(**{**self.to_dict(), **fields})

    def to_dict(self) -> dict[str, Any]:
        """Every field by name, ready for JSON and for `Scenario(**fields)`."""
        return {name: getattr(self, name) for name in FIELDS}

    @classmethod
    def from_toml(cls, path: files.PathLike) -> Self:
        """Read flat `field = value` lines. Fields left out keep their defaults."""
        fields = files.read_toml(path)
        try:
            for name, value in fields.items():
                if isinstance(value, dict):
                    raise ValueError(f"a scenario has flat keys only: remove the table [{name}].")
            return cls(**fields)
        except ValueError as error:
            raise type(error)(f"{path}: {error}") from None

    def to_toml(self, path: files.PathLike) -> None:
        """Write every field that is set, atomically."""
        lines = [f"{name} = {json.dumps(value)}\n" for name, value in self.to_dict().items() if value is not None]
        files.write_text(path, "".join(lines))


FIELDS = tuple(field.name for field in dataclasses.fields(Scenario))


def _checked_gains(gains_db: Any, shape: tuple[int, int, int]) -> tuple[Any, ...]:
    def walk(name: str, value: Any, rest: tuple[int, ...]) -> Any:
        if checks.is_list(value) != bool(rest) or (rest and len(value) != rest[0]):
            raise ValueError(
                f"{name}={checks.show(value)} should be {f'a list of {rest[0]}' if rest else 'one number'}: "
                f"gains_db needs the shape (cells, cells, users_per_cell) = {shape}, with points for decimals."
            )
        if rest:
            return tuple(walk(f"{name}[{index}]", entry, rest[1:]) for index, entry in enumerate(value))
        try:
            return checks.real(name, value, *_GAIN_RANGE_DB)
        except ValueError as error:
            raise ValueError(f"{error} Gains are in dB, so a path loss of 100 dB is -100.") from None

    gains = walk("gains_db", gains_db, shape)
    if np.min(gains) >= 0 and 0 < np.max(gains) <= 1:
        raise ValueError(
            f"gains_db={checks.show(gains_db)} lies between 0 and 1, so it looks linear instead of dB: "
            "give 10*log10 of each gain."
        )
    return gains
