"""`Scenario`: every parameter of one uplink, checked once and then frozen."""

import copy
import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env import scenario_rules as rules
from massive_mimo_env.inputs import checks, files, gains, limits
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.inputs.gain_maps import GainMap, map_of_file
from massive_mimo_env.radio import geometry
from massive_mimo_env.radio.receivers import RECEIVERS, Receiver
from massive_mimo_env.radio.sites import Site

DIRECT_LAWS = ("exponential", "gamma")
OBJECTIVE_NAMES = ("energy-efficiency", "sum-rate")

_WHOLE_RANGES = {
    "cells": (1, limits.CELLS),
    "users_per_cell": (1, limits.USERS_PER_CELL),
    "antennas": (1, limits.ANTENNAS),
    "link_states": (1, limits.LINK_STATES),
    "power_levels": (1, limits.POWER_LEVELS),
    "buffer_packets": (1, limits.BUFFER_PACKETS),
    "drop_seed": (0, 2**63 - 1),
    "csi_delay_slots": (0, limits.CSI_DELAY_SLOTS),
}
_REAL_RANGES = {
    "min_power_mw": (1e-15, 1e15),
    "max_power_mw": (1e-15, 1e15),
    "noise_dbm": (-300.0, 100.0),
    "path_gain": (1e-30, 1e6),
    "path_loss_exponent": (0.0, 10.0),
    "shadowing_variance_db": (0.0, 1e3),
    "cell_radius_m": (1e-3, 1e7),
    "min_distance_m": (0.0, 1e7),
}
_CHOICES = {
    "direct_law": DIRECT_LAWS,
    "association": ("cell", "strongest"),
    "receiver": RECEIVERS,
    "objective": OBJECTIVE_NAMES,
}


_Part = TypeVar("_Part", Receiver, geometry.Hexagons)


