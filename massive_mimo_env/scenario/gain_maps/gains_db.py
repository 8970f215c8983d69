"""Checks of `gains_db`, and doubts about gains that are valid but look like a mistake."""

from collections.abc import Iterator
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.inputs.limits import GAIN_RANGE_DB
from massive_mimo_env.scenario.gain_maps.gain_map import GainMap

_BELIEVABLE_SNR_DB = (-60.0, 100.0)  # of a typical user at its own station, per antenna and at full power
_MOST_NOISE_MW = 1e-3
_AXES = "[receiving station, user's cell, user]"


def _shape(value: object) -> tuple[int, ...]:
    """Along the first entries, and no deeper than four."""
    shape: tuple[int, ...] = ()
    while checks.is_list(value) and len(value) and len(shape) < 4:
        shape = (*shape, len(value))
        value = value[0]
    return shape


def sizes(gains_db: ArrayLike | None, gain_map: GainMap | None) -> dict[str, int]:
    """The fields of a scenario that its gains imply."""
    shape = _shape(gains_db)
    if len(shape) == 3 and shape[0] == shape[1]:
        return {"cells": shape[0], "users_per_cell": shape[2]}
    return {"cells": gain_map.gains_db.shape[1]} if gain_map is not None and gain_map.at_hand else {}


def checked(gains_db: ArrayLike | None, shape: tuple[int, int, int]) -> tuple[Any, ...]:
    """`gains_db` as nested tuples of this shape."""
    need = f"gains_db needs the shape (cells, cells, users_per_cell) = {shape}, as {_AXES}, with points for decimals."

    def walk(name: str, value: object, rest: tuple[int, ...]) -> Any:
        if _shape(value)[:1] != rest[:1] or checks.is_list(value) != bool(rest):
            found = f"{name}={checks.show(value)}"
            if checks.is_list(value):
                found = f"{name} has the shape {_shape(value)}, and"
            wanted = f"a list of {rest[0]}" if rest else "one number"
            raise ValueError(f"{found} should be {wanted}: {need}")
        if checks.is_list(value):
            return tuple(walk(f"{name}[{index}]", entry, rest[1:]) for index, entry in enumerate(value))
        try:
            return checks.real(name, value, *GAIN_RANGE_DB)
        except ValueError as error:
            raise ValueError(f"{error} Gains are in dB, so a path loss of 100 dB is -100.") from None

    given = _shape(gains_db)
    if len(given) == 3 and given[0] != given[1] == given[2]:
        raise ValueError(
            f"gains_db has the shape {given}, and needs (cells, cells, users_per_cell), as {_AXES}. "
            "If it is [user, cell, station], pass np.transpose(gains_db, (2, 1, 0))."
        )
    gains = walk("gains_db", gains_db, shape)
    if np.min(gains) >= 0 and 0 < np.max(gains) <= 1:
        raise ValueError(
            f"gains_db lies between 0 and 1, at {np.min(gains):g} to {np.max(gains):g}, so it looks linear instead "
            "of dB: give 10*log10 of each gain."
        )
    return gains


def _own(gains: Floats) -> Floats:
    return np.einsum("llk->lk", gains)


def _strays(gains: Floats) -> int:
    return int((_own(gains) < gains.max(axis=0)).sum())


def doubts(
    gains_db: ArrayLike | None, gain_map: GainMap | None, drawn_db: float, max_power_dbm: float, noise_dbm: float
) -> Iterator[str]:
    """Doubts about gains, or a noise, that look like a mistake. `drawn_db` is a typical gain of the drop."""
    if gains_db is not None:
        gains = np.array(gains_db)
        name = "gains_db"
        typical = float(np.median(_own(gains)))
        users = _own(gains).size
        orders = [order for order in permutations(range(3)) if gains.shape[order[0]] == gains.shape[order[1]]]
        best = min(orders, key=lambda order: (_strays(gains.transpose(order)), order != (2, 1, 0)))
        strays = _strays(gains)
        strays_if_reordered = _strays(gains.transpose(best))
        # Shadowing makes a few strays, but then another order of the axes makes more.
        if 2 * strays > users or (strays > 1 and 3 * strays_if_reordered < strays):
            fix = "If these are path losses, change their sign."
            if 2 * strays_if_reordered < users:
                fix = f"Its axes may be in another order: try np.transpose(gains_db, {best})."
            yield (
                f"In gains_db, {strays} of {users} users are stronger at another station than at their own. "
                f"The array is read as {_AXES}. {fix}"
            )
    elif gain_map is None:
        name = None
        typical = drawn_db
    elif gain_map.at_hand:
        name = "gain_map"
        typical = gain_map.typical_db
    else:
        return
    snr_db = typical + max_power_dbm - noise_dbm
    (low, high) = _BELIEVABLE_SNR_DB
    noise_looks_linear = 0 < noise_dbm < _MOST_NOISE_MW
    if noise_looks_linear or (name is None and not low <= snr_db <= high):
        fix = "Check noise_dbm, path_gain and max_power_mw, of which only the first is in dB."
        if noise_looks_linear:
            fix = f"If that noise is in mW, set noise_dbm={10 * np.log10(noise_dbm):.1f}."
        yield (
            f"With noise_dbm={noise_dbm:g}, a typical user has an SNR of {snr_db:.0f} dB per antenna at full power, "
            f"and that {'noise' if noise_looks_linear else 'SNR'} is beyond belief. {fix}"
        )
    elif not low <= snr_db <= high:
        cause = "are over the noise already, add noise_dbm to" if snr_db > high else "have noise_dbm added, take it off"
        yield (
            f"{name} gives a typical user an SNR of {snr_db:.0f} dB per antenna at full power, which is beyond belief. "
            f"A path loss of 100 dB is a gain of -100. If these gains {cause} them, or set noise_dbm to match."
        )
