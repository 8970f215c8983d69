"""Advantages and dual steps for queues, with the noise of the arrivals taken out.

Advantages are about 100 times smaller than the noise that packet arrivals add to the reward and to the next state's
value. Two identities remove that noise without changing the problem, and neither needs the channel's model:

- In the long run, packets sent = packets arrived − packets dropped. So the reward's terms for packets sent
  become a charge for packets dropped, which also keeps a discount from rewarding early sending.
- Nothing that follows the *afterstate* (these links, and the queues once drained) depends on the action.
  So a second critic learns the afterstate's value, which stands in for the next state's.
"""

from typing import Any, NamedTuple, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.preprocessing import preprocess_obs
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, create_mlp

from massive_mimo_env import Scenario
from massive_mimo_env.base_env import Info
from massive_mimo_env.inputs.arrays import Floats, Observations
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.state import queues_of
from solvers.agents.callbacks import LagrangianCallback
from solvers.agents.networks import OrderedFeatures
from solvers.agents.vec_env import SB3VecEnv


class Targets(NamedTuple):
    """What a rollout teaches. Each has the shape (steps, envs), or a further axis for several signals."""

    advantages: Floats
    state_values: Floats
    afterstate_values: Floats


def targets_of(model: OnPolicyAlgorithm, rewards: Floats, lost: Floats, values: Floats, after: Floats) -> Targets:
    """Generalised advantage estimates through afterstates.

    Args:
        model: The model whose `gamma` and `gae_lambda` are used.
        rewards: What each slot earns before its arrivals.
        lost: The charge for the packets that are then dropped.
        values: The value of each state, and last that of the state after the rollout.
        after: The value of each afterstate.
    """
    # Only differences of values matter. A common level that drifts would saturate the networks.
    advantages = _centred(rewards + after - values[:-1])
    for step in range(len(advantages) - 2, -1, -1):
        advantages[step] += model.gamma * model.gae_lambda * advantages[step + 1]
    returns = advantages + values[:-1]
    next_values = np.concatenate([returns[1:], values[-1:]])
    return Targets(_centred(advantages), _centred(returns), _centred(model.gamma * next_values - lost))


class SideCritic:
    """A further value network for a model, of the same size as its own, and trained in the same way."""

    def __init__(self, model: OnPolicyAlgorithm, features: BaseFeaturesExtractor, outputs: int) -> None:
        policy = model.policy
        widths = policy.net_arch["vf"] if isinstance(policy.net_arch, dict) else policy.net_arch
        self._network = torch.nn.Sequential(*create_mlp(features.features_dim, outputs, widths, policy.activation_fn))
        self._optimiser = torch.optim.Adam(self._network.parameters())
        self._features = features
        self._model = model

    def _inputs(self, observations: Observations) -> torch.Tensor:
        rows = torch.as_tensor(observations).flatten(0, 1)
        return self._features(preprocess_obs(rows, self._model.observation_space))

    def values(self, observations: Observations) -> Floats:
        """Shape (steps, envs, outputs), for a rollout's observations."""
        with torch.no_grad():
            return self._network(self._inputs(observations)).numpy().reshape(*observations.shape[:2], -1)

    def learn(self, observations: Observations, targets: Floats) -> None:
        """Move the values of a rollout's observations towards their targets."""
        model = self._model
        inputs = self._inputs(observations)
        wanted = torch.as_tensor(targets).float().reshape(len(inputs), -1)
        self._optimiser.param_groups[0]["lr"] = model.lr_schedule(model._current_progress_remaining)
        for _ in range(getattr(model, "n_epochs", 1)):
            for rows in torch.randperm(len(inputs)).split(getattr(model, "batch_size", len(inputs))):
                self._optimiser.zero_grad()
                torch.nn.functional.mse_loss(self._network(inputs[rows]), wanted[rows]).backward()
                self._optimiser.step()


class RolloutReader(BaseCallback):
    """Keeps the `info` of each step of a rollout. It needs an `SB3VecEnv`."""

    model: Any  # PPO or A2C

    def _on_rollout_start(self) -> None:
        self._infos: list[Info] = []

    def _on_step(self) -> bool:
        self._infos.append(cast(SB3VecEnv, self.training_env).latest_info)
        return True

    def stacked(self, key: str) -> Floats:
        """One entry of `info`, with the leading axes (steps, envs)."""
        return np.array([info[key] for info in self._infos])

    def afterstates(self) -> Observations:
        """The rollout's observations, with the queues as they were once drained."""
        scenario = self.model.env.scenario
        afterstates = self.model.rollout_buffer.observations.copy()
        backlogs = np.rint(self.stacked("queues") - self.stacked("rates") / scenario.packet_sizes)
        queues_of(scenario, afterstates)[..., : scenario.users] = backlogs
        return afterstates


