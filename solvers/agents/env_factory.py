"""`EnvFactory`: the `make_env` that a user's training function is given."""

import multiprocessing
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env import Task
from massive_mimo_env.base_env import BaseEnv
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.tasks import DEFAULT_ID
from solvers.agents.step_counter import StepCounter
from solvers.policies.conversion import PolicyLike

_ENV_STREAMS = 0xE27  # sets them apart from whatever else a method draws from its seed


class EnvFactory:
    """Makes envs of one task. It can be pickled, so it also works in the workers of a vector env.

    Args:
        task: The task.
        optimal_multipliers: Those of the score, or `None` if they are not known.
        scratch: A folder of this run's own, through which copies in other processes report. `None` if it has none.
        on_record: What `record` calls, with the steps and the policy.
        tensorboard_log: A folder for event files, if the study writes them.
        seed: For the envs that are reset without a seed, and for their spaces. Each env gets a stream of its own.

    Attributes:
        task: That task.
        tensorboard_log: That folder, or `None`. Stable-Baselines3's argument of this name takes either.
    """

    def __init__(
        self,
        task: Task,
        optimal_multipliers: Floats | None,
        scratch: Path | None,
        on_record: Callable[[int, PolicyLike], None] | None = None,
        tensorboard_log: str | None = None,
        seed: int | None = None,
    ) -> None:
        self.task = task
        self.tensorboard_log = tensorboard_log
        self._optimal_multipliers = optimal_multipliers
        self._on_record = on_record
        self._marker = scratch and scratch / "gave-multipliers"  # a copy in another process may give them
        self._gave_multipliers = False
        self._counter = StepCounter(scratch)
        self._recorded_multipliers: Floats | None = None
        self._first_env: BaseEnv | None = None
        self._seeds = np.random.SeedSequence(seed, spawn_key=(_ENV_STREAMS,))
        self._process = os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_on_record": None, "_first_env": None, "_seeds": self._seeds.spawn(1)[0]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _process=os.getpid())

    def _next_rng(self) -> np.random.Generator:
        if self._process != os.getpid():  # forked copies are alike, but their processes are numbered in turn
            name = multiprocessing.current_process().name.encode()
            self._seeds = np.random.SeedSequence([*self._seeds.generate_state(4).tolist(), *name])
            self._process = os.getpid()
        return np.random.default_rng(self._seeds.spawn(1)[0])

    def __call__(self, num_envs: int | None = None, **keywords: Any) -> Any:
        """A new Gymnasium env or, with `num_envs`, a native vector env.

        Args:
            num_envs: The size of a vector env.
            **keywords: Those of `gym.make`. The `multipliers` are zero unless they are given, or `"optimal"`.
        """
        multipliers = keywords.pop("multipliers", None)
        if isinstance(multipliers, str):
            multipliers = self._optimal(multipliers)
        defaults: dict[str, Any] = {
            "scenario": self.task.scenario,
            "channel": self.task.channel,
            "multipliers": 0 if multipliers is None else multipliers,
            "max_episode_steps": self.task.traffic.episode_steps,
        }
        options = defaults | keywords
        env = gym.make(DEFAULT_ID, **options) if num_envs is None else gym.make_vec(DEFAULT_ID, num_envs, **options)
        rng = self._next_rng()
        for space in (env.action_space, env.observation_space, getattr(env, "single_action_space", env.action_space)):
            space.seed(int(rng.integers(2**31)))
        if isinstance(env, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv):
            env.set_attr("np_random", rng.spawn(env.num_envs))
            env.set_attr("count_steps", self._counter)
        else:
            base: Any = env.unwrapped
            base.np_random = rng
            base.count_steps = self._counter
            self._first_env = self._first_env or base
        return env

    def _optimal(self, word: str) -> Floats:
        if word != "optimal":
            raise ValueError(f"multipliers={word!r} is not valid: give numbers, or 'optimal'.")
        if self._optimal_multipliers is None and self.task.scenario.constrained:
            raise ValueError("multipliers='optimal' needs the task's optimum, which is not known: leave them out.")
        self._gave_multipliers = True
        if self._marker:
            self._marker.touch()
        if self._optimal_multipliers is None:
            return np.zeros(len(self.task.scenario.cost_offsets))
        return self._optimal_multipliers.copy()

    @property
    def gave_multipliers(self) -> bool:
        """Whether any env was made with the optimal multipliers."""
        return self._gave_multipliers or bool(self._marker and self._marker.exists())

    @property
    def steps(self) -> int:
        """The steps that its envs have taken so far, in all processes. A step that only resets an env is none."""
        return self._counter.total

    @property
    def multipliers(self) -> Floats | None:
        """The method's own: those that `record` was last given, or else those of its first env, unless all are zero."""
        if self._recorded_multipliers is not None:
            return self._recorded_multipliers
        return self._first_env.multipliers if self._first_env and self._first_env.multipliers.any() else None

    def record(self, steps: int, policy: PolicyLike, multipliers: ArrayLike | None = None) -> None:
        """Offer a point for the learning curve. Up to about 20 are scored, and nothing is returned to learn from.

        Args:
            steps: The training steps taken so far.
            policy: The policy as it is now.
            multipliers: Its multipliers, for their trace. By default the policy's `multipliers`, or the first env's.
        """
        if multipliers is not None:
            count = len(self.task.scenario.cost_offsets)
            self._recorded_multipliers = checks.multipliers(checks.without_tensor(multipliers), count)
        if self._on_record is not None:
            self._on_record(steps, policy)
