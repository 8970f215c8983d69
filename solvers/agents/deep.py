"""Training a recipe with Stable-Baselines3."""

import copy
import inspect
import json
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import torch
from gymnasium.spaces import Discrete
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvStepReturn

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from solvers.agents.afterstates import AfterstateCritic, QueueDual
from solvers.agents.algorithms import class_of, setup_of
from solvers.agents.callbacks import LagrangianCallback
from solvers.agents.job import Trained, Training
from solvers.agents.networks import OrderedFeatures, OrderedPolicy
from solvers.agents.per_user_ppo import PerUserDual, PerUserPPO
from solvers.agents.shared import SharedPolicy
from solvers.agents.shared_on_off import SharedOnOffPolicy
from solvers.agents.shared_queues import SharedQueuePolicy
from solvers.agents.vec_env import SB3VecEnv
from solvers.optimum.per_slot.symmetry import class_means, classes_of
from solvers.policies.models import CHANNEL_ATTRIBUTE, SCENARIO_ATTRIBUTE
from solvers.utils.suitability import ON_OR_OFF

_LOG_POINTS = 100
_Model = TypeVar("_Model", bound=BaseAlgorithm)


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

    def __init__(self, training: Training) -> None:
        super().__init__()
        self._training = training
        self._rewards: list[float] = []
        self._next_log = 0.0

    def _on_rollout_start(self) -> None:
        model = self.model
        settings = self._training.settings
        final = self._training.final_entropy
        progress = model.num_timesteps / self._training.steps
        if isinstance(settings.get("learning_rate"), int | float):
            # Stable-Baselines3's own schedules turn negative when the last rollout overruns the budget.
            model.lr_schedule = lambda _: settings["learning_rate"] * (1 - progress)
        if final is not None:
            model.ent_coef = settings["ent_coef"] ** (1 - progress) * final**progress
        self._training.report(model.num_timesteps, model)
        if self._rewards and model.num_timesteps >= self._next_log:
            self.logger.record("rollout/mean_reward", np.mean(self._rewards))
            self.logger.dump(model.num_timesteps)
            self._rewards = []
            self._next_log = model.num_timesteps + self._training.steps / _LOG_POINTS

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


def training_env(training: Training, endless: bool) -> _TimedEnv:
    """The envs of a run. `endless` ones have no time limit, and give `info` only as `latest_info`."""
    setup = setup_of(training.algorithm)
    assert setup is not None
    kind: type[_TimedEnv] = _EndlessEnv if endless else _TimedEnv
    if training.episode_steps:
        kind = _RestartingEnv
    env = kind(
        training.make_env,
        training.num_envs,
        flat_actions=setup.flat_actions,
        box_action=setup.boxes,
        box_observation=setup.boxes or setup.box_observation,
        multipliers=training.multipliers,
        max_episode_steps=training.task.traffic.episode_steps if kind is _TimedEnv else None,
    )
    if isinstance(env, _RestartingEnv):
        env.period = training.episode_steps or 1
    return env


def new_model(
    training: Training, algorithm: type[_Model], env: VecEnv, policy: type | None = None, **policy_keywords: object
) -> _Model:
    """An untrained model with the run's settings. By default its policy is the one that those name."""
    setup = setup_of(training.algorithm)
    assert setup is not None
    settings: dict[str, Any] = {"device": "cpu"} | copy.deepcopy(
        dict(training.settings)
    )  # the algorithms add to `policy_kwargs`
    if policy and "policy" in settings:
        raise ValueError(
            f"policy={checks.show(settings['policy'])} has no effect, since this learner brings its own network: "
            "leave it out of the settings."
        )
    named_policy = settings.pop("policy", setup.policy)
    if policy_keywords:
        settings["policy_kwargs"] = settings.get("policy_kwargs", {}) | policy_keywords
    model = algorithm(policy or named_policy, env, seed=training.seed, **settings)
    if not (settings.get("tensorboard_log") or settings.get("verbose")):
        model.set_logger(Logger(None, []))  # the default one leaves a temporary folder behind
    setattr(model, SCENARIO_ATTRIBUTE, json.dumps(training.task.scenario.to_dict()))
    setattr(model, CHANNEL_ATTRIBUTE, training.task.channel)
    return model


def fit(training: Training, model: BaseAlgorithm, callbacks: list[BaseCallback]) -> None:
    """Train a model for the run's steps, on its schedules."""
    takes_masks = "use_masking" in inspect.signature(model.learn).parameters
    keywords: dict[str, Any] = {"use_masking": False} if takes_masks else {}  # every level is always allowed
    model.learn(training.steps, [_Schedule(training), *callbacks], **keywords)
    model.logger.close()


def train_network(training: Training, network: str | None, critic: str | None) -> Trained:
    """Train with Stable-Baselines3.

    Args:
        training: The run.
        network: "ordered" or "shared". By default, the algorithm's own.
        critic: "afterstates" or "per-user". By default, the algorithm's own.
    """
    task = training.task
    env = training_env(training, endless=bool(critic) or training.rule != "ascent")
    algorithm: type[BaseAlgorithm] = PerUserPPO if critic == "per-user" else class_of(training.algorithm)
    if network == "shared":
        without_queues = SharedOnOffPolicy if ON_OR_OFF.is_met_by(task) else SharedPolicy
        shared = SharedQueuePolicy if critic == "per-user" else without_queues
        model = new_model(training, algorithm, env, shared, **shared.keywords(env))
    elif network == "ordered" and isinstance(env.action_space, Discrete):
        model = new_model(training, algorithm, env, features_extractor_class=OrderedFeatures)
    else:
        model = new_model(training, algorithm, env, OrderedPolicy if network == "ordered" else None)
    callbacks: list[BaseCallback] = [AfterstateCritic()] if critic == "afterstates" else []
    if training.dual is not None:
        callbacks.append(RULES[checks.choice("rule", training.rule, RULES)](task.scenario, **training.dual))
    fit(training, model, callbacks)
    return Trained(model, model.num_timesteps, env.batch.multipliers, env.seconds)


def skip_distribution_checks() -> None:
    """For a process that only trains: torch's checks of each distribution change no result, and take time."""
    torch.distributions.Distribution.set_default_validate_args(False)
