"""Playing a policy in the env of any library, and collecting the slots that reach the simulator.

A user's env is stepped as it is, with its real wrappers. Only our own simulator, at the bottom, puts its episode aside
meanwhile.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Bools
from massive_mimo_env.simulation.recording import Slots
from massive_mimo_env.targets import call_each
from solvers.policies.adapters import Batch, PolicyAdapter, PolicyType, Spaces, StepContext, package_of
from solvers.policies.conversion import USE_A_SCORECARD
from solvers.policies.models import is_sb3
from solvers.scoring.wrappers import WrapperStack

_RECORDED_SLOTS = 2**14  # the most that are collected at a time
_REMEMBERED_ACTIONS = 2**16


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


class Rollout:
    """Plays episodes in an env that `rollout_in` has lent.

    Attributes:
        envs: How many envs are stepped at once.
    """

    def __init__(self, stack: WrapperStack, env: EnvAdapter, rng: np.random.Generator) -> None:
        self._stack = stack
        self._env = env
        self._rng = rng
        self._known_actions: dict[tuple[bytes, bytes], Batch] = {}
        self.envs = env.count

    def episode(self, actor: PolicyAdapter, greedy: bool, longest: int, chunk: int | None = None) -> Iterator[Slots]:
        """Play from a reset until every env has ended an episode, and give the slots as they come.

        Args:
            actor: The policy, in the spaces of the env's outermost layer.
            greedy: Take the likeliest actions.
            longest: The most steps.
            chunk: Give the slots after every so many steps. By default, whenever they take much memory.
        """
        chunk = chunk or max(1, _RECORDED_SLOTS // self.envs)
        is_fixed = self.envs == 1 and actor.trusted and actor.policy_type(greedy) is PolicyType.DETERMINISTIC
        act = partial(self._remembered, actor) if is_fixed else actor.act
        takes_masks = actor.takes_masks and self._stack.masks
        observations = self._env.reset(int(self._rng.integers(2**31)))
        starts = np.ones(self.envs, dtype=bool)
        running = starts.copy()
        for step in range(1, longest + 1):
            context = StepContext(greedy, self._rng, starts, self._env.masks() if takes_masks else None)
            observations, ended, starts = self._env.step(act(observations, context))
            running &= ~ended
            if not running.any():
                break
            if step % chunk == 0:
                yield from self._recorded()
        yield from self._recorded()

    def _recorded(self) -> Iterator[Slots]:
        local = [base_env.take_evaluated_slots() for base_env in self._stack.base_envs]
        remote = [slots for envs in self._stack.remotes for slots in call_each(envs, "take_evaluated_slots")]
        return (slots for slots in (*local, *remote) if slots is not None)

    def _remembered(self, actor: PolicyAdapter, observations: Batch, context: StepContext) -> Batch:
        """A network takes far longer for one observation than the env does, and small tasks repeat them."""
        if not isinstance(observations, np.ndarray) or len(self._known_actions) >= _REMEMBERED_ACTIONS:
            return actor.act(observations, context)
        key = observations.tobytes(), b"" if context.masks is None else context.masks.tobytes()
        if key not in self._known_actions:
            self._known_actions[key] = actor.act(observations, context)
        return np.array(self._known_actions[key])


@contextmanager
def rollout_in(stack: WrapperStack, rng: np.random.Generator) -> Iterator[Rollout]:
    """Borrow an env for one policy. A `VecNormalize` that has statistics holds them still meanwhile."""
    env = adapt_env(stack.env)
    if env is None or not (stack.base_envs or stack.remotes):
        raise ValueError(
            f"{', '.join(stack.unknown) or 'This env'} may change what the policy sees or does, "
            f"and cannot be run from here. {USE_A_SCORECARD}"
        )
    with ExitStack() as undo:
        for normaliser in stack.normalisers:
            undo.callback(setattr, normaliser, "training", normaliser.training)
            normaliser.training &= getattr(normaliser.obs_rms, "count", 1) < 1
        for base_env in stack.base_envs:
            base_env.begin_evaluation(int(rng.integers(2**62)))
            undo.callback(base_env.end_evaluation)
        for envs in stack.remotes:
            call_each(envs, "begin_evaluation", None)
            undo.callback(_end_in_workers, envs)
        yield Rollout(stack, env, rng)


def _end_in_workers(envs: object) -> None:
    with suppress(Exception) if sys.exception() else nullcontext():  # a dead worker must not hide why it died
        call_each(envs, "end_evaluation")


def require_slots(played: int, stack: WrapperStack) -> None:
    """Refuse to go on if a whole episode has brought no step to the simulator."""
    if not played:
        raise ValueError(f"No step reached the env through {', '.join(stack.unknown)}. {USE_A_SCORECARD}")
