"""`Scenario`: every parameter of one uplink, checked once and then frozen."""

import copy
import dataclasses
import json
import math
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from typing_extensions import override

from massive_mimo_env.gain_maps import gains_db as gains
from massive_mimo_env.gain_maps.gain_map import GainMap, map_of_file
from massive_mimo_env.inputs import checks, files, limits
from massive_mimo_env.inputs.checksummed import Checksummed
from massive_mimo_env.objectives import OBJECTIVES
from massive_mimo_env.parameters import Parameters, Unset
from massive_mimo_env.radio import chains, geometry
from massive_mimo_env.radio.receivers import RECEIVERS
from massive_mimo_env.recordings.gains import PARTS
from massive_mimo_env.recordings.reading import recording_of, recording_of_file

DIRECT_LAWS = ("exponential", "gamma")
FIELDS = tuple(field.name for field in dataclasses.fields(Parameters))
MODEL_FIELDS = tuple(field.name for field in dataclasses.fields(Parameters) if field.compare)
"""The fields that a task's numbers depend on. The others give only the units in which results are shown."""
QUEUE_FIELDS = ("packet_size", "buffer_packets", "max_delay_slots", "arrivals")
"""The fields that have no effect without a `load`."""
HEXAGON_FIELDS = tuple(
    field.name for field in dataclasses.fields(geometry.Hexagons) if field.name not in ("cells", "users_per_cell")
)
"""The fields of the hexagonal drop, which have no effect where gains are given."""
RADIO_FIELDS = (
    *HEXAGON_FIELDS,
    *("antennas", "noise_dbm", "receiver", "pilot_power_mw", "gains_db", "gain_map", "roaming"),
    *("doppler", "csi_delay_slots", "direct_law", "initial_state"),
)
"""The fields of the radio, which have no effect beside `recorded_gains`."""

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
_OPTIONAL_RANGES = {"pilot_power_mw": (1e-15, 1e15), "bandwidth_mhz": (1e-3, 1e4), "slot_ms": (1e-3, 1e5)}
_FAINT_DB = -30.0  # of a recording's signal over its noise
_CHOICES: dict[str, Collection[str]] = {
    "direct_law": DIRECT_LAWS,
    "association": ("cell", "strongest"),
    "receiver": RECEIVERS,
    "objective": OBJECTIVES,
}


