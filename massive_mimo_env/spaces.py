"""The env's own spaces, and the other ways to write their points: as a flat index, or as floats."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from massive_mimo_env.inputs import checks, limits
from massive_mimo_env.inputs.arrays import Ints, places
from massive_mimo_env.scenario import Scenario

_MEANINGS = {"action": "one power level per user", "observation": "one bin per link, then any queue lengths"}


def observation_space(scenario: Scenario) -> MultiDiscrete:
    """A bin per link, then a length per queue."""
    return MultiDiscrete(scenario.state_sizes)


def action_space(scenario: Scenario) -> MultiDiscrete:
    """A power level per user."""
    return MultiDiscrete(np.full(scenario.users, scenario.power_levels))


def cell_spaces(scenario: Scenario) -> tuple[MultiDiscrete, MultiDiscrete]:
    """The observations and the actions of one cell."""
    levels = np.full(scenario.users_per_cell, scenario.power_levels)
    return MultiDiscrete(scenario.state_sizes[scenario.cell_entries[0]]), MultiDiscrete(levels)


def cell_names(scenario: Scenario) -> list[str]:
    """The agents of the multi-agent env."""
    return [f"cell_{cell}" for cell in range(scenario.cells)]


class Encoding:
    """Writes the points of one of the env's own spaces in `space`. This one leaves them as they are.

    `name` is "action" or "observation".
    """

    def __init__(self, space: gym.Space[Any], name: str) -> None:
        if not isinstance(space, MultiDiscrete) or space.nvec.ndim != 1 or space.start.any():
            raise ValueError(f"The {name} space {space} is not the env's own: wrap a single env, and only once.")
        self.space: gym.Space[Any] = space
        self._name, self._sizes = name, space.nvec

    def encode(self, points: Ints) -> Any:
        return points

    def decode(self, values: Any, batch: tuple[int, ...] = (), name: str | None = None) -> Ints:
        """The points that `values` stand for. An error calls them `name`."""
        return checks.points(name or self._name, values, batch, self._sizes, _MEANINGS[self._name])


class FlatIndex(Encoding):
    """One `Discrete` number for each point. It is row-major: the first entry changes slowest."""

    def __init__(self, space: gym.Space[Any], name: str) -> None:
        super().__init__(space, name)
        self._count = math.prod(self._sizes.tolist())
        if self._count > limits.FLAT_SPACE:
            raise ValueError(
                f"{checks.show(self._count)} {name}s are too many for a Discrete space: "
                "keep the MultiDiscrete one, or reduce cells or users_per_cell."
            )
        self.space, self._places = Discrete(self._count), places(self._sizes)

    def encode(self, points: Ints) -> Any:
        return points @ self._places

    def decode(self, values: Any, batch: tuple[int, ...] = (), name: str | None = None) -> Ints:
        index = checks.indices(name or self._name, values, batch, self._count, "a flat index")
        return index[..., None] // self._places % self._sizes

    flatten, unflatten = encode, decode


class UnitBox(Encoding):
    """A float32 for each entry, evenly spaced from −1 for the lowest value to 1 for the highest.

    An action is clipped, and rounded to the nearest level. An observation must be one that `encode` gives.
    """

    def __init__(self, space: gym.Space[Any], name: str) -> None:
        super().__init__(space, name)
        self.space = Box(-1, 1, self._sizes.shape, np.float32)
        self._middle = (self._sizes - 1) / 2
        self._unit = 1 / np.maximum(self._middle, 0.5)

    def encode(self, points: Ints) -> Any:
        return ((points - self._middle) * self._unit).astype(np.float32)

    def decode(self, values: Any, batch: tuple[int, ...] = (), name: str | None = None) -> Ints:
        shape = (*batch, len(self._sizes))
        try:
            array = np.asarray(values)
        except ValueError:  # ragged
            array = np.zeros(0)
        if array.shape != shape or array.dtype.kind not in "iuf" or np.isnan(array).any():
            raise ValueError(
                f"{name or self._name}={checks.show(values)} is not valid: give numbers from -1 to 1 in shape {shape}."
            )
        points = np.rint(self._middle * (array.clip(-1, 1) + np.ones(1))).astype(np.int64)
        if self._name == "observation" and np.abs(self.encode(points) - array).max(initial=0) > 1e-5:
            raise ValueError(f"{name or self._name}={checks.show(values)} is not a value that BoxObservation gives.")
        return points


def encoding_for(space: gym.Space[Any], own: gym.Space[Any], name: str) -> Encoding | None:
    """The encoding of the env's `own` space that gives `space`, if one does."""
    kind = FlatIndex if isinstance(space, Discrete) else UnitBox if isinstance(space, Box) else Encoding
    try:
        encoding = kind(own, name)
    except ValueError:
        return None
    return encoding if encoding.space == space else None
