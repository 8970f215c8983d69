"""`Scenario`: every parameter of one uplink, checked once and then frozen.

This package also has the parameters, the rules among them, and the readers of gain maps and of recordings.
"""

import copy
import dataclasses
import itertools
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

from typing_extensions import override

from massive_mimo_env.inputs import checks, files, limits
from massive_mimo_env.objectives import OBJECTIVES
from massive_mimo_env.radio.receivers import RECEIVERS
from massive_mimo_env.scenario import rules
from massive_mimo_env.scenario.checksummed import Checksummed
from massive_mimo_env.scenario.gain_maps import gains_db as gains
from massive_mimo_env.scenario.gain_maps.gain_map import GainMap, map_of_file
from massive_mimo_env.scenario.parameters import Parameters, Unset
from massive_mimo_env.scenario.recordings.gains import PARTS
from massive_mimo_env.scenario.recordings.reading import recording_of, recording_of_file

DIRECT_LAWS = ("exponential", "gamma")
FIELDS = tuple(field.name for field in dataclasses.fields(Parameters))
MODEL_FIELDS = tuple(field.name for field in dataclasses.fields(Parameters) if field.compare)
"""The fields that a task's numbers depend on. The others change only what is shown or refused."""

_SAVED_KEYS = (
    {"cells", "users_per_cell", "path_gain", "shadowing_variance_db", "min_distance_m", "drop_seed", "direct_law"},
    {"cells", "users_per_cell", "min_power_mw", "circuit_power_mw", "min_rate", "objective", "power_off"},
)
"""`to_toml` has always written one of these sets of keys: the first up to release 1.1.0, and the second since."""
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

        for name in ("roaming", "wrap_around", "power_off", "allow_unusual"):
            store(name, checks.flag(name, getattr(self, name)))
        store("gains_db", checks.without_tensor(self.gains_db))
        if self.gain_map is not None:
            store("gain_map", GainMap.of(self.gain_map, self.refuse_as_unusual))
        sizes = gains.sizes(self.gains_db, self.gain_map)
        if self.recorded_gains is not None:
            store("recorded_gains", recording_of(self.recorded_gains))
            sizes = rules.recorded_sizes(self)
        for name, size in sizes.items():
            if isinstance(getattr(self, name), Unset):
                store(name, size)
        for name, options in _CHOICES.items():
            store(name, checks.choice(name, getattr(self, name), options))
        if not isinstance(self.arrivals, str):  # a `Task` looks the name up, as it does the channel's
            raise ValueError(f"arrivals={checks.show(self.arrivals)} is not valid: give a name, such as 'poisson'.")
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
        rules.check_recording(self)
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
        rules.check_objective(self)
        rules.check_terrain(self)
        rules.check_plausible_gains(self)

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
        """Every field by name, ready for JSON and for `from_dict`."""
        return {name: getattr(self, name) for name in FIELDS}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`, for any release. Values that were accepted then are not judged again.

        Args:
            fields: The stored fields. Those that an earlier release lacked take their defaults.
        """
        return cls(**{"allow_unusual": True, **fields})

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
        was_saved = any(keys <= fields.keys() for keys in _SAVED_KEYS)
        fields = recording_of_file(map_of_file(fields, folder), folder)
        return kind.from_dict(fields) if was_saved else kind(**fields), channel
    except ValueError as error:
        raise type(error)(f"{path}: {error}") from None


def write_scenario_file(
    path: files.PathLike, scenario: Scenario, channel: str | None = None, unused: Collection[str] = ()
) -> None:
    """The inverse of `read_scenario_file`. It leaves out the `unused` fields that have their default."""
    files.require_replaceable(path, "a scenario file", _sets_a_field)
    fields = scenario.to_dict()
    for each in scenario.checksummed:
        fields |= each.save_in(Path(path).parent)
    fields |= {name: None for name in unused if fields[name] == getattr(Parameters, name)} | {"channel": channel}
    lines = [f"{name} = {json.dumps(value)}\n" for name, value in fields.items() if value is not None]
    files.write_text(path, "".join(lines))


def _sets_a_field(content: bytes) -> bool:
    """Whether a file sets a scenario's field before any table begins. A study file sets them under [set]."""
    lines = content.decode(errors="ignore").replace("\0", "").splitlines()
    keys = itertools.takewhile(lambda key: not key.startswith("["), (line.partition("=")[0].strip() for line in lines))
    return any(key in FIELDS for key in keys)
