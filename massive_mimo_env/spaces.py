"""The env's own spaces, and the other ways to write their points: as a flat index, or as floats."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from massive_mimo_env.inputs import checks, limits
from massive_mimo_env.inputs.arrays import Ints, places
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.block import LOG_RANGE
from massive_mimo_env.tasks import Task

_MEANINGS = {"action": "one power level per user", "observation": "one bin per link, then any queue lengths"}


def _observations(task: Task | Scenario, entries: Any) -> Any:
    task = task if isinstance(task, Task) else Task(task)
    scenario = task.scenario
    if task.binned:
        return MultiDiscrete(scenario.state_sizes[entries])
    ends = np.repeat([LOG_RANGE, (0, scenario.buffer_packets)], [scenario.links, scenario.queues], axis=0)
    return Box(*ends[entries].T.astype(np.float32))


def observation_space(task: Task | Scenario) -> Any:
    """A bin per link or, on the block channel, log₁₀ of its gain over the noise. Then a length per queue."""
    return _observations(task, slice(None))


def action_space(scenario: Scenario) -> MultiDiscrete:
    """A power level per user."""
    return MultiDiscrete(np.full(scenario.users, scenario.power_levels))


def cell_spaces(task: Task | Scenario) -> tuple[Any, MultiDiscrete]:
    """The observations and the actions of one cell."""
    scenario = task.scenario if isinstance(task, Task) else task
    levels = np.full(scenario.users_per_cell, scenario.power_levels)
    return _observations(task, scenario.cell_entries[0]), MultiDiscrete(levels)


def cell_names(scenario: Scenario) -> list[str]:
    """The agents of the multi-agent env."""
    return [f"cell_{cell}" for cell in range(scenario.cells)]


class Encoding:
    """Writes the points of one of the env's own spaces in `space`. This one leaves them as they are.

    `name` is "action" or "observation".
    """

    def __init__(self, space: gym.Space[Any], name: str) -> None:
        if _holds_gains(space):
            raise ValueError("The block channel's observations are real numbers, which have no flat index.")
        if not isinstance(space, MultiDiscrete) or space.nvec.ndim != 1 or space.start.any():
            raise ValueError(f"The {name} space {space} is not the env's own: wrap a single env, and only once.")
        self.space: gym.Space[Any] = space
        self._name, self._sizes = name, space.nvec

    def encode(self, points: Ints) -> Any:
        return points.copy()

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
        array = _array(values)
        if array.shape != shape or array.dtype.kind not in "iuf" or np.isnan(array).any():
            raise ValueError(
                f"{name or self._name}={checks.show(values)} is not valid: give numbers from -1 to 1 in shape {shape}."
            )
        points = np.rint(self._middle * (array.clip(-1, 1) + np.ones(1))).astype(np.int64)
        if self._name == "observation" and np.abs(self.encode(points) - array).max(initial=0) > 1e-5:
            raise ValueError(f"{name or self._name}={checks.show(values)} is not a value that BoxObservation gives.")
        return points


class Gains(Encoding):
    """The block channel's observations, which are a float32 `Box` as they stand."""

    space: Box

    def __init__(self, space: Any, name: str) -> None:
        self.space, self._name = space, name

    def decode(self, values: Any, batch: tuple[int, ...] = (), name: str | None = None) -> Any:
        array, shape = _array(values), (*batch, *self.space.shape)
        fits = array.shape == shape and array.dtype.kind in "iuf"
        if not (fits and ((array >= self.space.low) & (array <= self.space.high)).all()):
            raise ValueError(
                f"{name or self._name}={checks.show(values)} is not valid: give log10 of each link's gain over the "
                f"noise, from {LOG_RANGE[0]:g} to {LOG_RANGE[1]:g}, then any queue lengths, in shape {shape}."
            )
        return array.astype(np.float32, copy=False)


def _array(values: Any) -> Any:
    try:
        return np.asarray(values)
    except ValueError:  # ragged
        return np.zeros(0)


def _holds_gains(space: gym.Space[Any]) -> bool:
    return isinstance(space, Box) and len(space.shape) == 1 and (space.low[0], space.high[0]) == LOG_RANGE


def plain(own: gym.Space[Any], name: str) -> Encoding:
    """The encoding that only checks the points of one of the env's `own` spaces."""
    return (Gains if _holds_gains(own) else Encoding)(own, name)


def boxed(own: gym.Space[Any], name: str) -> Encoding:
    """The encoding of one of the env's `own` spaces as a float32 `Box`."""
    return (Gains if _holds_gains(own) else UnitBox)(own, name)


def encoding_for(space: gym.Space[Any], own: gym.Space[Any], name: str) -> Encoding | None:
    """The encoding of the env's `own` space that gives `space`, if one does."""
    kind: Any = FlatIndex if isinstance(space, Discrete) else boxed if isinstance(space, Box) else Encoding
    try:
        encoding = kind(own, name)
    except ValueError:
        return None
    return encoding if encoding.space == space else None
