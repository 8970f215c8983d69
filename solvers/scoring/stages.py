"""The envs of each library behind one way of playing them: a batch of observations, a batch of actions."""

from abc import ABC, abstractmethod
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Bools
from solvers.basics.targets import call_each
from solvers.policies.adapters import USE_A_SCORECARD
from solvers.policies.models import is_sb3
from solvers.policies.players import package_of


class Stage(ABC):
    """`count` envs."""

    def __init__(self, env: Any) -> None:
        self.env, self.count = env, int(getattr(env, "num_envs", 1))

    @abstractmethod
    def reset(self, seed: int) -> Any: ...

    @abstractmethod
    def step(self, actions: Any) -> tuple[Any, Bools, Bools]:
        """The observations, which episodes ended, and which observations begin one."""

    def masks(self) -> np.ndarray | None:
        """What MaskablePPO would ask the env for."""
        return np.stack(call_each(self.env, "action_masks"))


def _as_batch(space: Any, observation: Any) -> Any:
    if isinstance(observation, np.ndarray | np.generic | int):
        return np.asarray(observation)[None]
    empty: Any = create_empty_array(space, 1)
    return concatenate(space, [observation], empty)


def _only(space: gym.Space[Any], actions: Any) -> Any:
    if space.shape is None:
        return next(iterate(gym.vector.utils.batch_space(space, 1), actions))
    if np.shape(actions) != (1, *space.shape):
        raise ValueError(
            f"the policy's actions={checks.show(actions)} are not valid: for a batch of one observation, "
            f"give a batch of one action, in shape {(1, *space.shape)}."
        )
    return np.asarray(actions)[0]


class _Single(Stage):
    def reset(self, seed: int) -> Any:
        self._spaces = self.env.observation_space, self.env.action_space
        return _as_batch(self._spaces[0], self.env.reset(seed=seed)[0])

    def step(self, actions: Any) -> tuple[Any, Bools, Bools]:
        observation, _, terminated, truncated, _ = self.env.step(_only(self._spaces[1], actions))
        return _as_batch(self._spaces[0], observation), np.array([terminated or truncated]), np.array([False])

    def masks(self) -> np.ndarray:
        return np.asarray(self.env.get_wrapper_attr("action_masks")())[None]


class _Vector(Stage):
    def reset(self, seed: int) -> Any:
        self._ended = np.zeros(self.count, dtype=bool)
        return self.env.reset(seed=seed)[0]

    def step(self, actions: Any) -> tuple[Any, Bools, Bools]:
        observations, _, terminated, truncated, _ = self.env.step(actions)
        before, self._ended = self._ended, np.logical_or(terminated, truncated)
        mode = self.env.unwrapped.autoreset_mode
        if mode is AutoresetMode.DISABLED and self._ended.any():
            observations = self.env.reset(options={"reset_mask": self._ended.copy()})[0]
        return observations, self._ended, before if mode is AutoresetMode.NEXT_STEP else self._ended

    def masks(self) -> np.ndarray:
        env = self.env
        while isinstance(env, gym.vector.VectorWrapper) and not hasattr(env, "action_masks"):
            env = env.env
        return np.stack(env.action_masks() if hasattr(env, "action_masks") else env.call("action_masks"))


class _SB3(Stage):
    def reset(self, seed: int) -> Any:
        self.env.seed(seed)
        return self.env.reset()

    def step(self, actions: Any) -> tuple[Any, Bools, Bools]:
        observations, _, ended, _ = self.env.step(actions)
        return observations, ended, ended


class _PerCell(Stage):
    def _batches(self, observations: Any) -> Any:
        return {name: _as_batch(self.env.observation_space(name), seen) for name, seen in observations.items()}

    def reset(self, seed: int) -> Any:
        return self._batches(self.env.reset(seed=seed)[0])

    def step(self, actions: Any) -> tuple[Any, Bools, Bools]:
        observations, *_ = self.env.step(
            {name: _only(self.env.action_space(name), each) for name, each in actions.items()}
        )
        return self._batches(observations), np.array([not self.env.agents]), np.array([False])

    def masks(self) -> np.ndarray:
        raise ValueError(f"Action masks on a per-cell env follow no standard. {USE_A_SCORECARD}")


def stage_for(env: Any) -> Stage | None:
    """`None` for an env of a library that is not known here."""
    if isinstance(env, gym.Env):
        return _Single(env)
    if isinstance(env, gym.vector.VectorEnv):
        return _Vector(env) if hasattr(env.unwrapped, "autoreset_mode") else None
    if is_sb3(env):
        return _SB3(env)
    if any(kind.__name__ == "ParallelEnv" and package_of(kind) == "pettingzoo" for kind in type(env).__mro__):
        return _PerCell(env)
    return None
