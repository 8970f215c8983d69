"""`SharedPolicy`: a graph network for Stable-Baselines3 whose weights are shared among the users.

Users are the nodes and gains the edges. In each round every user learns what the others' tentative powers mean for
it, and what its own means for them, and one small network then moves its power. No weight depends on the number of
users, so `transfer` can put them on another network.
"""

import math
from typing import Any, cast

import gymnasium as gym
import numpy as np
import torch
from gymnasium.spaces import Box, MultiDiscrete
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.distributions import CategoricalDistribution
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.torch_layers import create_mlp
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import nn
from typing_extensions import override

from massive_mimo_env import Scenario, Task, spaces
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.targets import Target, as_task
from solvers.optimum.dispatch import required_score_reference
from solvers.optimum.suitability import FULL_BUFFERS, KNOWN_FORMULA

_FEATURES = 7
_OFF_BELOW = 5.0  # the logarithm of the lowest power that is not zero, less that which stands for off


class LevelDistribution(CategoricalDistribution):
    """One level per user, from logits (n, U, Q_A). Stable-Baselines3's own keeps an object for each user."""

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        """The log probability of all users' levels together."""
        return super().log_prob(actions).sum(dim=1)

    def entropy(self) -> torch.Tensor:
        """The sum over users."""
        return super().entropy().sum(dim=1)

    def sample(self) -> torch.Tensor:
        """A level for each user."""
        below = self.distribution.probs.cumsum(dim=-1)[..., :-1]  # one draw per user, where torch takes one per level
        return (torch.rand(*below.shape[:-1], 1) >= below).sum(dim=-1)

    def mode(self) -> torch.Tensor:
        """Each user's likeliest level."""
        return self.distribution.logits.argmax(dim=-1)


def small_network(inputs: int, outputs: int, width: int) -> nn.Sequential:
    """Two hidden layers, with an output that starts near zero."""
    layers: Any = create_mlp(inputs, outputs, [width, width], nn.ReLU)
    with torch.no_grad():
        layers[-1].weight.mul_(0.1)
        layers[-1].bias.zero_()
    return nn.Sequential(*layers)


def _guessed(observations: gym.Space, actions: gym.Space) -> Scenario:
    """A scenario with the links of these spaces, and the default powers."""
    users = len(getattr(actions, "nvec", ()))
    links = math.prod(observations.shape or ())
    silent = users + 1 - links // max(users, 1)
    if not isinstance(observations, Box) or not users or links % users or silent < 0 or users % max(silent, 1):
        raise ValueError(
            f"SharedPolicy cannot tell the network from the spaces {observations} and {actions}: "
            "pass policy_kwargs=SharedPolicy.keywords(env), on an env without queues that has its own spaces."
        )
    per_cell = silent or users
    levels = int(cast(MultiDiscrete, actions).nvec[0])
    pilots = None if silent else 1.0
    return Scenario(
        cells=users // per_cell, users_per_cell=per_cell, antennas=users, power_levels=levels, pilot_power_mw=pilots
    )


def _log_gains_by_bin(task: Task) -> Floats:
    if not task.binned:
        return np.zeros(0)
    bins = np.repeat(np.arange(task.scenario.link_states)[:, None], task.scenario.links, axis=1)
    return np.log10(task.model.mean_gains(bins) + 1e-20).reshape(bins.shape)


