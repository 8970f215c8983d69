"""Advantages and dual steps for queues, with the noise of the arrivals taken out.

An action's merit is about a hundredth of what one arrival does to the reward and to the next state's
value. Two identities remove that noise without changing the problem, and neither needs the channel's model:

- In the long run, packets sent = packets arrived − packets dropped. So the reward's terms for packets sent
  become a charge for packets dropped, which also keeps a discount from paying for haste.
- Nothing that follows the *afterstate* (these links, and the queues once drained) depends on the action.
  So a second critic learns the afterstate's value, which stands in for the next state's.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.preprocessing import preprocess_obs
from stable_baselines3.common.torch_layers import create_mlp

from massive_mimo_env import Scenario
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.columns import mean_costs
from solvers.agents.callbacks import LagrangianCallback
from solvers.agents.networks import OrderedFeatures


class AfterstateCritic(BaseCallback):
    """Replaces each rollout's advantages and returns. It needs an `SB3VecEnv` whose episodes never end.

    List it before a callback that moves the multipliers.
    """

    def _on_training_start(self) -> None:
        model: Any = self.model
        features = OrderedFeatures(model.observation_space)
        widths = model.policy.net_arch["vf"] if isinstance(model.policy.net_arch, dict) else model.policy.net_arch
        self._critic = torch.nn.Sequential(*create_mlp(features.features_dim, 1, widths, model.policy.activation_fn))
        self._features, self._optimiser = features, torch.optim.Adam(self._critic.parameters())
        self._infos: list[Mapping[str, Any]] = []

    def _on_step(self) -> bool:
        self._infos.append(self.training_env.latest_info)  # type: ignore[attr-defined]
        return True

    def _on_rollout_end(self) -> None:
        model: Any = self.model
        buffer, env = model.rollout_buffer, model.env.batch
        efficiency, rates, queues, dropped = (
            np.array([info[key] for info in self._infos]) for key in ("energy_efficiency", "rates", "queues", "dropped")
        )
        self._infos = []
        per_wait, per_drop = _charges(env.scenario, env.multipliers)
        after = buffer.observations.astype(np.int64)
        after[..., env.scenario.links :] = np.rint(queues - rates / env.scenario.packet_size)
        seen = self._features(preprocess_obs(torch.as_tensor(after).flatten(0, 1), model.observation_space))
        with torch.no_grad():
            ahead = self._critic(seen).numpy().reshape(efficiency.shape)
        rewards, lost = efficiency - queues @ per_wait, dropped @ per_drop
        # Only differences of values matter. A common level that drifts would saturate the networks.
        advantages = _centred(rewards + ahead - buffer.values)
        for step in range(len(advantages) - 2, -1, -1):
            advantages[step] += model.gamma * model.gae_lambda * advantages[step + 1]
        buffer.advantages[:], buffer.returns[:] = _centred(advantages), _centred(advantages + buffer.values)
        following = np.vstack([(advantages + buffer.values)[1:], self.locals["values"].numpy().T])
        self._learn(seen, torch.as_tensor(_centred(model.gamma * following - lost)).float().reshape(-1, 1))

    def _learn(self, seen: torch.Tensor, targets: torch.Tensor) -> None:
        model: Any = self.model
        self._optimiser.param_groups[0]["lr"] = model.lr_schedule(model._current_progress_remaining)
        for _ in range(getattr(model, "n_epochs", 1)):
            for rows in torch.randperm(len(seen)).split(getattr(model, "batch_size", len(seen))):
                self._optimiser.zero_grad()
                torch.nn.functional.mse_loss(self._critic(seen[rows]), targets[rows]).backward()
                self._optimiser.step()


def _centred(values: Floats) -> Floats:
    return values - values.mean()


def _charges(scenario: Scenario, multipliers: Floats) -> tuple[Floats, Floats]:
    """For a packet that waits one slot, and for one that is dropped."""
    per_rate, per_wait = np.split(multipliers, [scenario.users])
    if not len(per_wait):
        return 0 * per_rate, per_rate * scenario.packet_size
    return per_wait, per_rate * scenario.packet_size + per_wait * scenario.max_delays


class QueueDual(LagrangianCallback):
    """Dual ascent on costs with the same long-run means, in which drops stand in for packets sent.

    Costs count relative to their limits, and are capped so that an untrained policy winds nothing up.
    Each keyword is a pair: for the rates, and for the delays.
    """

    def __init__(self, scenario: Scenario, **pairs: Any) -> None:
        counts = scenario.users, len(scenario.max_delays)
        settings: dict[str, Any] = {name: np.repeat(pair, counts) for name, pair in pairs.items()}
        super().__init__(**settings)
        spare = np.maximum(scenario.loads - scenario.min_rates, 1e-3 * scenario.loads)
        self._units = np.append(spare, scenario.max_delays * scenario.loads[: counts[1]] / scenario.packet_size)
        self._caps = np.repeat([1.0, 0.15], counts)
        self._scenario = scenario

    def _scaled(self, costs: Floats) -> Floats:
        return np.minimum(costs / self._units, self._caps)

    def _summed_costs(self) -> Floats:
        scenario, info = self._scenario, self.training_env.latest_info  # type: ignore[attr-defined]
        rates = scenario.loads - scenario.packet_size * info["dropped"].mean(axis=0)
        figures = np.concatenate([[0.0], rates, info["queues"].mean(axis=0)])
        return len(info["queues"]) * mean_costs(scenario, figures)