@dataclass(frozen=True, kw_only=True)
class Scenario(Parameters):
    """A multi-cell massive MIMO uplink and its constrained problem. Its keywords are the fields of `Parameters`.

    Lists and arrays are stored as tuples, so a scenario is hashable. `docs/model.md` maps the fields to the paper's
    symbols.

    Raises:
        ValueError: A field is unknown, out of its range, or at odds with another. The message gives the fix.

    Example:
        >>> Scenario(cells=3, users_per_cell=2, min_rate=5.0).users
        6
    """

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
        sizes = gains.sizes(self.gains_db, self.gain_map)
        if self.recorded_gains is not None:
            store("recorded_gains", recording_of(self.recorded_gains))
            sizes = _recorded_sizes(self)
        for name, size in sizes.items():
            if isinstance(getattr(self, name), Unset):
                store(name, size)
        for name, options in _CHOICES.items():
            store(name, checks.choice(name, getattr(self, name), options))
        if not isinstance(self.arrivals, str):  # a `Task` looks the name up, as it does the channel's
            raise ValueError(f"arrivals={checks.show(self.arrivals)} is not valid: give a name, such as 'poisson'.")
        for name in ("roaming", "wrap_around", "power_off"):
            store(name, checks.flag(name, getattr(self, name)))
        for name, real_range in _OPTIONAL_RANGES.items():
            if getattr(self, name) is not None:
                store(name, checks.real(name, getattr(self, name), *real_range))
        for name, whole_range in _WHOLE_RANGES.items():
            store(name, checks.integer(name, getattr(self, name), *whole_range))
        for name, real_range in _REAL_RANGES.items():
            store(name, checks.real(name, getattr(self, name), *real_range))
        store("discount", checks.real("discount", self.discount, 0, 1, below=True))
        if self.recorded_part is not None:
            part = checks.choice("recorded_part", self.recorded_part, PARTS)
            store("recorded_part", None if part == "all" else part)
        if self.test_share is not None:
            store("test_share", checks.real("test_share", self.test_share, 0, 1, below=True))
        _check_recording(self)
        _check_relations(self)
        store("doppler", _checked_doppler(self))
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
        _check_traffic(self)
        _check_objective(self)
        _check_terrain(self)
        _warn_of_odd_gains(self)

    @property
    @override
    def fields_beyond_bins(self) -> list[str]:
        # A bin has only mean rates, and the lowest of those is not the mean of a slot's lowest rate.
        return super().fields_beyond_bins + ([] if OBJECTIVES[self.objective].is_sum else ["objective"])

    @property
    def checksummed(self) -> list[Checksummed]:
        """The scenario's gain map or recording, if it has one. Files hold those beside the fields."""
        return [each for each in (self.gain_map, self.recorded_gains) if each is not None]

    def replace(self, /, **fields: Any) -> Self:
        """A copy with some fields changed. New gains bring their own size.

        Args:
            **fields: Any fields of `Scenario`.

        Returns:
            The new scenario, checked as any other.
        """
        sized = dict.fromkeys(("gains_db", "recorded_gains"), ("cells", "users_per_cell")) | {"gain_map": ("cells",)}
        stale = [size for name, sizes in sized.items() if fields.get(name) is not None for size in sizes]
        if self.recorded_gains is not None and {"cells", "users_per_cell"} & set(fields):  # one gives the other
            stale += ["cells", "users_per_cell"]
        kept = {name: value for name, value in self.to_dict().items() if name not in stale}
        return type(self)(**{**kept, **fields}) if fields else copy.copy(self)

    def to_dict(self) -> dict[str, Any]:
        """Every field by name, ready for JSON and for `Scenario(**fields)`."""
        return {name: getattr(self, name) for name in FIELDS}

    @classmethod
    def from_toml(cls, path: files.PathLike) -> Self:
        """Read a file of flat `field = value` lines. Fields left out keep their defaults.

        A `gain_map` is found from the file's folder, and read by any `gain_map_unit`, `gain_map_columns`,
        `gain_map_offset_db`, `gain_map_table` and `gain_map_missing`: the options of `read_gain_map`. So is
        `recorded_gains`, by `recorded_signal`, `recorded_interference` and `recorded_noise`.

        Args:
            path: The file.

        Returns:
            The scenario that the file describes.

        Raises:
            ValueError: The file is not valid TOML, or not a valid scenario.
        """
        scenario, channel = read_scenario_file(path, cls)
        if channel not in (None, scenario.default_channel):
            raise ValueError(f"{path} has channel={channel!r}, which is no part of a Scenario: use Task.from_toml.")
        return scenario

    def to_toml(self, path: files.PathLike) -> None:
        """Write every field that is set, atomically. A gain map or a recording goes into a file of its own beside it.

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
        folder = Path(path).parent
        return kind(**recording_of_file(map_of_file(fields, folder), folder)), channel
    except ValueError as error:
        raise type(error)(f"{path}: {error}") from None


def write_scenario_file(
    path: files.PathLike, scenario: Scenario, channel: str | None = None, unused: Collection[str] = ()
) -> None:
    """The inverse of `read_scenario_file`. It leaves out the `unused` fields that have their default."""
    fields = scenario.to_dict()
    for each in scenario.checksummed:
        fields |= each.save_in(Path(path).parent)
    fields |= {name: None for name in unused if fields[name] == getattr(Parameters, name)} | {"channel": channel}
    lines = [f"{name} = {json.dumps(value)}\n" for name, value in fields.items() if value is not None]
    files.write_text(path, "".join(lines))


def _recorded_sizes(scenario: Parameters) -> dict[str, int]:
    """The cells only group a recording's users. By default each has its own, unless they are too many."""
    if not scenario.recorded_gains.at_hand:
        return {}
    users = scenario.recorded_gains.users
    if not isinstance(scenario.cells, Unset):
        return {"users_per_cell": max(1, users // checks.integer("cells", scenario.cells, 1, limits.CELLS))}
    per_cell = 1 if users <= limits.CELLS else users
    if not isinstance(scenario.users_per_cell, Unset):
        per_cell = checks.integer("users_per_cell", scenario.users_per_cell, 1, limits.USERS_PER_CELL)
    return {"cells": max(1, users // per_cell), "users_per_cell": per_cell}


def _check_recording(scenario: Parameters) -> None:
    """Refuse settings of the radio beside a recording, settings of a recording without one, and sizes that differ."""
    recording = scenario.recorded_gains
    for name in ("recorded_part", "test_share") if recording is None else RADIO_FIELDS:
        value = getattr(scenario, name)
        usual = getattr(Parameters, name)
        if value is not usual and (usual is None or not np.array_equal(value, usual)):
            where = "without recorded_gains" if recording is None else "beside recorded_gains, which gives the gains"
            raise ValueError(f"{name}={checks.show(value)} has no effect {where}: put it back to {usual!r}.")
    if recording is None or not recording.at_hand:
        return
    if scenario.users != recording.users:
        raise ValueError(
            f"cells={scenario.cells} with users_per_cell={scenario.users_per_cell} does not fit recorded_gains, which "
            f"has {recording.users} users: give one that divides that number, or leave both out."
        )
    if not scenario.recorded_rows:
        raise ValueError(
            f"recorded_part='test' has none of the {recording.samples:,} samples, with "
            f"test_share={scenario.test_share}: give a share above 0 and two samples or more, or no part."
        )


def _check_terrain(scenario: Parameters) -> None:
    """Refuse settings of the hexagonal drop beside given gains, and maps or clusters that do not fit."""
    drawn = {"wrap_around": scenario.wrap_around}
    if scenario.gains_db is not None:
        drawn |= {
            "roaming": scenario.roaming,
            "gain_map": scenario.gain_map,
            "association": scenario.association != "cell",
        }
    if scenario.gains_db is not None or scenario.gain_map is not None:
        for name in filter(drawn.get, drawn):
            raise ValueError(
                f"{name}={checks.show(getattr(scenario, name))} has no effect beside "
                f"{'gain_map' if scenario.gains_db is None else 'gains_db'}, which gives the gains: "
                "leave one of them out."
            )
    if scenario.gain_map is not None:
        scenario.gain_map.require_room(scenario.cells, scenario.users_per_cell)
    if scenario.wrap_around and scenario.cells not in geometry.WRAPPING:
        raise ValueError(f"wrap_around=True needs cells that tile the plane, and cells={scenario.cells}: use 7 or 19.")


def _check_traffic(scenario: Parameters) -> None:
    """Refuse settings of queues without a `load`, and loads that cannot be simulated or served."""
    if scenario.load is None:
        for name in QUEUE_FIELDS:
            if getattr(scenario, name) != getattr(Parameters, name):
                raise ValueError(
                    f"{name}={checks.show(getattr(scenario, name))} has no effect without queues: "
                    f"set load too, or put {name} back to {getattr(Parameters, name)}."
                )
        return
    if scenario.doppler == 0 and scenario.link_states > 1 and not scenario.beyond_bins:
        raise ValueError(
            "doppler=0 freezes the links, so with queues the long run would depend on the start: "
            "use a doppler above 0, or link_states=1."
        )
    if (scenario.min_rates > scenario.loads).any():
        raise ValueError(
            f"min_rate={checks.show(scenario.min_rate)} is above load={checks.show(scenario.load)}, and no user can "
            "send more than arrives: lower min_rate to below the load. A registered id has a min_rate of its own, "
            "which is kept unless you pass another."
        )
    if (scenario.loads > limits.ARRIVALS * scenario.packet_sizes).any():
        raise ValueError(
            f"load={checks.show(scenario.load)} with packet_size={checks.show(scenario.packet_size)} is more than "
            f"{limits.ARRIVALS:,} packets a slot: raise packet_size, or lower load."
        )


def _check_objective(scenario: Parameters) -> None:
    if not OBJECTIVES[scenario.objective].is_sum and (scenario.constrained or scenario.load is not None):
        name = "min_rate" if scenario.load is None else "load"
        raise ValueError(
            f"objective={scenario.objective!r} is no sum over users, so it takes no limits and no queues, and "
            f"{name}={checks.show(getattr(scenario, name))}: put that back to {getattr(Parameters, name)}. "
            "A registered id's own is kept unless you pass another."
        )
    if OBJECTIVES[scenario.objective].needs_limits and not scenario.constrained:
        raise ValueError(
            f"objective={scenario.objective!r} needs a limit, since without one the lowest power is always best: "
            "set min_rate, or with a load max_delay_slots."
        )


def _check_relations(scenario: Parameters) -> None:
    """Refuse sizes, powers and distances that contradict each other."""
    if scenario.antennas < scenario.users_per_cell and scenario.combining.receiver == "zf":
        raise ValueError(
            f"antennas={scenario.antennas} is too few for zero forcing: "
            f"use from users_per_cell={scenario.users_per_cell} to {limits.ANTENNAS}."
        )
    if scenario.links > limits.LINKS:
        raise ValueError(
            f"cells={scenario.cells} with users_per_cell={scenario.users_per_cell} makes {scenario.links:,} links, "
            f"and the limit is {limits.LINKS:,}: reduce either."
        )
    if scenario.min_power_mw > scenario.max_power_mw:
        raise ValueError(
            f"min_power_mw={scenario.min_power_mw:g} is above max_power_mw={scenario.max_power_mw:g}: "
            "use 0 < min_power_mw <= max_power_mw."
        )
    if scenario.power_off and scenario.power_levels == 1:
        raise ValueError("power_off=True with power_levels=1 leaves no way to transmit: use power_levels=2 or more.")
    inner_m = geometry.APOTHEM * scenario.cell_radius_m
    if scenario.min_distance_m > inner_m:
        raise ValueError(
            f"min_distance_m={scenario.min_distance_m:g} reaches past the edge of a cell with cell_radius_m="
            f"{scenario.cell_radius_m:g}: use a number in [0, {checks.round_down(inner_m, 4)}]."
        )


def _checked_doppler(scenario: Parameters) -> float:
    """The scenario's `doppler`, if it gives the link chains no negative probability."""
    if scenario.beyond_bins:
        return checks.real("doppler", scenario.doppler, 0, limits.DOPPLER)
    doppler = scenario.doppler
    if isinstance(doppler, float) and doppler >= 0 and chains.is_surely_valid(doppler, scenario.link_states):
        return checks.real("doppler", doppler, 0, limits.DOPPLER)
    shapes = {scenario.direct_shape, 1} if scenario.cells > 1 else {scenario.direct_shape}
    largest = min(limits.DOPPLER, *(chains.max_doppler(shape, scenario.link_states) for shape in shapes))
    try:
        return checks.real("doppler", scenario.doppler, 0, largest)
    except ValueError:
        raise ValueError(
            f"doppler={checks.show(scenario.doppler)} is not valid with link_states={scenario.link_states}: use a "
            f"number in [0, {checks.round_down(largest, 4)}]. A larger one gives negative transition "
            "probabilities; fewer link_states allow more. For a channel without bins, set link_states=1."
        ) from None


def _warn_of_odd_gains(scenario: Parameters) -> None:
    """Warn of gains or a noise that are valid, but look like a mistake."""
    max_power_dbm = 10 * math.log10(scenario.max_power_mw)
    if scenario.recorded_gains is not None:
        if (
            scenario.recorded_gains.at_hand
            and (snr_db := scenario.recorded_gains.typical_db + max_power_dbm) < _FAINT_DB
        ):
            warnings.warn(
                f"In recorded_gains, a typical signal is {-snr_db:.0f} dB below the noise at max_power_mw="
                f"{scenario.max_power_mw:g}. Check that the noise is given, and that the gains are per mW.",
                stacklevel=4,
            )
        return
    typical_distance_m = max(0.6 * scenario.cell_radius_m, scenario.min_distance_m)
    drawn_db = 10 * (math.log10(scenario.path_gain) - scenario.path_loss_exponent * math.log10(typical_distance_m))
    for doubt in gains.doubts(scenario.gains_db, scenario.gain_map, drawn_db, max_power_dbm, scenario.noise_dbm):
        warnings.warn(doubt, stacklevel=4)
