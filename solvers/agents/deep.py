"""Training a recipe with Stable-Baselines3."""

import copy
import inspect
import time
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from gymnasium.spaces import Discrete
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from solvers.agents.afterstates import AfterstateCritic, QueueDual
from solvers.agents.algorithms import class_of, setup_of
from solvers.agents.callbacks import LagrangianCallback
from solvers.agents.env_factory import EnvFactory
from solvers.agents.learners import LEARNERS
from solvers.agents.networks import OrderedFeatures, OrderedPolicy
from solvers.agents.per_user_ppo import PerUserDual, PerUserPPO
from solvers.agents.recipes import Recipe
from solvers.agents.shared import SharedPolicy
from solvers.agents.shared_on_off import SharedOnOffPolicy
from solvers.agents.shared_queues import SharedQueuePolicy
from solvers.agents.vec_env import SB3VecEnv
from solvers.optimum.per_slot.symmetry import class_means, classes_of
from solvers.optimum.suitability import ON_OR_OFF
from solvers.policies.models import record_task

_LOG_POINTS = 100


class _TimedEnv(SB3VecEnv):
    seconds = 0.0

    def step(self, actions: np.ndarray) -> VecEnvStepReturn:
        began = time.perf_counter()
        result = super().step(actions)
        self.seconds += time.perf_counter() - began
        return result


class _EndlessEnv(_TimedEnv):
    """For callbacks that read `latest_info`, which spares a dict for each env and step."""

    def _split(self, info: dict[str, Any]) -> list[dict[str, Any]]:
        return [{}] * self.num_envs


class _RestartingEnv(_EndlessEnv):
    """For learners that need not be told where an episode ends: it starts afresh every few steps, for new drops."""

    period = 1
    _steps = 0

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = super().step_wait()
        self._steps += 1
        if self._steps % self.period == 0:
            observations, _ = self.batch.reset()
        return observations, rewards, ended, infos


class _BatchDual(LagrangianCallback):
    """For an env that makes no `info` for each of its envs, such as a `_RestartingEnv`."""

    def _summed_costs(self) -> Floats:
        return cast(SB3VecEnv, self.training_env).latest_info["costs"].sum(axis=0)


class _PooledDual(_BatchDual):
    """Users that the scenario makes interchangeable move together."""

    def _summed_costs(self) -> Floats:
        classes = classes_of(cast(SB3VecEnv, self.training_env).scenario)
        return class_means(classes, super()._summed_costs())[classes]


class _Schedule(BaseCallback):
    """Before each rollout: sets the learning rate and the entropy weight, and reports."""

    model: Any  # of any algorithm

    def __init__(self, recipe: Recipe, steps: int, record: Callable[[int, BaseAlgorithm], None]) -> None:
        super().__init__()
        self._recipe = recipe
        self._steps = steps
        self._record = record
        self._rewards: list[float] = []
        self._next_log = 0.0

    def _on_rollout_start(self) -> None:
        model = self.model
        settings = self._recipe.settings
        final = self._recipe.final_entropy
        progress = model.num_timesteps / self._steps
        if isinstance(settings.get("learning_rate"), int | float):
            # Stable-Baselines3's own schedules turn negative when the last rollout overruns the budget.
            model.lr_schedule = lambda _: settings["learning_rate"] * (1 - progress)
        if final is not None:
            model.ent_coef = settings["ent_coef"] ** (1 - progress) * final**progress
        self._record(model.num_timesteps, model)
        if self._rewards and model.num_timesteps >= self._next_log:
            self.logger.record("rollout/mean_reward", np.mean(self._rewards))
            self.logger.dump(model.num_timesteps)
            self._rewards = []
            self._next_log = model.num_timesteps + self._steps / _LOG_POINTS

    def _on_step(self) -> bool:
        if self.logger.output_formats and "rewards" in self.locals:
            self._rewards.append(float(self.locals["rewards"].mean()))
        return True

    def _on_training_end(self) -> None:
        self.model._setup_lr_schedule()  # a saved model must not hold the closure above


RULES: dict[str, Callable[..., LagrangianCallback]] = {
    "ascent": lambda scenario, **dual: LagrangianCallback(**dual),
    "batch": lambda scenario, **dual: _BatchDual(**dual),
    "pooled": lambda scenario, **dual: _PooledDual(**dual),
    "queues": QueueDual,
    "per-user": PerUserDual,
}
"""The rules that move the multipliers. Each is made from the scenario and the keywords in `Recipe.dual`."""