class _Unset(int):
    """A default that gives way to the size of the gains."""


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A multi-cell massive MIMO uplink and its constrained problem. Each field is a keyword, described below.

    Lists and arrays are stored as tuples, so a scenario is hashable. There are L cells of K users, and user
    u = l·K + k is the k-th of cell l. `docs/model.md` maps the fields to the paper's symbols.

    Raises:
        ValueError: A field is unknown, out of its range, or at odds with another. The message gives the fix.

    Example:
        >>> Scenario(cells=3, users_per_cell=2, min_rate=5.0).users
        6
    """

    cells: int = _Unset(2)
    """L: hexagonal cells, each with one base station."""
    users_per_cell: int = _Unset(1)
    """K: single-antenna users in each cell."""
    antennas: int = 128
    """M: antennas at each base station."""
    link_states: int = 4
    """Equiprobable bins per link."""
    power_levels: int = 20
    """Log-spaced from `min_power_mw` to `max_power_mw`. A single level is `max_power_mw`."""
    min_power_mw: float = 0.01
    """The transmit power of the lowest level."""
    max_power_mw: float = 100.0
    """The transmit power of the highest level."""
    circuit_power_mw: float | Sequence[float] | Floats = 10.0
    """Drawn by each user beside its transmit power: one number, or one per cell."""
    noise_dbm: float = -101.0
    """The noise power at each antenna."""
    discount: float = 0.9
    """The weight of the next slot against this one. It matters only with an `initial_state`, and without queues."""
    path_gain: float = 1.0
    """The linear large-scale gain at 1 m, before shadowing."""
    path_loss_exponent: float = 3.7
    """The gain falls with the distance to this power."""
    shadowing_variance_db: float = 10.0
    """A variance, in dB², not a deviation."""
    cell_radius_m: float = 500.0
    """From a hexagon's centre to its corners."""
    min_distance_m: float = 35.0
    """No user is nearer to its own station."""
    drop_seed: int = 0
    """Chooses the *drop*: the users' positions and shadowing."""
    gains_db: ArrayLike | None = None
    """Shape (L, L, K): [receiving station, user's cell, user]. It replaces the drop, and gives L and K."""
    doppler: float = 0.02
    """The Doppler frequency times the slot length."""
    min_rate: float | Sequence[float] | Floats = 0.0
    """In bit/s/Hz per slot: one number, or one per user."""
    direct_law: str = "exponential"
    """The distribution that the finite-state model gives a direct link: "exponential", as in the paper, or "gamma"."""
    initial_state: Sequence[int] | None = None
    """One bin per link. `None` starts from the stationary distribution."""
    load: float | Sequence[float] | Floats | None = None
    """Mean arrivals in bit/s/Hz per slot: one number, or one per user. `None` always has something to send."""
    packet_size: float | Sequence[float] | Floats = 4.0
    """In bit/s/Hz × slots: one number, or one per user."""
    buffer_packets: int = 15
    """The most packets that a queue holds. Further arrivals are dropped."""
    max_delay_slots: float | Sequence[float] | Floats | None = None
    """The limit on the mean delay: one number, or one per user."""
    roaming: bool = False
    """Whether every episode has a new drop. `min_rate` then bounds a mean over drops, and protects no single one."""
    wrap_around: bool = False
    """Whether 7 or 19 cells repeat across the plane, so that none lies at an edge."""
    association: str = "cell"
    """With "strongest", a user is redrawn until its own station has its highest gain."""
    receiver: str = "zf"
    """"zf" for zero forcing, or "mr" for maximum-ratio combining."""
    pilot_power_mw: float | None = None
    """`None` is perfect knowledge of the channel. Otherwise user k of every cell sends pilot k."""
    gain_map: Any = None
    """Gains in dB, shape (positions, stations), or the path of a file. It is stored as a `GainMap`, and gives L."""
    objective: str = "energy-efficiency"
    """What is maximised: "energy-efficiency", or "sum-rate" for the sum of the users' rates."""
    power_off: bool = False
    """Whether level 0 is 0 mW. The other levels are then spaced as usual, so two levels mean off and full power."""
    csi_delay_slots: int = 0
    """The links in an observation are so many slots old. Queue lengths are always current."""

    def __new__(cls, *args: object, **fields: object) -> Self:
        """Refuse a misspelt field with a suggestion, before `__init__` refuses it without one."""
        checks.known_names(fields, FIELDS, "scenario field")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        def store(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        store("gains_db", checks.without_tensor(self.gains_db))
        if self.gain_map is not None:
            store("gain_map", GainMap.of(self.gain_map))
        for name, size in gains.sizes(self.gains_db, self.gain_map).items():
            if isinstance(getattr(self, name), _Unset):
                store(name, size)
        for name, options in _CHOICES.items():
            store(name, checks.choice(name, getattr(self, name), options))
        for name in ("roaming", "wrap_around", "power_off"):
            store(name, checks.flag(name, getattr(self, name)))
        if self.pilot_power_mw is not None:
            store("pilot_power_mw", checks.real("pilot_power_mw", self.pilot_power_mw, 1e-15, 1e15))
        for name, whole_range in _WHOLE_RANGES.items():
            store(name, checks.integer(name, getattr(self, name), *whole_range))
        for name, real_range in _REAL_RANGES.items():
            store(name, checks.real(name, getattr(self, name), *real_range))
        store("discount", checks.real("discount", self.discount, 0, 1, below=True))
        rules.check_relations(self)
        store("doppler", rules.checked_doppler(self))
        store("min_rate", checks.one_or_each("min_rate", self.min_rate, self.users, "user", 0, 1e6))
        store("packet_size", checks.one_or_each("packet_size", self.packet_size, self.users, "user", 1e-6, 1e6))
        circuit = checks.one_or_each("circuit_power_mw", self.circuit_power_mw, self.cells, "cell", 0, 1e15)
        store("circuit_power_mw", circuit)
        if self.gains_db is not None:
            store("gains_db", gains.checked(self.gains_db, (self.cells, self.cells, self.users_per_cell)))
        if self.initial_state is not None:
            start = checks.indices(
                "initial_state", self.initial_state, (self.links,), self.link_states, "one bin per link"
            )
            store("initial_state", tuple(start.tolist()))
        for name, low, high in (("load", 1e-9, 1e6), ("max_delay_slots", 1, 1e9)):
            if getattr(self, name) is not None:
                store(name, checks.one_or_each(name, getattr(self, name), self.users, "user", low, high))
        rules.check_traffic(self)
        rules.check_terrain(self)
        rules.warn_of_odd_gains(self)

    @property
    def users(self) -> int:
        """U, in all cells together."""
        return self.cells * self.users_per_cell

    @property
    def links_per_user(self) -> int:
        """The direct link, and one from each user that can interfere: by default, those of the other cells."""
        return self.combining.links_per_user

    @property
    def links(self) -> int:
        """The number of links into all users together."""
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
    def packet_sizes(self) -> Floats:
        """`packet_size` for each user, shape (U,)."""
        return np.full(self.users, self.packet_size)

    @property
    def arrival_rates(self) -> Floats:
        """The mean number of packets that arrive at each queue in a slot."""
        return self.loads / self.packet_sizes[: self.queues]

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
        """Whether there is any limit on a rate or a delay."""
        return bool(self.min_rates.any()) or self.max_delay_slots is not None

    @property
    def cost_offsets(self) -> Floats:
        """The constant in each cost, which the reward leaves out: it is objective − multipliers·(costs − these)."""
        return np.append(self.min_rates, 0 * self.max_delays)

    @property
    def state_count(self) -> int:
        """The number of states in the finite-state model."""
        return self.link_states**self.links * (self.buffer_packets + 1) ** self.queues

    @property
    def action_count(self) -> int:
        """The number of joint actions: one level for each user."""
        return self.power_levels**self.users

    @property
    def array_gain(self) -> int:
        """The mean direct gain after combining, in units of β: M − K + 1 for zero forcing."""
        return self.combining.array_gain

    @property
    def direct_shape(self) -> int:
        """The shape m of the Gamma(m) distribution that the model gives a direct link."""
        return self.array_gain if self.direct_law == "gamma" else 1

    @property
    def powers_mw(self) -> Floats:
        """The transmit power of each level, ascending."""
        count = self.power_levels - self.lowest_level_on
        powers = np.geomspace(self.min_power_mw, self.max_power_mw, count) if count > 1 else [self.max_power_mw]
        return np.append(np.zeros(self.lowest_level_on), powers)

    @property
    def lowest_level_on(self) -> int:
        """The lowest level at which a user transmits."""
        return 1 if self.power_off else 0

    @property
    def lowest_power_on_mw(self) -> float:
        """The power of that level."""
        return float(self.powers_mw[self.lowest_level_on])

    @property
    def min_rates(self) -> Floats:
        """`min_rate` for each user, shape (U,)."""
        return np.full(self.users, self.min_rate)

    @property
    def circuit_powers_mw(self) -> Floats:
        """`circuit_power_mw` for each user, shape (U,)."""
        return np.repeat(np.full(self.cells, self.circuit_power_mw), self.users_per_cell)

    def _part(self, kind: type[_Part]) -> _Part:
        """A part of the physics, whose fields are some of the scenario's."""
        return kind(*(getattr(self, field.name) for field in dataclasses.fields(kind)))

    @property
    def combining(self) -> Receiver:
        """The receiver and its knowledge of the channel."""
        return self._part(Receiver)

    @property
    def terrain(self) -> geometry.Hexagons | Site:
        """Where drops come from."""
        if isinstance(self.gain_map, GainMap):
            return Site(self.gain_map, self.users_per_cell)
        return self._part(geometry.Hexagons)

    @property
    def drop(self) -> geometry.Drop | None:
        """The positions of stations and users; `None` with `gains_db`, a `gain_map` or `roaming`."""
        if self.gains_db is not None or self.gain_map is not None or self.roaming:
            return None
        return self._part(geometry.Hexagons).drop(self.drop_seed)

    @property
    def large_scale_gains_db(self) -> Floats:
        """β in dB, shape (L, L, K): `gains_db`, or those of the drop."""
        if self.roaming:
            raise ValueError("roaming=True has new gains in every episode: set roaming=False for those of one drop.")
        if self.gains_db is not None:
            return np.array(self.gains_db, dtype=float)
        terrain = self.terrain
        if isinstance(terrain, Site):
            return terrain.roam(1, geometry.lasting_uniform(self.drop_seed))[0].reshape(self.cells, self.cells, -1)
        return terrain.gains_db(terrain.drop(self.drop_seed))

    @property
    def fields_beyond_bins(self) -> list[str]:
        """The names of its settings that only the block channel can model."""
        names = ("roaming", "receiver", "pilot_power_mw")
        return [name for name in names if getattr(self, name) != getattr(Scenario, name)]

    @property
    def beyond_bins(self) -> list[str]:
        """Those settings, with their values."""
        return [f"{name}={getattr(self, name)!r}" for name in self.fields_beyond_bins]

    @property
    def default_channel(self) -> str:
        """The finite-state channel, unless the scenario needs the block channel."""
        return "block" if self.beyond_bins else "fsmc"

    def require_binnable(self, who: str) -> None:
        """Check that the finite-state model can describe this scenario.

        Args:
            who: What needs that model, for the message.

        Raises:
            ValueError: Users roam, or the receiver is not zero forcing with perfect knowledge.
        """
        if self.beyond_bins:
            raise ValueError(f'{who} cannot model {" or ".join(self.beyond_bins)}: use channel="block".')

    def replace(self, /, **fields: Any) -> Self:
        """A copy with some fields changed. New gains bring their own size.

        Args:
            **fields: Any fields of `Scenario`.

        Returns:
            The new scenario, checked as any other.
        """
        sized = {"gains_db": ("cells", "users_per_cell"), "gain_map": ("cells",)}
        stale = [size for name, sizes in sized.items() if fields.get(name) is not None for size in sizes]
        kept = {name: value for name, value in self.to_dict().items() if name not in stale}
        return type(self)(**{**kept, **fields}) if fields else copy.copy(self)

    def to_dict(self) -> dict[str, Any]:
        """Every field by name, ready for JSON and for `Scenario(**fields)`."""
        return {name: getattr(self, name) for name in FIELDS}

    @classmethod
    def from_toml(cls, path: files.PathLike) -> Self:
        """Read a file of flat `field = value` lines. Fields left out keep their defaults.

        A `gain_map` is found from the file's folder, and read by any `gain_map_unit`, `gain_map_columns`,
        `gain_map_offset_db`, `gain_map_table` and `gain_map_missing`: the options of `read_gain_map`.

        Args:
            path: The file.

        Returns:
            Its scenario.

        Raises:
            ValueError: The file is not valid TOML, or not a valid scenario.
        """
        scenario, channel = read_scenario_file(path, cls)
        if channel not in (None, scenario.default_channel):
            raise ValueError(f"{path} has channel={channel!r}, which is no part of a Scenario: use Task.from_toml.")
        return scenario

    def to_toml(self, path: files.PathLike) -> None:
        """Write every field that is set, atomically. A gain map goes into a file of its own beside it.

        Args:
            path: The file to write.
        """
        write_scenario_file(path, self)


_Scenario = TypeVar("_Scenario", bound=Scenario)


def read_scenario_file(path: files.PathLike, kind: type[_Scenario]) -> tuple[_Scenario, str | None]:
    """The scenario in a file, and the `channel` if the file names one."""
    fields = files.read_toml(path)
    try:
        for name, value in fields.items():
            if isinstance(value, dict):
                raise ValueError(f"a scenario has flat keys only: remove the table [{name}].")
        channel = fields.pop("channel", None)
        return kind(**map_of_file(fields, Path(path).parent)), channel
    except ValueError as error:
        raise type(error)(f"{path}: {error}") from None


def write_scenario_file(path: files.PathLike, scenario: Scenario, channel: str | None = None) -> None:
    """The inverse of `read_scenario_file`."""
    fields = scenario.to_dict() | (scenario.gain_map.save_in(Path(path).parent) if scenario.gain_map else {})
    fields["channel"] = channel
    lines = [f"{name} = {json.dumps(value)}\n" for name, value in fields.items() if value is not None]
    files.write_text(path, "".join(lines))


FIELDS = tuple(field.name for field in dataclasses.fields(Scenario))
