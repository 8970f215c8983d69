"""Flat `Discrete` views of the env. Flat indices are row-major: the first entry changes slowest."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete
from gymnasium.utils import RecordConstructorArgs

from massive_mimo_env.inputs import checks, limits
from massive_mimo_env.inputs.arrays import Ints, digits, strides


class FlatIndex:
    """Numbers the points of one of the env's `MultiDiscrete` spaces."""

    def __init__(self, space: gym.Space[Any], name: str) -> None:
        if not isinstance(space, MultiDiscrete) or space.nvec.ndim != 1 or np.ptp(space.nvec):
            raise ValueError(f"The {name} space {space} is not the env's own: wrap a single env, and only once.")
        self._name, self._base, self._length = name, int(space.nvec[0]), len(space.nvec)
        if self._base**self._length > limits.FLAT_SPACE:
            raise ValueError(
                f"{self._base}^{self._length} {name}s are too many for a Discrete space: "
                "keep the MultiDiscrete one, or reduce cells or users_per_cell."
            )
        self.space: Discrete = Discrete(self._base**self._length)
        self._strides = strides(self._base, self._length)

    def flatten(self, points: Ints) -> Any:
        return points @ self._strides

    def unflatten(self, index: Any, batch: tuple[int, ...] = ()) -> Ints:
        checked = checks.indices(self._name, index, batch, int(self.space.n), "a flat index")
        return digits(checked, self._base, self._length)


class FlatAction(gym.ActionWrapper, RecordConstructorArgs):
    """One `Discrete` action for all users' levels together, as DQN needs."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        self._index = FlatIndex(env.action_space, "action")
        self.action_space = self._index.space

    def action(self, action: Any) -> Ints:
        return self._index.unflatten(action)


class FlatObservation(gym.ObservationWrapper, RecordConstructorArgs):
    """One `Discrete` observation for all links' bins together, as tabular agents need."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self._index = FlatIndex(env.observation_space, "observation")
        self.observation_space = self._index.space

    def observation(self, observation: Ints) -> Any:
        return self._index.flatten(observation)
