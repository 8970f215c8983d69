"""P3O: PPO on an exact penalty, which needs no multipliers.

Zhang, Shen, Yang, Chen, Wang, Yuan and Tao, "Penalized Proximal Policy Optimization for Safe Reinforcement Learning"
(IJCAI 2022). With r the ratio of the new policy's probability to the old one's, it minimises

    −E[min(r·A, clip(r)·A)] + Σ_i κ_i·max(0, c_i + E[max(r·A_i, clip(r)·A_i)])

A is the advantage of the objective, A_i that of cost i, and c_i that cost's mean in the rollout. The penalty is exact
if each κ_i is above the optimal multiplier. Advantages stay in their own units here, as in `ppo-lagrangian`.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from typing_extensions import override

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from solvers.agents import deep
from solvers.agents.afterstates import (
    AfterstateCritic,
    RolloutReader,
    SideCritic,
    charges,
    for_each_cost,
    steady_costs,
    targets_of,
)
from solvers.agents.env_factory import EnvFactory
from solvers.agents.networks import OrderedPolicy
from solvers.agents.recipes import Recipe
from solvers.policies.models import record_task


class Limits(NamedTuple):
    """What a rollout shows of the costs."""

    advantages: torch.Tensor
    """Shape (samples, costs)."""
    mean_costs: torch.Tensor
    penalties: torch.Tensor
    """κ, for each cost."""


def penalised_loss(ratios: torch.Tensor, advantages: torch.Tensor, limits: Limits, clip_range: float) -> torch.Tensor:
    """The loss in this module's docstring."""
    clipped = ratios.clamp(1 - clip_range, 1 + clip_range)
    gain = torch.minimum(ratios * advantages, clipped * advantages).mean()
    cost_advantages = limits.advantages - limits.advantages.mean(dim=0)  # so the old policy gets c_i in any minibatch
    rises = torch.maximum(ratios[:, None] * cost_advantages, clipped[:, None] * cost_advantages).mean(dim=0)
    return limits.penalties @ (limits.mean_costs + rises).relu() - gain


class P3O(PPO):
    """A saved model loads as a plain `PPO`, which can act but should not train on."""

    limits: Limits

    @override
    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "limits"]

    @override
    def train(self) -> None:
        policy = self.policy
        buffer = self.rollout_buffer
        self._update_learning_rate(policy.optimizer)
        clip_range = cast(Callable[[float], float], self.clip_range)(self._current_progress_remaining)
        observations, actions, old_log_probabilities, advantages, returns = map(
            _samples, (buffer.observations, buffer.actions, buffer.log_probs, buffer.advantages, buffer.returns)
        )
        for _ in range(self.n_epochs):
            for rows in torch.randperm(len(observations)).split(self.batch_size):
                values, log_probabilities, entropy = policy.evaluate_actions(observations[rows], actions[rows])
                assert entropy is not None
                ratios = (log_probabilities - old_log_probabilities[rows]).exp()
                limits = self.limits._replace(advantages=self.limits.advantages[rows])
                loss = penalised_loss(ratios, advantages[rows], limits, clip_range)
                value_loss = torch.nn.functional.mse_loss(values.flatten(), returns[rows])
                policy.optimizer.zero_grad()
                (loss + self.vf_coef * value_loss - self.ent_coef * entropy.mean()).backward()
                torch.nn.utils.clip_grad_norm_(policy.parameters(), self.max_grad_norm)
                policy.optimizer.step()
            self._n_updates += 1


def _samples(by_step_and_env: np.ndarray) -> torch.Tensor:
    return torch.as_tensor(by_step_and_env).flatten(0, 1).float()


class _CostCritic(RolloutReader):
    """Gives a `P3O` its `limits` after each rollout. Without queues, only a slot's own costs count."""

    def __init__(self, penalties: Floats, margins: Floats) -> None:
        super().__init__()
        self._penalties = torch.as_tensor(penalties).float()
        self._margins = margins

    def _new_critic(self) -> SideCritic:
        return SideCritic(self.model, self.model.policy.features_extractor, len(self._penalties))

    def _on_training_start(self) -> None:
        self._critic = self._new_critic()

    def _advantages_and_means(self) -> tuple[Floats, Floats]:
        observations = self.model.rollout_buffer.observations
        costs = self.stacked("costs")
        advantages = costs - self._critic.values(observations)
        self._critic.learn(observations, costs)
        return advantages, costs.mean(axis=(0, 1))

    def _on_rollout_end(self) -> None:
        advantages, means = self._advantages_and_means()
        self.model.limits = Limits(
            _samples(advantages), torch.as_tensor(means + self._margins).float(), self._penalties
        )


class _QueueCostCritic(_CostCritic):
    """With queues, each cost is treated as `AfterstateCritic` treats the reward."""

    def _on_training_start(self) -> None:
        super()._on_training_start()
        self._afterstate_critic = self._new_critic()

    def _advantages_and_means(self) -> tuple[Floats, Floats]:
        scenario = self.model.env.scenario
        observations = self.model.rollout_buffer.observations
        afterstates = self.afterstates()
        queues = self.stacked("queues")
        dropped = self.stacked("dropped")
        per_wait, per_drop = charges(scenario, np.eye(len(self._penalties)))  # a row for each cost
        values = self._critic.values(np.concatenate([observations, self.locals["new_obs"][None]]))
        after = self._afterstate_critic.values(afterstates)
        # The values of queue lengths run into the hundreds, so the networks learn them in larger units.
        units = np.where(per_wait.any(axis=1), scenario.buffer_packets, 1)
        targets = targets_of(self.model, queues @ per_wait.T / units, -dropped @ per_drop.T / units, values, after)
        self._critic.learn(observations, targets.state_values)
        self._afterstate_critic.learn(afterstates, targets.afterstate_values)
        means = steady_costs(scenario, np.concatenate(queues), np.concatenate(dropped))
        return targets.advantages * units, means


def learn(make_env: EnvFactory, seed: int, steps: int, recipe: Recipe) -> P3O:
    """Train P3O. `Recipe.dual` has the `penalty` and any `margin`: one number, or one per kind of limit."""
    scenario = make_env.task.scenario
    dual = {"penalty": 1.0, "margin": 0.0, **(recipe.dual or {})}
    checks.known_names(dual, ["penalty", "margin"], "keyword of dual")
    penalties, margins = (for_each_cost(scenario, dual[name]) for name in ("penalty", "margin"))
    env = deep.training_env(make_env, recipe, endless=True)
    callbacks: list[BaseCallback]
    if make_env.task.traffic.has_queues:
        model = P3O(env=env, **deep.model_keywords(make_env, seed, recipe, OrderedPolicy))
        callbacks = [AfterstateCritic(), _QueueCostCritic(penalties, margins)]
    else:
        model = P3O(env=env, **deep.model_keywords(make_env, seed, recipe))
        callbacks = [_CostCritic(penalties, margins)]
    record_task(model, make_env.task)  # a checkpoint that is saved during training holds it too
    deep.fit(model, recipe, steps, make_env.record, callbacks)
    make_env.env_seconds = env.seconds
    return model
