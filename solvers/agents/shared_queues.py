"""`SharedQueuePolicy`: the weight-sharing network for tasks with queues.

Its critic gives each user a value for every queue length, from a few numbers that describe that user. Its actor passes
messages: each user values its own levels, tells its interferers what noise costs it, and is charged for its power.
A small network, the same for all users, corrects that charge and sets how sharply the best level is preferred.

It is told the rate's formula, the objective's weights, the packet sizes and the arrival rates. It learns the rest.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from massive_mimo_env import Task
from massive_mimo_env.state import links_of, queues_of
from solvers.agents.shared import LevelDistribution, SharedPolicy, small_network
from solvers.optimum.large_queues.policy import typical_power_mw
from solvers.optimum.large_queues.values import objective_per_packet, packet_prices
from solvers.optimum.queues.model import arrival_matrices
from solvers.optimum.suitability import QUEUES

_DESCRIPTORS = 7
_ACTOR_FEATURES = 7
_MESSAGE_SHARPNESS = 40.0  # of the tentative choices, per unit of value
_DAMPING = 0.6  # the share of a new message


class ActorInputs(NamedTuple):
    """What each user knows before its last choice. Values are in its own unit, about the reward for one packet."""

    own_values: torch.Tensor
    """Shape (n, users, levels): its terms of the reward plus the value of its backlog."""
    power_price: torch.Tensor
    """Shape (n, users): what the others lose per mW that it sends."""
    tentative_mw: torch.Tensor
    features: torch.Tensor
    """Shape (n, users, features)."""


class Assessment(NamedTuple):
    """What the critic makes of a batch of observations."""

    signal: torch.Tensor
    """Shape (n, users): each user's own gain."""
    heard: torch.Tensor
    """Shape (n, users, users): the gains that each user hears from each."""
    queues: torch.Tensor
    descriptors: torch.Tensor
    """Shape (n, users, descriptors): the critic's input."""
    backlog_values: torch.Tensor
    """Shape (n, users, B + 1): the post-decision values, in each user's unit."""


