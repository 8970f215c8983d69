"""State augmentation: the multipliers are part of the state, and are found only when the policy is run.

Calvo-Fullana, Paternain, Chamon and Ribeiro, "State Augmented Constrained Reinforcement Learning: Overcoming the
Limitations of Learning With Rewards" (IEEE Transactions on Automatic Control, 2024).

1. Each env draws its own multipliers. PPO sees them, and maximises that env's Lagrangian.
2. The policy is frozen, and runs greedily while dual ascent moves the multipliers that it sees.

In the paper the second part goes on for ever. Here a policy is scored on observations alone, so that part takes the end
of the budget, and the result is the policy at the mean of those multipliers. It is an ordinary PPO model.
"""

import json
import math
from dataclasses import dataclass

import numpy as np
import torch
from gymnasium.spaces import Box
from numpy.typing import ArrayLike
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.preprocessing import preprocess_obs
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn, VecEnvWrapper
from typing_extensions import override

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from solvers.agents import deep
from solvers.agents.afterstates import AfterstateCritic, charges, cost_units, for_each_cost, steady_costs
from solvers.agents.env_factory import EnvFactory
from solvers.agents.networks import OrderedPolicy
from solvers.agents.recipes import Recipe
from solvers.agents.vec_env import SB3VecEnv
from solvers.policies.models import DUAL_ATTRIBUTE, record_task


@dataclass(frozen=True)
class _Dual:
    """The keywords of `Recipe.dual`. The first two are one number, or a pair: for the rates, and for the delays."""

    highest: ArrayLike = 0.6
    """The multipliers are drawn uniformly from zero to this, and stay there."""
    integral_gain: ArrayLike = 0.002
    """The step of the dual ascent. With queues, costs count relative to their limits."""
    running_share: float = 0.2
    """The share of the budget for the second part."""


def _as_input(multipliers: Floats, highest: Floats) -> Floats:
    return 4 * multipliers / highest - 2


class _AugmentedEnv(VecEnvWrapper):
    """Adds each env's multipliers to its observations, and to its reward. They are drawn afresh with each episode."""

    venv: SB3VecEnv

    def __init__(self, env: SB3VecEnv, highest: Floats, seed: int, episode_steps: int | None) -> None:
        entries = env.scenario.links + env.scenario.queues + len(highest)
        super().__init__(env, Box(-np.inf, np.inf, (entries,)))
        self._highest = highest
        self._rng = np.random.default_rng(seed)
        self._episode_steps = episode_steps or math.inf
        self._age = 0
        self.env_multipliers = np.zeros((env.num_envs, len(highest)))

    def _observe(self, observations: object, new_episode: bool) -> np.ndarray:
        if new_episode:
            self.env_multipliers = self._highest * self._rng.random(self.env_multipliers.shape)
            self._age = 0
        return np.hstack([np.asarray(observations), _as_input(self.env_multipliers, self._highest)], dtype=np.float32)

    @override
    def reset(self) -> np.ndarray:
        return self._observe(self.venv.reset(), new_episode=True)

    @override
    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        rewards -= (self.env_multipliers * self.venv.latest_info["costs"]).sum(axis=1)
        self._age += 1
        return self._observe(observations, self._age >= self._episode_steps), rewards, ended, infos


class _AugmentedFeatures(BaseFeaturesExtractor):
    """The features that a plain policy makes of an observation, and then the multipliers."""

    def __init__(self, observation_space: Box, plain: ActorCriticPolicy) -> None:
        self._entries = math.prod(plain.observation_space.shape or ())
        super().__init__(observation_space, plain.features_dim + observation_space.shape[0] - self._entries)
        self._plain_space = plain.observation_space
        self._plain_features = plain.features_extractor

    @override
    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        features = self._plain_features(preprocess_obs(observations[:, : self._entries], self._plain_space))
        return torch.cat([features, observations[:, self._entries :]], dim=1)


class _AugmentedCritic(AfterstateCritic):
    def _new_features(self) -> BaseFeaturesExtractor:
        return self.model.policy.features_extractor

    def _charged(self, queues: Floats, dropped: Floats) -> tuple[Floats, Floats]:
        per_wait, per_drop = charges(self.model.env.scenario, self.model.env.env_multipliers)
        return (queues * per_wait).sum(axis=-1), (dropped * per_drop).sum(axis=-1)


def fix_inputs(source: torch.nn.Module, target: torch.nn.Module, inputs: Floats) -> None:
    """Copy weights to a network that lacks the last inputs of `source`. Their fixed values go into its biases."""
    weights = source.state_dict()
    for name, wanted in target.named_parameters():
        if weights[name].shape != wanted.shape:
            weights[name], of_inputs = weights[name].split([wanted.shape[1], len(inputs)], dim=1)
            bias = name.replace("weight", "bias")
            weights[bias] = weights[bias] + of_inputs @ torch.as_tensor(inputs).float()
    target.load_state_dict(weights, strict=False)  # the feature extractors differ, and have no weights


def learn(make_env: EnvFactory, seed: int, steps: int, recipe: Recipe) -> PPO:
    """Both parts of state augmentation. `_Dual` has the keywords of `recipe.dual`."""
    checks.known_names(recipe.dual or {}, list(_Dual.__dataclass_fields__), "keyword of dual")
    dual = _Dual(**recipe.dual or {})
    scenario = make_env.task.scenario
    has_queues = make_env.task.traffic.has_queues
    highest = for_each_cost(scenario, dual.highest)
    network = OrderedPolicy if has_queues else None
    env = deep.training_env(make_env, recipe, endless=True)
    plain = PPO(env=env, **deep.model_keywords(make_env, seed, recipe, network))
    record_task(plain, make_env.task)  # a checkpoint that is saved during training holds it too
    augmented_env = _AugmentedEnv(env, highest, seed, recipe.episode_steps)
    features = {"features_extractor_class": _AugmentedFeatures, "features_extractor_kwargs": {"plain": plain.policy}}
    augmented = PPO(env=augmented_env, **deep.model_keywords(make_env, seed, recipe, network, **features))

    def at(multipliers: Floats) -> PPO:
        fix_inputs(augmented.policy, plain.policy, _as_input(multipliers, highest))
        setattr(plain, DUAL_ATTRIBUTE, json.dumps([multipliers.tolist(), [multipliers.tolist(), None]]))
        return plain

    multipliers = highest / 2
    first_steps = max(1, int(steps * (1 - checks.real("running_share", dual.running_share, 0, 1))))
    callbacks: list[BaseCallback] = [_AugmentedCritic()] if has_queues else []
    deep.fit(augmented, recipe, first_steps, lambda done, _: make_env.record(done, at(highest / 2)), callbacks)

    done = augmented.num_timesteps
    gains = for_each_cost(scenario, dual.integral_gain)
    observations = env.reset()
    visited = [multipliers]
    while done < steps:
        make_env.record(done, at(multipliers))
        observations = np.asarray(env.step(plain.predict(observations, deterministic=True)[0])[0])
        done += env.num_envs
        info = env.latest_info
        if has_queues:
            costs = steady_costs(scenario, info["queues"], info["dropped"]) / cost_units(scenario)
        else:
            costs = info["costs"].mean(axis=0)
        multipliers = np.clip(multipliers + gains * costs, 0, highest)
        visited.append(multipliers)
    mean = np.mean(visited[len(visited) // 3 :], axis=0)  # the first third moves away from the start
    plain.num_timesteps = done
    return at(mean)
