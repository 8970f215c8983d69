"""`EnvFactory`: the `make_env` that every training function is given, ours and the user's."""

import copy
import multiprocessing
import os
import weakref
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
from massive_mimo_env.scenario import MODEL_FIELDS
from massive_mimo_env.spaces import boxed
from massive_mimo_env.targets import as_task
from massive_mimo_env.tasks import DEFAULT_ID
from solvers.agents.usage import Usage
from solvers.policies.adapters import Spaces
from solvers.policies.conversion import PolicyInSpaces, PolicyLike, knows_its_spaces
from solvers.policies.models import multipliers_of

_ENV_STREAMS = 0xE27  # sets them apart from whatever else a method draws from its seed
_BY_TASK: "weakref.WeakValueDictionary[int, EnvFactory]" = weakref.WeakValueDictionary()


class EnvFactory:
    """Makes envs of one task. It can be pickled, so it also works in the workers of a vector env.

    Args:
        task: The task.
        optimal_multipliers: The multipliers of the score, or `None` if they are not known.
        scratch: A folder of this run's own, through which copies in other processes report. `None` if it has none.
        on_record: What `record` calls, with the steps and the policy.
        tensorboard_log: A folder for event files, if the study writes them.
        seed: For the envs that are reset without a seed, and for their spaces. Each env gets a stream of its own.

    Attributes:
        task: The task of its envs.
        tensorboard_log: The folder for event files, or `None`. Stable-Baselines3's argument of this name takes either.
        usage: What has been done with its envs.
        env_seconds: The time spent in the envs' steps, if the training function has measured it.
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
        self.task = copy.copy(task)  # an object of its own, by which `of_task` finds the factory
        _BY_TASK[id(self.task)] = self
        self.usage = Usage(scratch)
        self.tensorboard_log = tensorboard_log
        self.env_seconds: float | None = None
        self._optimal_multipliers = optimal_multipliers
        self.on_record = on_record
        self._recorded_multipliers: Floats | None = None
        self._first_env: BaseEnv | None = None
        self._seeds = np.random.SeedSequence(seed, spawn_key=(_ENV_STREAMS,))
        self._process = os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"on_record": None, "_first_env": None, "_seeds": self._seeds.spawn(1)[0]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _process=os.getpid())
        _BY_TASK[id(self.task)] = self

    @staticmethod
    def of_task(task: Task) -> "EnvFactory | None":
        """The factory whose `task` attribute is this very object, if there is one.

        Args:
            task: Any task.
        """
        return _BY_TASK.get(id(task))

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
            **keywords: The keywords of `gym.make`. The `multipliers` are zero unless they are given, or `"optimal"`.
                With `max_episode_steps=None`, no episode ends.
        """
        multipliers = keywords.pop("multipliers", None)
        is_given = isinstance(multipliers, str)
        if is_given:
            multipliers = self._optimal(multipliers)
        defaults: dict[str, Any] = {
            "scenario": self.task.scenario,
            "channel": self.task.channel,
            "multipliers": 0 if multipliers is None else multipliers,
            "max_episode_steps": self.task.traffic.episode_steps,
        }
        options = defaults | keywords
        if options["max_episode_steps"] is None:  # `gym.make` would take `None` for the registered limit
            options["max_episode_steps"] = -1
        env = gym.make(DEFAULT_ID, **options) if num_envs is None else gym.make_vec(DEFAULT_ID, num_envs, **options)
        rng = self._next_rng()
        for space in (env.action_space, env.observation_space, getattr(env, "single_action_space", env.action_space)):
            space.seed(int(rng.integers(2**31)))
        hooks = {
            "count_steps": self.usage.steps,
            "count_resets": self.usage.resets,
            "note_use": self.usage.note_from_env,
        }
        if isinstance(env, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv):
            env.set_attr("np_random", rng.spawn(env.num_envs))
            for name, hook in hooks.items():
                env.set_attr(name, hook)
        else:
            base: Any = env.unwrapped
            base.np_random = rng
            vars(base).update(hooks)
            self._first_env = self._first_env or base
        self._note_what_was_made(env, options, is_given)
        return env

    def _note_what_was_made(self, env: Any, options: dict[str, Any], is_given: bool) -> None:
        made = as_task(env)
        for name in MODEL_FIELDS:
            if getattr(made.scenario, name) != getattr(self.task.scenario, name):
                self.usage.note("changed field", name)
        if made.channel != self.task.channel:
            self.usage.note("changed field", "channel")
        multipliers = checks.multipliers(options["multipliers"], len(made.scenario.cost_offsets))
        if is_given or multipliers.any():
            self.usage.note("multipliers", "optimal" if is_given else multipliers.tolist())
        for name, own in zip(Spaces._fields, Spaces.of(made), strict=True):
            shown = getattr(env, f"single_{name}_space", getattr(env, f"{name}_space"))
            self.usage.note(name, "box" if options.get(f"box_{name}") else "own")
            if shown == boxed(own, name).space != own:  # also through the keyword `wrappers`
                self.usage.note(name, "box")

    def in_trained_spaces(self, policy: PolicyLike) -> PolicyLike:
        """A policy that is scored in the spaces of this factory's envs, unless it states its own.

        Args:
            policy: What a training function has returned or recorded.

        Raises:
            ValueError: The envs had different spaces, and the policy does not say which it uses.
        """
        if knows_its_spaces(policy):
            return policy
        own_spaces = Spaces.of(self.task)
        chosen = []
        for name, own in zip(Spaces._fields, own_spaces, strict=True):
            by_form = {"own": own, "box": boxed(own, name).space}
            used = [by_form[form] for form in self.usage.noted(name)] or [own]
            stated = getattr(policy, f"{name}_space", None)
            if isinstance(stated, gym.Space) and stated in by_form.values():
                used = [stated]
            if any(space != used[0] for space in used):
                raise ValueError(
                    f"The training used {name}s both in the env's own space and in that of box_{name}=True or "
                    f"Box{name.title()}, and the policy does not say which it takes. Make every env with the same "
                    f"box_{name} and no such wrapper, or set policy.{name}_space to the {name} space that it takes."
                )
            chosen.append(used[0])
        return policy if Spaces(*chosen) == own_spaces else PolicyInSpaces(policy, Spaces(*chosen))

    def _optimal(self, word: str) -> Floats:
        if word != "optimal":
            raise ValueError(f"multipliers={word!r} is not valid: give numbers, or 'optimal'.")
        if self._optimal_multipliers is None and self.task.scenario.constrained:
            raise ValueError("multipliers='optimal' needs the task's optimum, which is not known: leave them out.")
        if self._optimal_multipliers is None:
            return np.zeros(len(self.task.scenario.cost_offsets))
        return self._optimal_multipliers.copy()

    @property
    def gave_multipliers(self) -> bool:
        """Whether any env was made with the optimal multipliers."""
        return self.usage.was_given_multipliers

    @property
    def steps(self) -> int:
        """The steps that its envs have taken so far, in all processes. A step that only resets an env is none."""
        return self.usage.steps.total

    @property
    def multipliers(self) -> Floats | None:
        """The method's own: those that `record` was last given, or else those of its first env, unless all are zero."""
        if self._recorded_multipliers is not None:
            return self._recorded_multipliers
        return self._first_env.multipliers if self._first_env and self._first_env.multipliers.any() else None

    def final_multipliers(self, model: PolicyLike) -> Floats:
        """The multipliers of the reward after a training: the model's own, or else `multipliers`, or else zeros.

        Args:
            model: What the training has returned.
        """
        multipliers = multipliers_of(model)
        if multipliers is None:
            multipliers = self.multipliers
        return np.zeros(len(self.task.scenario.cost_offsets)) if multipliers is None else multipliers

    def record(self, steps: int, policy: PolicyLike, multipliers: ArrayLike | None = None) -> None:
        """Offer a point for the learning curve. Up to about 20 are scored, and nothing is returned to learn from.

        Args:
            steps: The training steps taken so far.
            policy: The policy as it is now.
            multipliers: The multipliers for the trace. By default the policy's `multipliers`, or the first env's.
        """
        if multipliers is not None:
            count = len(self.task.scenario.cost_offsets)
            self._recorded_multipliers = checks.multipliers(checks.without_tensor(multipliers), count)
        if self.on_record is not None:
            self.on_record(steps, policy)