class SharedQueuePolicy(SharedPolicy):
    """The `SharedPolicy` of a task with queues. `train` trains it under the names of the shared agents.

    It needs advantages per user, which `PerUserPPO` computes. Its arguments are those of `SharedPolicy`.
    """

    _NEED = QUEUES

    unit: torch.Tensor
    """Per user: the objective's reward for one packet, at a middle power."""
    packet_values: torch.Tensor
    """Shape (users, levels): that reward at each level, in the user's unit."""
    packets_per_nat: torch.Tensor
    arrival_rates: torch.Tensor
    arrivals: torch.Tensor
    """Shape (users, backlogs, queues): the probability of each next queue length."""

    def _build_networks(self, task: Task, rounds: int, width: int) -> None:
        self.task = task
        scenario = task.scenario
        packet_values = objective_per_packet(scenario)
        unit = np.median(packet_values, axis=1)
        constants = {
            "unit": unit,
            "packet_values": packet_values / unit[:, None],
            "packets_per_nat": 1 / (scenario.packet_sizes * math.log(2)),
            "arrival_rates": scenario.arrival_rates,
            "arrivals": arrival_matrices(scenario),
        }
        for name, values in constants.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32), persistent=False)
        self._rounds = rounds
        self._nominal_mw = typical_power_mw(scenario)
        self.actor = small_network(_ACTOR_FEATURES, 4, width)
        self.critic = small_network(_DESCRIPTORS, scenario.buffer_packets + 1, 2 * width)

    def packet_prices(self) -> tuple[torch.Tensor, torch.Tensor]:
        """What the multipliers give for a packet sent, and charge for one that waits, in each user's unit."""
        sent, waiting = packet_prices(self.task.scenario, self.prices.double().numpy())
        return torch.as_tensor(sent).float() / self.unit, torch.as_tensor(waiting).float() / self.unit

    def queue_values(self, descriptors: torch.Tensor) -> torch.Tensor:
        """Shape (n, users, B + 1): a user's value at each queue length, less the harm that it will do to others."""
        sent, waiting = self.packet_prices()
        scale = 1 + sent + 10 * waiting
        return (scale[:, None] * self.critic(descriptors)).cumsum(dim=-1)

    @torch.no_grad()
    def assess(self, observations: torch.Tensor) -> Assessment:
        """Describe each user by how it would fare if all sent at one power, and value its backlogs."""
        signal, heard = self._graph(links_of(self.task.scenario, observations))
        noise = 1 + self._nominal_mw * heard.sum(dim=2)
        sinr = self._nominal_mw * signal / noise
        rate_slope = sinr / (1 + sinr)
        packets = self.packets_per_nat * sinr.log1p()
        noise_price = self.unit * self.packets_per_nat * rate_slope / noise
        harm = self._nominal_mw * (noise_price[:, None] @ heard)[:, 0] / self.unit
        sent, waiting = self.packet_prices()
        columns = [
            4 * (packets / self.arrival_rates + 0.01).log().clamp(-1, 1),
            self.arrival_rates.log().clamp(-3, 3),
            (self.packets_per_nat * rate_slope + 1e-3).log() + 1,
            (harm + 1e-3).log() / 2 + 1,
            noise.log() / 2 - 1,
            (waiting + 3e-3).log() + 3,
            2 * sent.log1p(),
        ]
        descriptors = torch.stack([column.expand_as(signal) for column in columns], dim=-1)
        values = self.queue_values(descriptors)
        backlog_values = torch.einsum("ubq,nuq->nub", self.arrivals, values - values[..., :1])
        return Assessment(
            signal, heard, queues_of(self.task.scenario, observations).float(), descriptors, backlog_values
        )

    @torch.no_grad()
    def pass_messages(self, seen: Assessment) -> ActorInputs:
        """Let the users exchange tentative powers, and the prices that they put on noise."""
        levels_mw = self.log_powers.exp()
        self_gains = seen.heard.diagonal(dim1=1, dim2=2)
        cross = seen.heard - torch.diag_embed(self_gains)
        received = seen.signal[..., None] * levels_mw
        self_interference = self_gains[..., None] * levels_mw
        queues = seen.queues[..., None]
        per_packet = self.packet_values + self.packet_prices()[0][:, None]
        value_steps = seen.backlog_values.diff(dim=-1)

        powers = self._nominal_mw * (seen.queues > 0)
        noise_prices = torch.zeros_like(powers)
        for number in range(self._rounds + 1):
            noise = 1 + (cross @ powers[..., None])[..., 0]
            disturbance = noise[..., None] + self_interference
            capacity = self.packets_per_nat[:, None] * (received / disturbance).log1p()
            sent = torch.minimum(capacity, queues)
            backlog = queues - sent
            whole = backlog.long().clamp(max=value_steps.shape[-1] - 1)
            step = value_steps.gather(-1, whole)
            own_values = per_packet * sent + seen.backlog_values.gather(-1, whole) + (backlog - whole) * step
            power_price = (noise_prices[:, None] @ cross)[:, 0] / self.unit
            if number == self._rounds:
                break
            choice = (_MESSAGE_SHARPNESS * (own_values - power_price[..., None] * levels_mw)).softmax(dim=-1)
            marginal = (per_packet - step) * (capacity < queues) * received / (disturbance * (disturbance + received))
            new_prices = self.unit * self.packets_per_nat * (choice * marginal).sum(dim=-1)
            share = _DAMPING if number else 1.0
            powers = torch.lerp(powers, choice @ levels_mw * (seen.queues > 0), share)
            noise_prices = torch.lerp(noise_prices, new_prices, share)

        columns = [
            seen.queues / value_steps.shape[-1] * 2 - 1,
            (seen.queues == 0).float(),
            (seen.queues == 1).float(),
            (powers + levels_mw[0]).log() / 2 - 0.5,
            (power_price.abs() * self._nominal_mw + 1e-3).log() / 2 + 1,
            noise.log() / 2 - 1,
            seen.descriptors[..., 2],
        ]
        return ActorInputs(own_values, power_price, powers + levels_mw[0], torch.stack(columns, dim=-1))

    def logits(self, inputs: ActorInputs) -> torch.Tensor:
        """Shape (n, users, levels): the actor's preference for each level."""
        sharpness, price_factor, curvature, tilt = self.actor(inputs.features)[..., None].unbind(dim=-2)
        relative_log_powers = self.log_powers - inputs.tentative_mw.clamp(min=self._nominal_mw / 10).log()[..., None]
        # Harm grows more slowly than power once it drowns its victims, so its price may bend.
        bend = (price_factor.clamp(-2, 2) + 0.3 * curvature.tanh() * relative_log_powers).exp()
        harm = inputs.power_price[..., None] * self.log_powers.exp() * bend
        preference = inputs.own_values - harm + 0.01 * tilt * self.log_powers
        preference = preference - preference.detach().amax(dim=-1, keepdim=True)
        return _MESSAGE_SHARPNESS * sharpness.clamp(-3, 3).exp() * preference

    def _decide(self, observations: torch.Tensor, with_value: bool = True) -> tuple[LevelDistribution, Any]:
        seen = self.assess(observations)
        levels = LevelDistribution(len(self.log_powers)).proba_distribution(self.logits(self.pass_messages(seen)))
        if not with_value:
            return levels, None
        values = self.queue_values(seen.descriptors).gather(-1, seen.queues.long()[..., None])[..., 0]
        return levels, (values * self.unit).sum(dim=1, keepdim=True)
