"""`SharedOnOffPolicy`: the weight-sharing network for users who are either off or at full power.

Each user has a probability of being on. In each round it works out what switching on would earn it, and what that
would cost the others if they transmit with their present probabilities. Its log-odds then move by the difference. A
small network for each round, the same for all users, sets the size of that step and adds a shift.

It is told the rate's formula, so it is a fair policy before any training. It learns from the reward alone.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import nn

from massive_mimo_env import Task
from solvers.agents.shared import LevelDistribution, SharedPolicy, small_network
from solvers.optimum.suitability import FULL_BUFFERS, ON_OR_OFF

_FEATURES = 6
_FIRST_LOG_ODDS = -1.5
_STEP = 2.0  # of the log-odds, per nat gained
_LARGEST_LOG_ODDS = 8.0


class _Round(NamedTuple):
    """What each user knows in one round. Shapes begin with (n, users)."""

    net_gain: torch.Tensor
    """What switching on earns it, less what that costs the others, in nats."""
    rates: torch.Tensor
    """Each user's mean rate, in bit/s/Hz."""
    features: torch.Tensor


class SharedOnOffPolicy(SharedPolicy):
    """The `SharedPolicy` of a task with `power_off` and two levels. Its arguments are those of `SharedPolicy`."""

    _NEED = ON_OR_OFF
    weights: torch.Tensor
    """Per user: the objective's weight at full power."""

    def _build_networks(self, task: Task, rounds: int, width: int) -> None:
        FULL_BUFFERS.require(task, "SharedOnOffPolicy")
        weights = task.model.weights[:, 1]
        self.register_buffer("weights", torch.tensor(weights, dtype=torch.float32), persistent=False)
        self.movers = nn.ModuleList(small_network(_FEATURES, 2, width) for _ in range(rounds))
        self.critic = small_network(_FEATURES, 2, width)

    def _round(self, signal: torch.Tensor, heard: torch.Tensor, on: torch.Tensor) -> _Round:
        """From the powers received at full power, over the noise, and each user's probability of being on."""
        weights = self.weights + self.prices
        weights = weights / weights.mean()
        self_interference = heard.diagonal(dim1=1, dim2=2)
        cross = heard - torch.diag_embed(self_interference)
        noise = 1 + self_interference + (cross @ on[..., None])[..., 0]
        nats = (signal / noise).log1p()
        # By [victim, sender]: the victim's noise while that sender is off, and the nats that it loses when that is on.
        without = (noise[..., None] - cross * on[:, None]).clamp(min=1)
        lost = (signal[..., None] * cross / (without * (without + cross + signal[..., None]))).log1p()
        harm = ((weights * on)[:, None] @ lost)[:, 0]
        net_gain = weights * nats - harm
        behind_best = net_gain - net_gain.amax(dim=1, keepdim=True)
        columns = [2 * on - 1, 2 * nats - 1, 2 * harm - 1, 4 * net_gain, noise.log() - 1, 2 * behind_best]
        return _Round(net_gain, on * nats / math.log(2), torch.stack(columns, dim=-1))

    def _decide(self, observations: torch.Tensor, with_value: bool = True) -> tuple[LevelDistribution, Any]:
        signal, heard = (gains * self.log_powers[-1].exp() for gains in self._graph(observations))
        log_odds = torch.full_like(signal, _FIRST_LOG_ODDS)
        for mover in self.movers:
            known = self._round(signal, heard, log_odds.sigmoid())
            log_step, shift = mover(known.features).unbind(dim=-1)
            log_odds = log_odds + _STEP * log_step.clamp(-3, 3).exp() * known.net_gain + 0.3 * shift
        log_odds = _LARGEST_LOG_ODDS * (log_odds / _LARGEST_LOG_ODDS).tanh()
        levels = LevelDistribution(2).proba_distribution(torch.stack([torch.zeros_like(log_odds), log_odds], dim=-1))
        if not with_value:
            return levels, None
        with torch.no_grad():
            known = self._round(signal, heard, log_odds.sigmoid())
        scale, shift = self.critic(known.features).unbind(dim=-1)
        terms = (self.weights + self.prices) * known.rates
        return levels, (terms * (1 + 0.1 * scale) + 0.1 * shift).sum(dim=1, keepdim=True)
