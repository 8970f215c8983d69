"""Networks for Stable-Baselines3 that know that bins, queue lengths and power levels are ordered."""

from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, MultiDiscrete
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import Schedule
from torch import nn
from typing_extensions import override


class OrderedFeatures(BaseFeaturesExtractor):
    """For each entry of the observation: whether it is above 0, above 1, and so on.

    Neighbouring values then share nearly all their features, where one-hot codes share none.
    """

    def __init__(self, observation_space: MultiDiscrete) -> None:
        sizes = observation_space.nvec
        super().__init__(observation_space, int(sizes.sum()))
        # The running sum of the one-hot codes rises by one within each entry.
        self.register_buffer("halfway", torch.as_tensor(np.repeat(np.arange(len(sizes)), sizes) + 0.5).float())

    @override
    def forward(self, one_hot: torch.Tensor) -> torch.Tensor:
        return self.halfway - one_hot.cumsum(dim=1)  # type: ignore[operator]


class _Bell(nn.Module):
    """Logits that fall with the square of the distance from each user's favourite level."""

    def __init__(self, inputs: int, users: int, levels: int) -> None:
        super().__init__()
        self.linear = nn.Linear(inputs, 2 * users)
        nn.init.orthogonal_(self.linear.weight, 0.01)
        nn.init.zeros_(self.linear.bias)
        self.register_buffer("places", torch.linspace(-3, 3, levels))

    def forward(self, latent: torch.Tensor) -> torch.Tensor:
        centre, sharpness = self.linear(latent)[..., None].chunk(2, dim=1)
        return (-0.5 * sharpness.clamp(max=7).exp() * (self.places - centre) ** 2).flatten(1)


class OrderedPolicy(ActorCriticPolicy):
    """An actor-critic with a bell over each user's levels, and `OrderedFeatures` where the links are in bins.

    What it learns at one level or queue length carries over to the neighbours. Pass it in place of "MlpPolicy".

    Args:
        observation_space: The env's own.
        action_space: The env's own.
        lr_schedule: As for any policy of Stable-Baselines3.
        *arguments: The arguments of `ActorCriticPolicy`.
        **keywords: The keywords of `ActorCriticPolicy`.
    """

    def __init__(
        self,
        observation_space: MultiDiscrete | Box,
        action_space: MultiDiscrete,
        lr_schedule: Schedule,
        *arguments: Any,
        **keywords: Any,
    ) -> None:
        defaults: dict[str, Any] = {"activation_fn": nn.ReLU}
        if isinstance(observation_space, MultiDiscrete):
            defaults["features_extractor_class"] = OrderedFeatures
        super().__init__(observation_space, action_space, lr_schedule, *arguments, **defaults | keywords)

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        levels = self.action_space.nvec  # type: ignore[attr-defined]
        self.action_net = _Bell(self.mlp_extractor.latent_dim_pi, len(levels), int(levels[0]))
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]
