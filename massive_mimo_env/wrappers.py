"""Views of the env for libraries that need other spaces, or a single cost."""

from collections.abc import Callable
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike
from typing_extensions import override

from massive_mimo_env.base_env import Info
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints, Observations
from massive_mimo_env.multipliers import optimal_multipliers
from massive_mimo_env.spaces import Encoding, FlatIndex, UnitBox, boxed

_VectorStep: TypeAlias = tuple[Observations, Floats, Bools, Bools, Info]


def _note(env: gym.Env | VectorEnv, kind: str, value: object) -> None:
    """Tell the study that made an env, if one did, how the env is used. See `BaseEnv.note_use`."""
    note_use = getattr(env.unwrapped, "note_use", None)
    if note_use is not None:
        note_use(kind, value)


def _note_box(env: gym.Env | VectorEnv, name: str, encoding: Encoding) -> None:
    """A policy that trains behind a `Box` wrapper looks like one that does not, so a study has to be told."""
    if isinstance(encoding, UnitBox):
        _note(env, name, "box")


class _EncodedAction(gym.ActionWrapper, RecordConstructorArgs):
    _kind: Callable[[gym.Space, str], Encoding]

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        self._encoding = self._kind(env.action_space, "action")
        self.action_space = self._encoding.space
        _note_box(env, "action", self._encoding)

    def action(self, action: ArrayLike) -> Ints:
        return self._encoding.decode(action)


class _EncodedObservation(gym.ObservationWrapper, RecordConstructorArgs):
    _kind: Callable[[gym.Space, str], Encoding]

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self._encoding = self._kind(env.observation_space, "observation")
        self.observation_space = self._encoding.space
        _note_box(env, "observation", self._encoding)

    def observation(self, observation: Ints) -> np.ndarray:
        return self._encoding.encode(observation)


class FlatAction(_EncodedAction):
    """One `Discrete` action for all users' levels together, as DQN needs. The first user changes slowest.

    Args:
        env: A single env with its own `MultiDiscrete` space.

    Raises:
        ValueError: The space is another, or has more than 2^62 points.
    """

    _kind = FlatIndex


class FlatObservation(_EncodedObservation):
    """One `Discrete` observation for the whole state, as tabular agents need. The first entry changes slowest.

    Args:
        env: A single env with its own `MultiDiscrete` space.

    Raises:
        ValueError: The space is another, or has more than 2^62 points.
    """

    _kind = FlatIndex


def _for_other_env_kinds(env: object, vector: type, name: str) -> Any:
    """The wrapper of a vector or a per-cell env; `None` for a single one, or for none, as when unpickling."""
    if env is None or isinstance(env, gym.Env):
        return None
    if isinstance(env, VectorEnv):
        return vector(env)
    if hasattr(env, "possible_agents"):
        from massive_mimo_env import multiagent

        return getattr(multiagent, f"ParallelBox{name.title()}")(env)
    raise ValueError(
        f"env={checks.show(env)} is not a single, vector or per-cell env: pass box_{name}=True when you make it."
    )


class BoxAction(_EncodedAction):
    """A float32 `Box(-1, 1)` entry per user, from its lowest level to its highest, as SAC needs.

    Actions are clipped, then rounded to the nearest level. It wraps single, vector and per-cell envs.

    Args:
        env: A single, vector or per-cell env, with its own space.
    """

    _kind = staticmethod(boxed)

    def __new__(cls, env: object = None, *_: object, **__: object) -> Any:
        """Give a vector or per-cell env the wrapper of its own kind."""
        return _for_other_env_kinds(env, VectorBoxAction, "action") or super().__new__(cls)


class BoxObservation(_EncodedObservation):
    """The observation as a 1-D float32 `Box`, each entry from −1 at its lowest to 1 at its highest.

    It wraps single, vector and per-cell envs. The block channel's is such a `Box` already, and stays as it is.

    Args:
        env: A single, vector or per-cell env, with its own space.
    """

    _kind = staticmethod(boxed)

    def __new__(cls, env: object = None, *_: object, **__: object) -> Any:
        """Give a vector or per-cell env the wrapper of its own kind."""
        return _for_other_env_kinds(env, VectorBoxObservation, "observation") or super().__new__(cls)


class VectorBoxAction(VectorWrapper):
    """What `BoxAction` gives for a vector env."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._box = boxed(env.single_action_space, "action")
        self.single_action_space = self._box.space
        self.action_space = batch_space(self._box.space, env.num_envs)
        _note_box(env, "action", self._box)

    @override
    def step(self, actions: ArrayLike) -> _VectorStep:
        return self.env.step(self._box.decode(actions, (self.num_envs,)))


class VectorBoxObservation(VectorWrapper):
    """What `BoxObservation` gives for a vector env, in any autoreset mode."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._box = boxed(env.single_observation_space, "observation")
        self.single_observation_space = self._box.space
        self.observation_space = batch_space(self._box.space, env.num_envs)
        _note_box(env, "observation", self._box)

    @override
    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observations, Info]:
        observations, info = self.env.reset(seed=seed, options=options)
        return self._box.encode(observations), info

    @override
    def step(self, actions: ArrayLike) -> _VectorStep:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        for row in np.flatnonzero(info.get("_final_obs", ())):
            info["final_obs"][row] = self._box.encode(info["final_obs"][row])
        return self._box.encode(observations), rewards, terminated, truncated, info


class ScalarCost(gym.Wrapper, RecordConstructorArgs):
    """The problem as safe-RL libraries take it: the reward is the plain objective, and `info["cost"]` is one number.

    That cost is a weighted mean of `info["costs"]`, and its limit is 0. One constraint in place of
    several lets users trade rate, so in general it changes the optimum. With the optimal multipliers as
    weights it does not, but then the agent is told their ratios, and learns only their scale.

    Args:
        env: A single env.
        weights: One per cost, none negative. By default the task's optimal multipliers. A study then marks the method
            as given the multipliers.

    Raises:
        ValueError: No weight is positive, or the optimal multipliers cannot be found.
    """

    def __init__(self, env: gym.Env, weights: ArrayLike | None = None) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(f"env={checks.show(env)} is not a single env: wrap each env before you batch them.")
        task = env.get_wrapper_attr("massive_mimo_task")
        if weights is None:
            shares = optimal_multipliers(task, "They are ScalarCost's default weights, so pass weights= of your own.")
        else:
            shares = checks.multipliers(weights, len(task.scenario.cost_offsets), "weights")
        if not shares.any():
            raise ValueError(
                "ScalarCost has no positive weights: pass the optimal multipliers as weights=, which keep "
                "the optimum, or weights=1 for the plain mean, which lets users trade rate."
            )
        RecordConstructorArgs.__init__(self, weights=shares.tolist())
        gym.Wrapper.__init__(self, env)
        self.weights = shares / shares.sum()
        self._objective_key = task.objective.info_key
        if weights is None:
            _note(env, "multipliers", "optimal")
        elif np.ptp(shares):  # unequal weights are a choice of the multipliers' ratios
            _note(env, "multipliers", shares.tolist())

    def _with_cost(self, info: Info) -> Info:
        return {**info, "cost": self.weights @ info["costs"]} if "costs" in info else info

    @override
    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observations, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, self._with_cost(info)

    @override
    def step(self, action: ArrayLike) -> tuple[Observations, float, bool, bool, Info]:
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, float(info[self._objective_key]), terminated, truncated, self._with_cost(info)