def training_env(make_env: EnvFactory, recipe: Recipe, endless: bool) -> _TimedEnv:
    """The envs of a run. `endless` ones have no time limit, and give `info` only as `latest_info`."""
    setup = setup_of(recipe.algorithm)
    assert setup is not None
    kind: type[_TimedEnv] = _EndlessEnv if endless else _TimedEnv
    if recipe.episode_steps:
        kind = _RestartingEnv
    env = kind(
        make_env,
        recipe.num_envs,
        flat_actions=setup.flat_actions,
        box_action=setup.boxes,
        box_observation=setup.boxes or setup.box_observation,
        multipliers="optimal" if recipe.is_given_multipliers else 0,
        max_episode_steps=make_env.task.traffic.episode_steps if kind is _TimedEnv else None,
    )
    if isinstance(env, _RestartingEnv):
        env.period = recipe.episode_steps or 1
    return env


def model_keywords(
    make_env: EnvFactory, seed: int, recipe: Recipe, policy: type | None = None, **policy_keywords: object
) -> dict[str, Any]:
    """The keywords of a recipe's algorithm, apart from `env`.

    Args:
        make_env: The run's factory.
        seed: For the model.
        recipe: The recipe.
        policy: The class of a learner's own network. By default, the one that the recipe's settings name.
        **policy_keywords: More `policy_kwargs`.
    """
    setup = setup_of(recipe.algorithm)
    assert setup is not None
    if policy and "policy" in recipe.settings:
        raise ValueError(
            f"policy={checks.show(recipe.settings['policy'])} has no effect, since this learner brings its own "
            "network: leave it out of the settings."
        )
    keywords: dict[str, Any] = {"policy": policy or setup.policy, "device": "cpu", "seed": seed}
    keywords |= copy.deepcopy(dict(recipe.settings))  # the algorithms add to `policy_kwargs`
    if policy_keywords:
        keywords["policy_kwargs"] = keywords.get("policy_kwargs", {}) | policy_keywords
    if make_env.tensorboard_log:
        keywords["tensorboard_log"] = make_env.tensorboard_log
    return keywords


def fit(
    model: BaseAlgorithm,
    recipe: Recipe,
    steps: int,
    record: Callable[[int, BaseAlgorithm], None],
    callbacks: list[BaseCallback],
) -> None:
    """Train a model on a recipe's schedules. `record` gets the steps so far and the model before each rollout."""
    if not (model.tensorboard_log or model.verbose):
        model.set_logger(Logger(None, []))  # the default one leaves a temporary folder behind
    takes_masks = "use_masking" in inspect.signature(model.learn).parameters
    keywords: dict[str, Any] = {"use_masking": False} if takes_masks else {}  # every level is always allowed
    model.learn(steps, [_Schedule(recipe, steps, record), *callbacks], **keywords)
    model.logger.close()


def learn(make_env: EnvFactory, seed: int, steps: int, recipe: Recipe) -> BaseAlgorithm:
    """Train a recipe's algorithm, with the network and the critic that its learner names."""
    task = make_env.task
    learner = LEARNERS[recipe.learner]
    is_per_user = learner.critic == "per-user"
    env = training_env(make_env, recipe, endless=bool(learner.critic) or recipe.dual_rule != "ascent")
    if learner.network == "shared":
        without_queues = SharedOnOffPolicy if ON_OR_OFF.is_met_by(task) else SharedPolicy
        shared = SharedQueuePolicy if is_per_user else without_queues
        keywords = model_keywords(make_env, seed, recipe, shared, **shared.keywords(env))
    elif learner.network == "ordered" and isinstance(env.action_space, Discrete):
        keywords = model_keywords(make_env, seed, recipe, features_extractor_class=OrderedFeatures)
    else:
        keywords = model_keywords(make_env, seed, recipe, OrderedPolicy if learner.network else None)
    algorithm: type[BaseAlgorithm] = PerUserPPO if is_per_user else class_of(recipe.algorithm)
    model = algorithm(env=env, **keywords)
    record_task(model, task)  # a checkpoint that is saved during training holds it too
    callbacks: list[BaseCallback] = [AfterstateCritic()] if learner.critic == "afterstates" else []
    if recipe.dual is not None:
        callbacks.append(RULES[checks.choice("rule", recipe.dual_rule, RULES)](task.scenario, **recipe.dual))
    fit(model, recipe, steps, make_env.record, callbacks)
    make_env.env_seconds = env.seconds
    return model


def skip_distribution_checks() -> None:
    """For a process that only trains: torch's checks of each distribution change no result, and take time."""
    torch.distributions.Distribution.set_default_validate_args(False)
