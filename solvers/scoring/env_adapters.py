"""One way to run the envs of every library: a batch of observations out, a batch of actions in."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Bools
from massive_mimo_env.targets import call_each
from solvers.policies.adapters import Batch, Spaces, package_of
from solvers.policies.conversion import USE_A_SCORECARD
from solvers.policies.models import is_sb3


class EnvStep(NamedTuple):
    """What one step of a batch of envs gives."""

    observations: Batch
    ended: Bools
    """Which episodes have just ended."""
    starts: Bools
    """Which observations begin an episode."""


class EnvAdapter(ABC):
    """An env of any kind, as a batch of `count` envs."""

    def __init__(self, env: Any) -> None:
        self.env = env
        self.count = int(getattr(env, "num_envs", 1))

    @abstractmethod
    def reset(self, seed: int) -> Batch:
        """Start every env, and return the observations."""

    @abstractmethod
    def step(self, actions: Batch) -> EnvStep:
        """Take one step in every env."""

    def masks(self) -> np.ndarray | None:
        """What MaskablePPO would ask the env for."""
        return np.stack(call_each(self.env, "action_masks"))


def _as_batch(space: gym.Space, observation: object) -> Batch:
    if isinstance(observation, np.ndarray | np.generic | int):
        return np.asarray(observation)[None]
    empty: Any = create_empty_array(space, 1)
    return concatenate(space, [observation], empty)


def _only(space: gym.Space, actions: Batch) -> Batch:
    if space.shape is None:
        return next(iterate(gym.vector.utils.batch_space(space, 1), actions))
    if np.shape(actions) != (1, *space.shape):
        raise ValueError(
            f"the policy's actions={checks.show(actions)} are not valid: for a batch of one observation, "
            f"give a batch of one action, in shape {(1, *space.shape)}."
        )
    return np.asarray(actions)[0]


class _Single(EnvAdapter):
    def reset(self, seed: int) -> Batch:
        self._spaces = Spaces(self.env.observation_space, self.env.action_space)
        observation, _ = self.env.reset(seed=seed)
        return _as_batch(self._spaces.observation, observation)

    def step(self, actions: Batch) -> EnvStep:
        observation, _, terminated, truncated, _ = self.env.step(_only(self._spaces.action, actions))
        observations = _as_batch(self._spaces.observation, observation)
        return EnvStep(observations, ended=np.array([terminated or truncated]), starts=np.array([False]))

    def masks(self) -> np.ndarray:
        return np.asarray(self.env.get_wrapper_attr("action_masks")())[None]


class _Vector(EnvAdapter):
    def reset(self, seed: int) -> Batch:
        self._ended = np.zeros(self.count, dtype=bool)
        return self.env.reset(seed=seed)[0]

    def step(self, actions: Batch) -> EnvStep:
        observations, _, terminated, truncated, _ = self.env.step(actions)
        before = self._ended
        self._ended = np.logical_or(terminated, truncated)
        mode = self.env.unwrapped.autoreset_mode
        if mode is AutoresetMode.DISABLED and self._ended.any():
            observations = self.env.reset(options={"reset_mask": self._ended.copy()})[0]
        return EnvStep(observations, self._ended, starts=before if mode is AutoresetMode.NEXT_STEP else self._ended)

    def masks(self) -> np.ndarray:
        env = self.env
        while isinstance(env, gym.vector.VectorWrapper) and not hasattr(env, "action_masks"):
            env = env.env
        return np.stack(env.action_masks() if hasattr(env, "action_masks") else env.call("action_masks"))


class _SB3(EnvAdapter):
    def reset(self, seed: int) -> Batch:
        self.env.seed(seed)
        return self.env.reset()

    def step(self, actions: Batch) -> EnvStep:
        observations, _, ended, _ = self.env.step(actions)
        return EnvStep(observations, ended, starts=ended)


class _PerCell(EnvAdapter):
    def _batches(self, observations: Batch) -> Batch:
        return {name: _as_batch(self.env.observation_space(name), seen) for name, seen in observations.items()}

    def reset(self, seed: int) -> Batch:
        return self._batches(self.env.reset(seed=seed)[0])

    def step(self, actions: Batch) -> EnvStep:
        observations, *_ = self.env.step(
            {name: _only(self.env.action_space(name), each) for name, each in actions.items()}
        )
        return EnvStep(self._batches(observations), ended=np.array([not self.env.agents]), starts=np.array([False]))

    def masks(self) -> np.ndarray:
        raise ValueError(f"Action masks on a per-cell env follow no standard. {USE_A_SCORECARD}")


def adapt_env(env: object) -> EnvAdapter | None:
    """The adapter for an env, or `None` if its library is not known here."""
    if isinstance(env, gym.Env):
        return _Single(env)
    if isinstance(env, gym.vector.VectorEnv):
        return _Vector(env) if hasattr(env.unwrapped, "autoreset_mode") else None
    if is_sb3(env):
        return _SB3(env)
    if any(kind.__name__ == "ParallelEnv" and package_of(kind) == "pettingzoo" for kind in type(env).__mro__):
        return _PerCell(env)
    return None
