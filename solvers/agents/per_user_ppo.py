"""PPO with a critic and an advantage for each user, and dual steps to go with it.

One reward for 28 users says little about any one user's level. So each user is credited with its own terms of the
reward, plus the critic's value of its backlog, less what its interference takes from the others' (a difference reward:
Wolpert and Tumer, 2001). The rate's formula gives that for each of its levels, with the others' held as they were
sampled, as in COMA (Foerster et al., 2018). The critic learns from the queue lengths that really occur.
"""

from collections.abc import Callable
from typing import cast

import numpy as np
import torch
from stable_baselines3 import PPO
from typing_extensions import override

from massive_mimo_env import Scenario
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from massive_mimo_env.state import links_of
from solvers.agents.callbacks import LagrangianCallback
from solvers.agents.shared_queues import ActorInputs, Assessment, SharedQueuePolicy
from solvers.agents.vec_env import SB3VecEnv
from solvers.optimum.large_queues import ascent
from solvers.optimum.large_queues.chains import QueueCounts
from solvers.optimum.large_queues.tuning import multiplier_units, relative_misses
from solvers.optimum.large_queues.values import level_values, user_values

_CRITIC_LOSS_BEND = 1.0  # of the Huber loss, in units of a packet's reward
_LARGEST_MISS = 0.3  # so that an untrained policy does not wind up the multipliers
_HIGHEST_LOG_PRICE = 8.0


class PerUserPPO(PPO):
    """PPO for a `SharedQueuePolicy`. A saved model loads as a plain `PPO`, which can act but should not train on."""

    policy: SharedQueuePolicy

    @override
    def train(self) -> None:
        policy = self.policy
        self._update_learning_rate(policy.optimizer)
        clip_range = cast(Callable[[float], float], self.clip_range)(self._current_progress_remaining)
        # Older versions of Stable-Baselines3 keep link states as floats, which cannot index their gains.
        buffered = self.rollout_buffer.observations.astype(self.observation_space.dtype, copy=False)
        observations = torch.as_tensor(buffered).flatten(0, 1)
        levels = self.rollout_buffer.actions.reshape(len(observations), -1).astype(np.int64)

        with torch.no_grad():
            seen = policy.assess(observations)
            inputs = policy.pass_messages(seen)
            old_log_probabilities = policy.logits(inputs).log_softmax(dim=-1)
            credits = self._credits(observations.numpy(), seen, levels)
            mean_credits = (old_log_probabilities.exp() * credits).sum(dim=-1)
            advantages = credits - mean_credits[..., None]
            targets = mean_credits - policy.packet_prices()[1] * seen.queues

        for _ in range(self.n_epochs):
            for rows in torch.randperm(len(observations)).split(self.batch_size):
                log_probabilities = policy.logits(ActorInputs._make(part[rows] for part in inputs)).log_softmax(dim=-1)
                probabilities = log_probabilities.exp()
                # The clipped objective, as an exact mean over each user's levels: old probability × ratio = new one.
                old = old_log_probabilities[rows].exp()
                clipped = probabilities.clamp((1 - clip_range) * old, (1 + clip_range) * old)
                gain = torch.minimum(probabilities * advantages[rows], clipped * advantages[rows]).sum(dim=-1).mean()
                entropy = -(probabilities * log_probabilities).sum(dim=-1).mean()
                values = policy.queue_values(seen.descriptors[rows]).gather(-1, seen.queues[rows].long()[..., None])
                value_loss = torch.nn.functional.huber_loss(values[..., 0], targets[rows], delta=_CRITIC_LOSS_BEND)
                policy.optimizer.zero_grad()
                (self.vf_coef * value_loss - gain - self.ent_coef * entropy).backward()
                policy.optimizer.step()
            self._n_updates += 1

    def _credits(self, observations: Observations, seen: Assessment, levels: Ints) -> torch.Tensor:
        """Shape (n, users, levels): each user's credit for each of its levels, in its own unit."""
        task = self.policy.task
        model = task.model
        unit = self.policy.unit.double().numpy()[:, None]
        values = user_values(task.scenario, self.policy.prices.double().numpy())
        gains = model.mean_gains(links_of(task.scenario, observations))
        queues = seen.queues.long().numpy()
        backlog_values = seen.backlog_values.double().numpy() * unit
        credits = np.empty((len(observations), *model.weights.shape))
        for row in range(len(observations)):  # each slot has its own values
            rows = slice(row, row + 1)
            values.backlog[:, :-1] = backlog_values[row]
            options = ascent.alternatives(
                gains[rows], queues[rows], levels[rows], model.transmitters, model.powers_mw, values
            )
            harm = options.harms[0] - options.harms[0, :, :1]
            credits[row] = level_values(values, queues[row], options.capacities[0]) - harm
        return torch.as_tensor(credits / unit).float()


class PerUserDual(LagrangianCallback):
    """Dual ascent on the logarithms of the multipliers, which span decades when the users differ.

    Each user's rate and delay are estimated from how its queue was served and from its arrival rate, which takes out
    the arrivals' noise. The gain falls to zero as the training ends.

    Args:
        scenario: The scenario of the training env.
        integral_gain: The first gain, on the logarithm of the factor by which a limit is missed.
        min_samples: The fewest steps, over all envs, that one update rests on.
    """

    def __init__(self, scenario: Scenario, integral_gain: float, min_samples: int) -> None:
        super().__init__(integral_gain, min_samples=min_samples)
        self._scenario = scenario
        self._counts = QueueCounts.empty(scenario)

    def _summed_costs(self) -> Floats:
        info = cast(SB3VecEnv, self.training_env).latest_info
        sent = np.rint(info["rates"] / self._scenario.packet_sizes)
        self._counts.add(self._scenario, info["queues"].astype(np.int64), self.locals["actions"], sent)
        return info["costs"].sum(axis=0)

    def _next_multipliers(self, costs: Floats) -> Floats:
        misses = relative_misses(self._scenario, self._counts.metrics(self._scenario)).clip(
            -_LARGEST_MISS, _LARGEST_MISS
        )
        self._counts = QueueCounts.empty(self._scenario)
        log_prices = self._ascent.update(misses, scale=max(self.model._current_progress_remaining, 0))
        return multiplier_units(self._scenario) * np.expm1(np.minimum(log_prices, _HIGHEST_LOG_PRICE))