class SharedPolicy(ActorCriticPolicy):
    """A graph network with the same weights for every user.

    Pass it in place of "MlpPolicy", with `gamma=0` and `policy_kwargs=SharedPolicy.keywords(env)`. It sees each user's
    multiplier, in `prices`. `LagrangianCallback` keeps those up to date.

    Args:
        observation_space: The env's own.
        action_space: The env's own.
        lr_schedule: As for any policy of Stable-Baselines3.
        task: A scenario's fields and its channel. Without it, the links are told from the block channel's spaces.
        prices: The multipliers of the reward.
        rounds: Of message passing.
        width: Of the hidden layers.
        **keywords: The keywords of `ActorCriticPolicy`.
    """

    _NEED = FULL_BUFFERS

    prices: torch.Tensor
    """The multipliers of the reward."""
    log_powers: torch.Tensor
    """Of each level, in mW. A very low power stands for off."""
    circuit: torch.Tensor
    """Each user's circuit power, in mW."""
    by_bin: torch.Tensor
    """Shape (bins, links): log₁₀ of each link's mean gain in each bin. It is empty where gains are observed."""
    edges: torch.Tensor
    """Where each cross link stands in the flat matrix [receiver, sender]."""

    def __init__(
        self,
        observation_space: gym.Space,
        action_space: gym.Space,
        lr_schedule: Schedule,
        task: dict[str, Any] | None = None,
        prices: ArrayLike = 0.0,
        rounds: int = 3,
        width: int = 24,
        **keywords: Any,
    ) -> None:
        self._settings = {"task": task, "prices": prices, "rounds": rounds, "width": width}
        super().__init__(observation_space, action_space, lr_schedule, **keywords)

    @classmethod
    def keywords(cls, env: Target, multipliers: ArrayLike | None = None) -> dict[str, Any]:
        """The `policy_kwargs` for a task.

        Args:
            env: An env, or anything else that names a task.
            multipliers: The multipliers of the reward. By default the env's own, or else zero.

        Returns:
            Plain values, so that a saved model can hold them.
        """
        task = as_task(env)
        cls._NEED.require(task, cls.__name__)
        scenario = task.scenario
        if multipliers is None and hasattr(env, "get_attr"):
            multipliers = env.get_attr("multipliers")[0]
        given = getattr(getattr(env, "unwrapped", None), "multipliers", 0) if multipliers is None else multipliers
        # The gains go in as numbers, so that a saved model needs no gain map.
        fields: Any = {"gains_db": scenario.large_scale_gains_db if task.binned else None}
        fields |= {"gain_map": None, "wrap_around": False, "association": "cell", "channel": task.channel}
        return checks.plain(
            {"task": scenario.to_dict() | fields, "prices": checks.multipliers(given, len(scenario.cost_offsets))}
        )

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self._settings

    def _build(self, lr_schedule: Schedule) -> None:
        settings: Any = self._settings
        fields = dict(settings["task"] or {})
        channel = fields.pop("channel", "block")
        scenario = Scenario.from_dict(fields) if fields else _guessed(self.observation_space, self.action_space)
        task = Task(scenario, channel)
        if (
            spaces.observation_space(task) != self.observation_space
            or spaces.action_space(scenario) != self.action_space
        ):
            raise ValueError("SharedPolicy needs its task's own spaces: remove any wrapper that changes them.")
        circuit = scenario.circuit_powers_mw
        transmitters = scenario.combining.transmitters
        KNOWN_FORMULA.require(task, type(self).__name__)
        self._counts_power = bool(task.objective.counts_power)
        log_powers = np.log(scenario.powers_mw[scenario.lowest_level_on :])
        if scenario.power_off:
            log_powers = np.append(log_powers[0] - _OFF_BELOW, log_powers)
        constants = {"log_powers": log_powers, "circuit": circuit, "by_bin": _log_gains_by_bin(task)}
        for name, values in constants.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32), persistent=False)
        edges = np.arange(scenario.users)[:, None] * scenario.users + transmitters[:, 1:]
        self.register_buffer("edges", torch.tensor(edges.ravel()), persistent=False)
        self.register_buffer(
            "prices", torch.tensor(checks.multipliers(settings["prices"], len(scenario.cost_offsets))).float()
        )
        self._build_networks(task, settings["rounds"], settings["width"])
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]

    def _build_networks(self, task: Task, rounds: int, width: int) -> None:
        FULL_BUFFERS.require(task, "SharedPolicy")
        self.movers = nn.ModuleList(small_network(_FEATURES, 2, width) for _ in range(rounds))
        self.critic = small_network(_FEATURES, 2, width)

    def set_prices(self, multipliers: ArrayLike) -> None:
        """Tell the policy the reward's new multipliers.

        Args:
            multipliers: One number, or one per user.
        """
        self.prices.copy_(torch.as_tensor(checks.multipliers(multipliers, len(self.prices))))

    def _graph(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Each user's signal gain (n, U), and the gains (n, U, U) that each hears from each."""
        logs = self.by_bin.gather(0, observations.long()) if len(self.by_bin) else observations.float()
        gains = (logs.clamp(-12, 12) * math.log(10)).exp().view(len(logs), len(self.circuit), -1)
        heard = gains.new_zeros(len(logs), len(self.circuit) ** 2).index_copy_(1, self.edges, gains[..., 1:].flatten(1))
        return gains[..., 0], heard.view(len(logs), len(self.circuit), -1)

    def _features(
        self, signal: torch.Tensor, heard: torch.Tensor, log_powers: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """What each user knows at these `log_powers`, shape (n, U, features), and its term of the reward there."""
        powers = log_powers.exp()
        noise = 1 + (powers[:, None] @ heard.mT)[:, 0]
        sinr = signal * powers / noise
        rate = sinr.log1p()
        # The objective's weight at a power between the levels, and minus its derivative by the log power over itself.
        radiated_share = torch.zeros_like(powers)
        weight = 1 + self.prices
        if self._counts_power:
            radiated_share = powers / (powers + self.circuit)
            weight = radiated_share / powers + self.prices
        rate_slope = sinr / (1 + sinr)
        # What the others' rates lose when its log power rises.
        harm = powers * ((weight * rate_slope / noise)[:, None] @ heard)[:, 0]
        # The multipliers enter only through what more power gains and costs, so new ones are read rightly.
        cost = harm + rate * radiated_share * radiated_share / powers + 1e-12
        log_benefit_ratio = (weight * rate_slope / cost + 1e-3).log().clamp(max=4)
        columns = [
            log_powers / 2 - 0.5,
            rate / 2 - 2,
            2 * rate_slope - 1,
            noise.log() / 2 - 1,
            4 * radiated_share - 1,
            2 * harm / cost - 1,
            log_benefit_ratio,
        ]
        return torch.stack(columns, dim=-1), weight * rate / math.log(2)

    def _decide(self, observations: torch.Tensor, with_value: bool = True) -> tuple[LevelDistribution, Any]:
        level_log_powers = self.log_powers
        signal, heard = self._graph(observations)
        log_powers = level_log_powers.mean().expand_as(signal)
        for mover in self.movers:
            move, sharpness = mover(self._features(signal, heard, log_powers.detach())[0]).unbind(dim=-1)
            log_powers = log_powers + move
            log_powers = (
                log_powers + (log_powers.clamp(level_log_powers[0] - 1, level_log_powers[-1] + 1) - log_powers).detach()
            )
        logits = -(sharpness.clamp(-3, 5).exp()[..., None] * (level_log_powers - log_powers[..., None]) ** 2)
        levels = LevelDistribution(len(level_log_powers)).proba_distribution(logits)
        if not with_value:
            return levels, None
        features, terms = self._features(
            signal, heard, log_powers.detach().clamp(level_log_powers[0], level_log_powers[-1])
        )
        scale, shift = self.critic(features).unbind(dim=-1)
        return levels, (terms * (1 + 0.1 * scale) + 0.1 * shift).sum(dim=1, keepdim=True)

    @override
    def forward(
        self, obs: torch.Tensor, deterministic: bool = False
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        levels, values = self._decide(obs)
        actions = levels.get_actions(deterministic)
        return actions, values, levels.log_prob(actions)

    @override
    def evaluate_actions(
        self, obs: PyTorchObs, actions: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        levels, values = self._decide(cast(torch.Tensor, obs))
        return values, levels.log_prob(actions), levels.entropy()

    @override
    def get_distribution(self, obs: PyTorchObs) -> LevelDistribution:
        return self._decide(cast(torch.Tensor, obs), with_value=False)[0]

    @override
    def predict_values(self, obs: PyTorchObs) -> torch.Tensor:
        return self._decide(cast(torch.Tensor, obs))[1]


def transfer(model: BaseAlgorithm | BasePolicy, scenario: Target, multipliers: ArrayLike | None = None) -> SharedPolicy:
    """The weights of a model with a `SharedPolicy`, as a policy for another task. Nothing is trained.

    Args:
        model: The trained model, or its `policy`.
        scenario: A `Scenario`, a `Task`, a registered id or an env. It may have any number of users.
        multipliers: What the policy is told. By default, that task's optimal ones.

    Returns:
        A new policy, with `predict`.

    Raises:
        ValueError: The model has another kind of policy.
    """
    source = model if isinstance(model, BasePolicy) else getattr(model, "policy", None)
    task = as_task(scenario)
    if not isinstance(source, SharedPolicy):
        raise ValueError(f"model={checks.show(model)} has no SharedPolicy, so its weights suit one size alone.")
    prices = required_score_reference(task).multipliers if multipliers is None else multipliers
    settings: Any = source._settings | source.keywords(task, prices)
    moved = type(source)(spaces.observation_space(task), spaces.action_space(task.scenario), lambda _: 0.0, **settings)
    if any(value.shape != moved.state_dict()[name].shape for name, value in source.named_parameters()):
        raise ValueError(f"buffer_packets={task.scenario.buffer_packets} is not that of the model: use the same.")
    moved.load_state_dict(source.state_dict() | {"prices": moved.prices})
    return moved
