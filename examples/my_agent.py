"""A whole agent of your own, in plain PyTorch: REINFORCE with a learned baseline, and dual ascent on the multipliers.

massive-mimo benchmark --agents examples/my_agent.py:reinforce

It looks at one slot at a time, so it suits the tasks without queues.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import nn

from solvers.agents import EnvFactory

ENVS = 512
LEARNING_RATE = 5e-3
DUAL_STEP = 0.001
FIRST_TEMPERATURE = 0.05
LAST_TEMPERATURE = 0.002


def network(inputs: int, outputs: int) -> nn.Module:
    """Two hidden layers."""
    return nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs))


def reinforce(make_env: EnvFactory, seed: int, steps: int) -> Callable[[np.ndarray], np.ndarray]:
    """Train for so many steps, and return a function from a batch of observations to a batch of levels."""
    torch.manual_seed(seed)
    envs = make_env(num_envs=ENVS, max_episode_steps=None)  # its multipliers start at zero
    observations, _ = envs.reset(seed=seed)
    users = envs.single_action_space.shape[0]
    centre = observations.mean(axis=0)
    spread = observations.std(axis=0) + 1e-6
    actor = network(len(centre), envs.single_action_space.nvec.sum())
    critic = network(len(centre), 1)
    optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()])

    def features(observations: np.ndarray) -> torch.Tensor:
        return torch.as_tensor((observations - centre) / spread, dtype=torch.float32)

    def logits(observations: np.ndarray) -> torch.Tensor:
        return actor(features(observations)).view(len(observations), users, -1)

    def greedy(observations: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return logits(observations).argmax(dim=-1).numpy()

    for done in range(0, steps - ENVS + 1, ENVS):  # the last batch must fit the budget
        make_env.record(done, greedy)  # for the report's learning curve
        progress = done / steps
        distribution = torch.distributions.Categorical(logits=logits(observations))
        levels = distribution.sample()
        baseline = critic(features(observations))[:, 0]
        observations, rewards, _, _, info = envs.step(levels.numpy())

        advantages = torch.as_tensor(rewards - rewards.mean(), dtype=torch.float32) - baseline
        temperature = FIRST_TEMPERATURE ** (1 - progress) * LAST_TEMPERATURE**progress
        gain = advantages.detach() * distribution.log_prob(levels).sum(dim=1)
        loss = advantages**2 - gain - temperature * distribution.entropy().sum(dim=1)
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - progress)
        optimiser.zero_grad()
        loss.mean().backward()
        optimiser.step()

        # A cost is min_rate − rate, so a user's multiplier rises while its rate is too low.
        envs.set_multipliers(np.maximum(envs.multipliers + DUAL_STEP * info["costs"].mean(axis=0), 0))
    return greedy


# What it is told, for the tables.
reinforce.track = "model-free"  # type: ignore[attr-defined]
