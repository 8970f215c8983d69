"""The native vector env behind Stable-Baselines3's `VecEnv` interface."""

from operator import attrgetter
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn
from typing_extensions import override

from massive_mimo_env import MassiveMIMOVectorEnv, Task
from massive_mimo_env.base_env import Info
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Ints
from massive_mimo_env.spaces import FlatIndex
from solvers.agents.env_factory import EnvFactory


def _native_env(source: str | Task | EnvFactory, num_envs: int, keywords: dict[str, Any]) -> MassiveMIMOVectorEnv:
    if isinstance(source, Task):
        source = EnvFactory.of_task(source) or source
    if isinstance(source, EnvFactory):
        return source(num_envs, **keywords)
    if isinstance(source, Task):
        return MassiveMIMOVectorEnv(num_envs, **{"scenario": source.scenario, "channel": source.channel, **keywords})
    return MassiveMIMOVectorEnv(num_envs, env_id=source, **keywords)


class SB3VecEnv(VecEnv):
    """The native vector env as a `VecEnv` of Stable-Baselines3.

    The envs share their attributes, so `set_attr` and `env_method` act on all of them at once. Wrap it in `VecMonitor`
    for episode returns.

    Args:
        id: A registered env id, or a `Task`. In a training function, give `make_env` or `make_env.task`, so that the
            steps are counted. The multipliers are then zero by default, as for `make_env`.
        num_envs: How many envs are stepped in one batch.
        flat_actions: Give the `Discrete` action that DQN needs.
        **kwargs: The keywords of `gym.make`.
    """

    def __init__(
        self, id: str | Task | EnvFactory, num_envs: int, *, flat_actions: bool = False, **kwargs: Any
    ) -> None:
        self.batch = _native_env(id, num_envs, {"autoreset_mode": AutoresetMode.DISABLED, **kwargs})
        self._flat = FlatIndex(self.batch.single_action_space, "action") if flat_actions else None
        actions = self.batch.single_action_space if self._flat is None else self._flat.space
        super().__init__(self.batch.num_envs, self.batch.single_observation_space, actions)
        self._actions: Any = None
        self.latest_info: Info = {}  # of the last step, for the whole batch

    scenario = property(attrgetter("batch.scenario"), doc="The scenario of all its envs.")
    channel = property(attrgetter("batch.channel"), doc="The channel of all its envs.")

    @override
    def reset(self) -> Ints:
        observations, _ = self.batch.reset(seed=self._seeds[0], options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        return observations

    @override
    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions if self._flat is None else self._flat.decode(actions, (self.num_envs,))

    @override
    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, info = self.batch.step(self._actions)
        self.latest_info = info
        infos = self._split({**info, "TimeLimit.truncated": truncated.tolist()})
        if truncated.any():
            for row in np.flatnonzero(truncated):
                infos[row]["terminal_observation"] = observations[row]
            observations, _ = self.batch.reset(options={"reset_mask": truncated})
        return observations, rewards.astype(np.float32), truncated, infos

    def _split(self, info: Info) -> list[Info]:
        keys = [key for key in info if not key.startswith("_")]
        return [dict(zip(keys, row, strict=False)) for row in zip(*(info[key] for key in keys), strict=True)]

    @override
    def close(self) -> None:
        self.batch.close()

    @override
    def get_images(self) -> list[np.ndarray | None]:
        return cast(list[np.ndarray | None], list(self.batch.render() or ()))

    @override
    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        owner = self if attr_name in ("observation_space", "action_space") else self.batch  # one env's spaces
        return [getattr(owner, attr_name) for _ in self._get_indices(indices)]

    @override
    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        self._require_all(indices)
        setattr(self.batch, attr_name, value)

    @override
    def env_method(self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: object) -> list[Any]:
        self._require_all(indices)
        return [getattr(self.batch, method_name)(*args, **kwargs)] * self.num_envs

    @override
    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _require_all(self, indices: VecEnvIndices) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise ValueError(
                f"indices={checks.show(indices)} names only some envs, but they share one batch: leave it out."
            )
