"""`GainMap`: a scenario's gain map, which stands for its checksum wherever the scenario is compared or stored."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import override

from massive_mimo_env.inputs import checks, files
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.scenario.checksummed import Checksummed
from massive_mimo_env.scenario.gain_maps.advice import as_scenario_key
from massive_mimo_env.scenario.gain_maps.reading import gains_of_array, read_gain_map, read_survey
from massive_mimo_env.scenario.gain_maps.tables import read_table

_READING_KEYS = ("gain_map_unit", "gain_map_columns", "gain_map_offset_db", "gain_map_table", "gain_map_missing")


class GainMap(Checksummed):
    """Gains in dB, by position and station."""

    field = "gain_map"
    noun = "map"

    @classmethod
    def of(cls, source: ArrayLike | files.PathLike, on_doubt: Callable[[str], None]) -> "GainMap":
        """From an array, a path, or a checksum. `on_doubt` is as for `gains_of_array`."""
        if known := cls.of_checksum(source):
            return known
        if isinstance(source, str | os.PathLike):
            return holding(read_gain_map(source))
        return holding(gains_of_array(source, on_doubt))

    @property
    def gains_db(self) -> Floats:
        """Shape (positions, stations), without the positions that no station hears."""
        return self.array

    @cached_property
    def positions(self) -> tuple[Ints, Ints]:
        """The rows, ordered by their strongest station, and how many each station has."""
        homes = self.gains_db.argmax(axis=1)
        return np.argsort(homes, kind="stable"), np.bincount(homes, minlength=self.gains_db.shape[1])

    @cached_property
    def typical_db(self) -> float:
        """The median gain to the strongest station."""
        return float(np.median(self.gains_db.max(axis=1)))

    def require_room(self, cells: int, users_per_cell: int) -> None:
        """Raise `ValueError` unless the map has so many stations, each with enough positions of its own."""
        if not self.at_hand:
            return
        sizes = self.positions[1]
        if cells != len(sizes):
            raise ValueError(f"cells={cells} does not fit gain_map, which has {len(sizes)} stations: leave cells out.")
        if sizes.min() < users_per_cell:
            raise ValueError(
                f"Station {sizes.argmin()} of gain_map (counted from 0) is the strongest at {sizes.min()} positions, "
                f"too few for users_per_cell={users_per_cell}: lower that, add positions, or leave its column out."
            )

    @override
    def save_in(self, folder: Path) -> dict[str, Any]:
        return super().save_in(folder) | {"gain_map_columns": list(range(self.gains_db.shape[1]))}


def holding(gains_db: Floats) -> GainMap:
    """The map of gains that have been checked already."""
    return GainMap.holding(np.ascontiguousarray(gains_db[gains_db.max(axis=1) > -np.inf] + 0.0, "<f8"))


def _saved_map(path: Path, options: dict[str, Any]) -> GainMap | None:
    """The map that `save_in` wrote, if the file is that. It was accepted then, and is not judged again."""
    if GainMap.is_saved_copy(path):
        with suppress(OSError, ValueError):
            gains_db = read_table(path, None, ()).values
            found = holding(gains_db)
            if found.file_name == path.name and options == {"columns": list(range(gains_db.shape[1]))}:
                return found
    return None


def map_of_file(fields: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The fields of a scenario file, with its `gain_map` read."""
    options = {key.removeprefix("gain_map_"): fields[key] for key in _READING_KEYS if key in fields}
    rest = {key: value for key, value in fields.items() if key not in _READING_KEYS}
    source = fields.get("gain_map")
    if isinstance(source, str) and not source.startswith("sha256:"):
        saved = _saved_map(folder / source, options)
        if saved is None:
            saved = holding(read_survey(folder / source, **options, spelling=as_scenario_key).gains_db)
        return rest | {"gain_map": saved}
    if options:
        raise ValueError(f"gain_map_{next(iter(options))} needs a file, and gain_map={checks.show(source)}: name one.")
    return rest
