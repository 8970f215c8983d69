"""`Parameters`: the fields of a `Scenario`, and what follows from them. `scenario` checks them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.radio import geometry
from massive_mimo_env.radio.receivers import Receiver
from massive_mimo_env.radio.sites import Site
from massive_mimo_env.scenario.gain_maps.gain_map import GainMap
from massive_mimo_env.units import Units

_Part = TypeVar("_Part", Receiver, geometry.Hexagons)
_FEW_SAMPLES = 30
_FEW_SAMPLES_NOTE = "So few samples say little about the network, even where a result is exact on them: record more."


class Unset(int):
    """A default that gives way to the size of the gains."""


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """There are L cells of K users, and user u = l·K + k is the k-th of cell l."""

    cells: int = Unset(2)
    """L: hexagonal cells, each with one base station."""
    users_per_cell: int = Unset(1)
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
    """What is maximised: "energy-efficiency"; "sum-rate"; "min-power", for minus the total transmit power; or
    "max-min", for each slot's lowest rate."""
    power_off: bool = False
    """Whether level 0 is 0 mW. The other levels are then spaced as usual, so two levels mean off and full power."""
    csi_delay_slots: int = 0
    """The links in an observation are so many slots old. Queue lengths are always current."""
    arrivals: str = "poisson"
    """How the packets of a `load` arrive: a key of `traffic.models.ARRIVALS`."""
    bandwidth_mhz: float | None = dataclasses.field(default=None, compare=False)
    """Shows results in Mbit/s and Mbit/J. It changes no number of the model, not even `noise_dbm`, so scenarios that
    differ only in it and in `slot_ms` are equal."""
    slot_ms: float | None = dataclasses.field(default=None, compare=False)
    """The length of a slot. It shows delays in ms."""
    recorded_gains: Any = None
    """A `RecordedGains`, whose samples take the place of the whole radio. It gives U, by default in a cell each."""
    recorded_part: str | None = None
    """Which of its samples are drawn: "train", "test", or by default all."""
    test_share: float | None = None
    """The share of its samples, from the end, that is for tests. By default 0.2. With 0, a study does not split it."""
    allow_unusual: bool = dataclasses.field(default=False, compare=False)
    """Take values as they are, even where they look like a mistake: gains or a noise that are beyond belief, or a
    field that has no effect on the channel. Without this flag they are refused. The flag changes no number."""

    def refuse_as_unusual(self, doubt: str) -> None:
        """Raise `ValueError` for a value that looks like a mistake, unless `allow_unusual` is set.

        Args:
            doubt: Sentences that name the value and the likely fix.
        """
        if not self.allow_unusual:
            raise ValueError(f"{doubt} If it is meant as it is, set allow_unusual to true.")

    @property
    def units(self) -> Units:
        """The units in which the scenario's results are shown."""
        return Units(self.bandwidth_mhz, self.slot_ms)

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
    def cost_scales(self) -> Floats:
        """The size of each limit in the unit of its cost: a minimum rate, or the longest mean queue that is allowed."""
        return np.append(self.min_rates, self.max_delays * self.arrival_rates[: len(self.max_delays)])

    def limit_name(self, cost: int) -> str:
        """What a sentence calls the limit behind an entry of `info["costs"]`.

        Args:
            cost: The index of the entry. Its user is this index modulo the number of users.
        """
        return "minimum rate" if cost < self.users else "delay limit"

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
        if self.recorded_gains is not None:  # every user may hear all, itself too, as with pilots
            return Receiver(self.cells, self.users_per_cell, antennas=1, receiver="mr", pilot_power_mw=1.0)
        return self._part(Receiver)

    @property
    def given_gains(self) -> str | None:
        """The name of the field that takes the place of the hexagonal drop, if one does."""
        names = ("recorded_gains", "gain_map", "gains_db")
        return next((name for name in names if getattr(self, name) is not None), None)

    @property
    def has_one_drop(self) -> bool:
        """Whether it has `large_scale_gains_db`."""
        return not self.roaming and self.recorded_gains is None

    @property
    def recorded_rows(self) -> range:
        """The samples of `recorded_gains` that are drawn."""
        return (
            range(0) if self.recorded_gains is None else self.recorded_gains.rows(self.recorded_part, self.test_share)
        )

    @property
    def samples_note(self) -> str:
        """What a result says of the samples that it is on. It is empty without a recording."""
        if self.recorded_gains is None:
            return ""
        rows = self.recorded_rows
        if self.recorded_part is None:
            return f"This is on all {len(rows):,} recorded samples, with none held out."
        which = "test part: the last" if self.recorded_part == "test" else "training part: the first"
        return f"This is on the {which} {len(rows):,} of {self.recorded_gains.samples:,} recorded samples."

    @property
    def samples_notes(self) -> list[str]:
        """`samples_note`, and a warning where the samples are few. It is empty without a recording."""
        if self.recorded_gains is None:
            return []
        return [self.samples_note, *([_FEW_SAMPLES_NOTE] if len(self.recorded_rows) < _FEW_SAMPLES else [])]

    @property
    def terrain(self) -> geometry.Hexagons | Site:
        """Where drops come from."""
        if isinstance(self.gain_map, GainMap):
            return Site(self.gain_map, self.users_per_cell)
        return self._part(geometry.Hexagons)

    @property
    def drop(self) -> geometry.Drop | None:
        """The positions of stations and users; `None` with `given_gains` or `roaming`."""
        if self.given_gains or self.roaming:
            return None
        return self._part(geometry.Hexagons).drop(self.drop_seed)

    @property
    def large_scale_gains_db(self) -> Floats:
        """β in dB, shape (L, L, K): `gains_db`, or those of the drop."""
        if self.roaming:
            raise ValueError("roaming=True has new gains in every episode: set roaming=False for those of one drop.")
        if self.recorded_gains is not None:
            raise ValueError("recorded_gains has no large-scale gains: see link_gains for those of a slot.")
        if self.gains_db is not None:
            return np.array(self.gains_db, dtype=float)
        terrain = self.terrain
        if isinstance(terrain, Site):
            return terrain.roam(1, geometry.lasting_uniform(self.drop_seed))[0].reshape(self.cells, self.cells, -1)
        return terrain.gains_db(terrain.drop(self.drop_seed))

    @property
    def fields_beyond_bins(self) -> list[str]:
        """The names of its settings that need a channel without bins."""
        names = ("roaming", "receiver", "pilot_power_mw", "recorded_gains")
        return [name for name in names if getattr(self, name) != getattr(Parameters, name)]

    @property
    def beyond_bins(self) -> list[str]:
        """The settings that need a channel without bins, each with its value."""
        return [f"{name}={getattr(self, name)!r}" for name in self.fields_beyond_bins]

    @property
    def default_channel(self) -> str:
        """The finite-state channel, unless the scenario needs the block channel or has a recording."""
        if self.recorded_gains is not None:
            return "recorded"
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
