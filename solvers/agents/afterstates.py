"""Advantages and dual steps for queues, with the noise of the arrivals taken out.

Advantages are about 100 times smaller than the noise that packet arrivals add to the reward and to the next state's
value. Two identities remove that noise without changing the problem, and neither needs the channel's model:

- In the long run, packets sent = packets arrived − packets dropped. So the reward's terms for packets sent
  become a charge for packets dropped, which also keeps a discount from rewarding early sending.
- Nothing that follows the *afterstate* (these links, and the queues once drained) depends on the action.
  So a second critic learns the afterstate's value, which stands in for the next state's.
"""

from typing import Any, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.preprocessing import preprocess_obs
from stable_baselines3.common.torch_layers import create_mlp

from massive_mimo_env import Scenario
from massive_mimo_env.base_env import Info
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.objectives import objective_of
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.state import queues_of
from solvers.agents.callbacks import LagrangianCallback
from solvers.agents.networks import OrderedFeatures
from solvers.agents.vec_env import SB3VecEnv


class AfterstateCritic(BaseCallback):
    """Replaces each rollout's advantages and returns. It needs an `SB3VecEnv` whose episodes never end.

    List it before a callback that moves the multipliers.
    """

    model: Any  # PPO or A2C

    def _on_training_start(self) -> None:
        model = self.model
        features = OrderedFeatures(model.observation_space)
        widths = model.policy.net_arch["vf"] if isinstance(model.policy.net_arch, dict) else model.policy.net_arch
        self._critic = torch.nn.Sequential(*create_mlp(features.features_dim, 1, widths, model.policy.activation_fn))
        self._features = features
        self._optimiser = torch.optim.Adam(self._critic.parameters())
        self._infos: list[Info] = []

    def _on_step(self) -> bool:
        self._infos.append(cast(SB3VecEnv, self.training_env).latest_info)
        return True

    def _on_rollout_end(self) -> None:
        model = self.model
        buffer = model.rollout_buffer
        env = model.env.batch
        objective_key = env.massive_mimo_task.objective.info_key
        objective, rates, queues, dropped = (
            np.array([info[key] for info in self._infos]) for key in (objective_key, "rates", "queues", "dropped")
        )
        self._infos = []
        per_wait, per_drop = _charges(env.scenario, env.multipliers)
        afterstates = buffer.observations.astype(np.int64)
        queues_of(env.scenario, afterstates)[:] = np.rint(queues - rates / env.scenario.packet_sizes)
        features = self._features(preprocess_obs(torch.as_tensor(afterstates).flatten(0, 1), model.observation_space))
        with torch.no_grad():
            afterstate_values = self._critic(features).numpy().reshape(objective.shape)
        rewards = objective - queues @ per_wait
        lost = dropped @ per_drop
        # Only differences of values matter. A common level that drifts would saturate the networks.
        advantages = _centred(rewards + afterstate_values - buffer.values)
        for step in range(len(advantages) - 2, -1, -1):
            advantages[step] += model.gamma * model.gae_lambda * advantages[step + 1]
        buffer.advantages[:] = _centred(advantages)
        buffer.returns[:] = _centred(advantages + buffer.values)
        next_values = np.vstack([(advantages + buffer.values)[1:], self.locals["values"].numpy().T])
        self._learn(features, torch.as_tensor(_centred(model.gamma * next_values - lost)).float().reshape(-1, 1))

    def _learn(self, features: torch.Tensor, targets: torch.Tensor) -> None:
        model = self.model
        self._optimiser.param_groups[0]["lr"] = model.lr_schedule(model._current_progress_remaining)
        for _ in range(getattr(model, "n_epochs", 1)):
            for rows in torch.randperm(len(features)).split(getattr(model, "batch_size", len(features))):
                self._optimiser.zero_grad()
                torch.nn.functional.mse_loss(self._critic(features[rows]), targets[rows]).backward()
                self._optimiser.step()


def _centred(values: Floats) -> Floats:
    return values - values.mean()


def _charges(scenario: Scenario, multipliers: Floats) -> tuple[Floats, Floats]:
    """For a packet that waits one slot, and for one that is dropped."""
    per_rate, per_wait = np.split(multipliers, [scenario.users])
    if not len(per_wait):
        return 0 * per_rate, per_rate * scenario.packet_sizes
    return per_wait, per_rate * scenario.packet_sizes + per_wait * scenario.max_delays


class QueueDual(LagrangianCallback):
    """Dual ascent on costs with the same long-run means, in which drops stand in for packets sent.

    Costs count relative to their limits, and are capped, so that an untrained policy does not wind up the integral.

    Args:
        scenario: That of the training env.
        **pairs: Keywords of `LagrangianCallback`. Each is a pair: for the rates, and for the delays.
    """

    def __init__(self, scenario: Scenario, **pairs: ArrayLike) -> None:
        delay_limits = len(scenario.max_delays)
        counts = (scenario.users, delay_limits)
        settings: dict[str, Any] = {name: np.repeat(pair, counts) for name, pair in pairs.items()}
        super().__init__(**settings)
        spare = np.maximum(scenario.loads - scenario.min_rates, 1e-3 * scenario.loads)
        self._units = np.append(spare, scenario.max_delays * scenario.arrival_rates[:delay_limits])
        self._caps = np.repeat([1.0, 0.15], counts)
        self._scenario = scenario

    def _next_multipliers(self, costs: Floats) -> Floats:
        return self._ascent.update(np.minimum(costs / self._units, self._caps))

    def _summed_costs(self) -> Floats:
        scenario = self._scenario
        info = cast(SB3VecEnv, self.training_env).latest_info
        dropped = info["dropped"].mean(axis=0)
        rates = scenario.loads - scenario.packet_sizes * dropped
        means = Metrics(
            objective=info[objective_of(scenario).info_key].mean(),
            energy_efficiency=info["energy_efficiency"].mean(),
            rates=rates,
            queues=info["queues"].mean(axis=0),
            dropped=dropped,
        )
        return len(info["queues"]) * means.costs(scenario)