class AfterstateCritic(RolloutReader):
    """Replaces each rollout's advantages and returns. It needs an `SB3VecEnv` whose episodes never end.

    List it before a callback that moves the multipliers.
    """

    def _on_training_start(self) -> None:
        self._critic = SideCritic(self.model, self._new_features(), 1)

    def _new_features(self) -> BaseFeaturesExtractor:
        return OrderedFeatures(self.model.observation_space)

    def _charged(self, queues: Floats, dropped: Floats) -> tuple[Floats, Floats]:
        """What the reward charges for waiting and for drops, in each step of each env."""
        env = self.model.env.batch
        per_wait, per_drop = charges(env.scenario, env.multipliers)
        return queues @ per_wait, dropped @ per_drop

    def _on_rollout_end(self) -> None:
        buffer = self.model.rollout_buffer
        objective = self.stacked(self.model.env.batch.massive_mimo_task.objective.info_key)
        waited, lost = self._charged(self.stacked("queues"), self.stacked("dropped"))
        afterstates = self.afterstates()
        values = np.vstack([buffer.values, self.locals["values"].numpy().T])
        targets = targets_of(self.model, objective - waited, lost, values, self._critic.values(afterstates)[..., 0])
        buffer.advantages[:] = targets.advantages
        buffer.returns[:] = targets.state_values
        self._critic.learn(afterstates, targets.afterstate_values)


def _centred(values: Floats) -> Floats:
    return values - values.mean(axis=(0, 1))


def charges(scenario: Scenario, multipliers: Floats) -> tuple[Floats, Floats]:
    """For a packet that waits one slot, and for one that is dropped. The multipliers may have leading axes."""
    per_rate, per_wait = np.split(multipliers, [scenario.users], axis=-1)
    if not per_wait.size:
        return 0 * per_rate, per_rate * scenario.packet_sizes
    return per_wait, per_rate * scenario.packet_sizes + per_wait * scenario.max_delays


def steady_costs(scenario: Scenario, queues: Floats, dropped: Floats) -> Floats:
    """The mean costs of a batch, shape (envs, users), with drops standing in for packets sent."""
    mean_dropped = dropped.mean(axis=0)
    rates = scenario.loads - scenario.packet_sizes * mean_dropped
    unused = np.zeros(())
    means = Metrics(
        objective=unused, energy_efficiency=unused, rates=rates, queues=queues.mean(axis=0), dropped=mean_dropped
    )
    return means.costs(scenario)


def cost_units(scenario: Scenario) -> Floats:
    """What each limit allows: the rate that may be lost, and the packets that may wait."""
    spare = np.maximum(scenario.loads - scenario.min_rates, 1e-3 * scenario.loads)
    return np.append(spare, scenario.max_delays * scenario.arrival_rates[: len(scenario.max_delays)])


def for_each_cost(scenario: Scenario, setting: ArrayLike) -> Floats:
    """From one number, or from a pair: for the rates, and for the delays."""
    return np.repeat(np.broadcast_to(setting, 2), (scenario.users, len(scenario.max_delays)))


class QueueDual(LagrangianCallback):
    """Dual ascent on costs with the same long-run means, in which drops stand in for packets sent.

    Costs count relative to their limits, and are capped, so that an untrained policy does not wind up the integral.

    Args:
        scenario: The scenario of the training env.
        min_samples: As for `LagrangianCallback`.
        **pairs: Other keywords of `LagrangianCallback`. Each is a pair: for the rates, and for the delays.
    """

    def __init__(self, scenario: Scenario, min_samples: int = 2048, **pairs: ArrayLike) -> None:
        settings: dict[str, Any] = {name: for_each_cost(scenario, pair) for name, pair in pairs.items()}
        super().__init__(min_samples=min_samples, **settings)
        self._units = cost_units(scenario)
        self._caps = for_each_cost(scenario, [1.0, 0.15])
        self._scenario = scenario

    def _next_multipliers(self, costs: Floats) -> Floats:
        return self._ascent.update(np.minimum(costs / self._units, self._caps))

    def _summed_costs(self) -> Floats:
        info = cast(SB3VecEnv, self.training_env).latest_info
        return len(info["queues"]) * steady_costs(self._scenario, info["queues"], info["dropped"])
