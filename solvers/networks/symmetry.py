"""Which users a scenario makes interchangeable. They share a multiplier, and their rates are pooled."""

import numpy as np

from massive_mimo_env import Scenario
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.radio.geometry import station_positions

_WHOLE_RINGS = (1, 7, 19, 37, 61, 91, 127)


def classes_of(scenario: Scenario, multipliers: Floats | None = None) -> Ints:
    """Each user's class, from 0. One drop has no symmetry; roaming has that of the cells, if their limits do.

    Users whose `multipliers` differ are not interchangeable either.
    """
    cell = np.arange(scenario.users) // scenario.users_per_cell
    groupings = [cell] if scenario.roaming else []
    if scenario.roaming and scenario.gain_map is None and scenario.cells in _WHOLE_RINGS:
        rings = np.rint((station_positions(scenario.cells, 1.0) ** 2).sum(axis=1))[cell]
        groupings = [0 * cell] * scenario.wrap_around + [rings, cell]
    own = np.column_stack([scenario.min_rates, np.full(scenario.cells, scenario.circuit_power_mw)[cell]])
    if multipliers is not None:
        own = np.column_stack([own, multipliers])
    for grouping in groupings:
        _, firsts, classes = np.unique(grouping, return_index=True, return_inverse=True)
        if (own == own[firsts][classes]).all():
            return classes
    return np.arange(scenario.users)


def class_means(classes: Ints, values: Floats) -> Floats:
    """From (..., U) to (..., classes)."""
    members = classes[:, None] == np.arange(classes.max() + 1)
    return values @ members / members.sum(axis=0)
