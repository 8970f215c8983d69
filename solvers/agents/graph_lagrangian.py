"""`graph-lagrangian`: a model-free agent for networks of any size. This file stands alone: copy it, and change it.

    massive-mimo benchmark --agents my_copy.py:learn --suite small

It is told which link joins which users. Its numbers come from the observations and from `info`, and its form assumes
four things: the levels are ordered by power, interference adds up, a queue follows the buffer's recursion, and the
costs are those of a minimum rate and of a mean delay.

1. A *critic* learns what one user gets in one slot: its rate, and its term of the objective.
2. An *actor* gives each user a continuous level. It climbs the gradient of the critic's Lagrangian, summed over the
   users, so it sees the harm that one user does to the others.
3. The multipliers are inputs of the actor, which is trained on a spread of them. Dual ascent moves their logarithms.
4. With queues, each user also learns the value of its backlog. See `Queues`.
5. For the rest of the budget the networks are frozen and greedy, and only the multipliers move. Their mean over that
   time puts the policy on its limits. That takes many samples, so it gets most of them.

In the shapes below, B is the batch, U the users, and K the kinds of limit: a rate, and perhaps a delay.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor, nn

from massive_mimo_env import MassiveMIMOVectorEnv, link_transmitters

Batch = dict[str, Tensor]
"""The entries of a vector env's `info`."""
INFO_KEYS = ("rates", "objective_terms", "costs", "queues", "dropped")
WARM_UP_SLOTS = 20  # at random levels, to find the scales of things
WIDE_SEARCH = 0.03  # the share of the learning in which the levels are nearly random, and the multipliers wait
SIGNALS = 3  # whose values a queue learns: the objective less the harm, the drops, and the queue length
EMBEDDING = 4  # the numbers that tell one user's queue from another's
NETWORK_SHARE = 0.2  # of a queue's values. The table learns faster, so that the network only corrects it.
LEAST_SPREAD = 0.5  # 5 dB, or half a bin. A hardened signal hardly varies, but the interference beside it does.


@dataclass(frozen=True)
class Settings:
    """One set serves all tasks. Levels are scaled to run from −1 to 1."""

    num_envs: int = 128
    """How many envs are stepped at once. Each step of them is one batch, which is used once."""
    width: int = 32
    """The size of the hidden layers."""
    channels: int = 4
    """The numbers in one message between users."""
    rounds: int = 3
    """How often the actor passes messages."""
    learning_rate: float = 5e-3
    """Adam's. It falls to zero in the last two thirds of the learning."""
    learning_share: float = 0.35
    """The share of the budget in which the networks learn."""
    first_noise: float = 0.15
    """The deviation of the noise on the levels. It falls geometrically to `last_noise`."""
    last_noise: float = 0.03
    """See `first_noise`."""
    multiplier_spread: float = 0.25
    """The deviation of the logarithms of the multipliers that the actor is trained on."""
    dual_step: float = 0.01
    """How far the logarithm of a multiplier moves in one step, for a cost of ordinary size."""


class MakeEnv(Protocol):
    """What a study gives to a training function."""

    def __call__(self, num_envs: int, *, max_episode_steps: None, user_rewards: bool) -> MassiveMIMOVectorEnv:
        """A new vector env."""

    def record(self, steps: int, policy: "GraphPolicy") -> None:
        """Offer a point for the learning curve."""


class Graph(NamedTuple):
    """A batch of observations, as the networks see it."""

    own: Tensor
    """(B, U): the log gain of each user's own link, scaled."""
    weights: Tensor
    """(B, U, U) as [receiver, transmitter]: how strongly one user is heard at another's receiver."""
    queues: Tensor
    """(B, U): the packets that wait, or zeros."""


class Forecast(NamedTuple):
    """What the critic expects for each user, (B, U). Its term of the objective is rate × `per_rate` + `rest`."""

    capacity: Tensor
    """The rate, if there is enough to send."""
    per_rate: Tensor
    rest: Tensor


def network(inputs: int, width: int, outputs: int) -> nn.Sequential:
    """Two hidden layers. They are smooth, since the actor follows the critic's gradient."""
    return nn.Sequential(
        nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, outputs)
    )


def pool(weights: Tensor, messages: Tensor) -> Tensor:
    """A soft maximum of the neighbours' messages, log(1 + Σ_v weight_uv·exp(message_v)), scaled to about ±1."""
    return torch.log1p(weights @ messages.clamp(max=20).exp()) / 2 - 1


def spread_of(values: Tensor) -> float:
    """The standard deviation, or 1 if nothing varies."""
    return float(values.std(correction=0)) or 1.0


class GraphReader(nn.Module):
    """Turns observations into a `Graph`. It learns how a link's weight grows with what is observed of it."""

    def __init__(self, envs: MassiveMIMOVectorEnv, sample: Tensor) -> None:
        super().__init__()
        transmitters = torch.tensor(link_transmitters(envs))
        self.users = users = len(transmitters)
        self.links = transmitters.numel()
        entries = torch.arange(self.links).view(users, -1)
        cross_entries = torch.zeros(users, users, dtype=torch.long).scatter(1, transmitters[:, 1:], entries[:, 1:])
        # Row u lists where the observation holds user u's own link, and then its link from each user.
        self.entries = torch.cat([entries[:, :1], cross_entries], dim=1)
        self.heard = (cross_entries > 0).float()

        seen = sample[:, self.entries]
        strongest = (seen[..., 1:] - 100 * (1 - self.heard)).amax(dim=-1).clamp(min=-20)
        self.centre = torch.cat([seen[..., 0].mean().view(1), strongest.mean().expand(users)])
        self.spread = max(spread_of(seen[..., 0]), LEAST_SPREAD)
        self.log_slope = nn.Parameter(torch.tensor(0.5))

        # A bin's number does not say how strong its link is, so each bin of each link learns a correction.
        space = envs.single_observation_space
        self.bins = 0 if isinstance(space, Box) else int(space[0].n)  # type: ignore[index]
        self.corrections = nn.Parameter(torch.zeros(self.links * self.bins))

    def forward(self, observations: Tensor) -> Graph:
        """Read a batch of the env's own observations."""
        observations = observations.float()
        seen = observations.index_select(1, self.entries.flatten()).unflatten(1, self.entries.shape)
        log_gains = (seen - self.centre) / self.spread
        if self.bins:
            log_gains = log_gains + 2 * self.corrections[self.entries * self.bins + seen.long()]
        own = log_gains[..., 0]
        weights = torch.exp((self.log_slope.exp() * log_gains[..., 1:]).clamp(max=30)) * self.heard
        has_queues = observations.shape[1] > self.links
        return Graph(own, weights, observations[:, self.links :] if has_queues else torch.zeros_like(own))


class Critic(nn.Module):
    """One small network, shared by all users. Its inputs are a user's gain, its level, and what it hears."""

    def __init__(self, users: int, sample: Batch, settings: Settings) -> None:
        super().__init__()
        self.message_slopes = nn.Parameter(torch.linspace(0.5, 1.5, settings.channels))
        self.message_offsets = nn.Parameter(torch.linspace(0.5, -0.5, settings.channels))
        self.embedding = nn.Parameter(torch.zeros(users, 2))
        self.network = network(4 + settings.channels, settings.width, 3)
        self.rate_mean = float(sample["rates"].mean()) or 1.0
        self.rate_spread = spread_of(sample["rates"])
        self.term_spread = spread_of(sample["objective_terms"])

    def forward(self, graph: Graph, levels: Tensor, loudness: Tensor | float = 0.0) -> Forecast:
        """`loudness` is added to each user's messages. It stays zero: its gradient tells what harm they do."""
        levels = levels[..., None]
        heard = pool(graph.weights, 3 * (self.message_slopes * levels + self.message_offsets) + loudness)
        embedding = self.embedding.expand(len(levels), -1, -1)
        inputs = torch.cat([graph.own[..., None], 2 * levels, heard, embedding], dim=-1)
        capacity, per_rate, rest = self.network(inputs).unbind(dim=-1)
        return Forecast(
            capacity=self.rate_mean + self.rate_spread * capacity,
            per_rate=self.term_spread / self.rate_mean * per_rate,
            rest=self.term_spread * rest,
        )

    def loss(self, forecast: Forecast, most_rate: Tensor, info: Batch) -> Tensor:
        """The squared errors. No user sends more than waits, but the gradient passes through that limit."""
        rates = forecast.capacity - (forecast.capacity - most_rate).relu().detach()
        rate_errors = (rates - info["rates"]) / self.rate_spread
        terms = info["rates"] * forecast.per_rate + forecast.rest
        term_errors = (terms - info["objective_terms"]) / self.term_spread
        return (rate_errors**2 + term_errors**2).mean()


class Actor(nn.Module):
    """A graph network. In each round a user hears from those that disturb it, and from those that it disturbs."""

    def __init__(self, users: int, queue_lengths: int, kinds: int, settings: Settings) -> None:
        super().__init__()
        width = settings.width
        both_ways = 2 * settings.channels
        self.first_rows = torch.arange(users) * queue_lengths
        self.embedding = nn.Embedding(users * queue_lengths, width)  # a row for each user and queue length
        nn.init.zeros_(self.embedding.weight)
        self.start = nn.Linear(2 + kinds, width)
        self.messages = nn.ModuleList(nn.Linear(width, both_ways) for _ in range(settings.rounds))
        self.updates = nn.ModuleList(
            nn.Sequential(nn.Linear(width + both_ways, width), nn.ReLU(), nn.Linear(width, width))
            for _ in range(settings.rounds)
        )
        self.end = nn.Linear(width, 1)

    def forward(self, graph: Graph, log_multipliers: Tensor) -> Tensor:
        """Continuous levels, (B, U), for multipliers of the shape (B, U, K)."""
        inputs = [graph.own[..., None], torch.log1p(graph.queues[..., None]) - 1, (log_multipliers + 3) / 2]
        state = self.start(torch.cat(inputs, dim=-1)) + self.embedding(self.first_rows + graph.queues.long())
        for message, update in zip(self.messages, self.updates, strict=True):
            to_victims, to_interferers = (2 * message(state)).chunk(2, dim=-1)
            heard = [pool(graph.weights, to_victims), pool(graph.weights.mT, to_interferers)]
            state = state + update(torch.cat([state, *heard], dim=-1))
        return 1.2 * torch.tanh(self.end(state)[..., 0] / 2)  # it can reach the ends without saturating


class GraphPolicy(nn.Module):
    """The greedy policy, from a batch of observations to power levels. `torch.export` takes it as it is."""

    def __init__(self, reader: GraphReader, actor: Actor, log_multipliers: Tensor, top_level: int) -> None:
        super().__init__()
        self.reader = reader
        self.actor = actor
        self.log_multipliers = nn.Parameter(log_multipliers, requires_grad=False)
        self.top_level = top_level

    def rounded(self, levels: Tensor) -> Tensor:
        """The env's levels that are nearest to continuous ones."""
        return ((levels + 1) * self.top_level / 2).round().clamp(0, self.top_level).long()

    def forward(self, observations: Tensor | np.ndarray) -> Tensor:
        """Power levels, (B, U). One observation gives one action."""
        observations = torch.as_tensor(observations)
        if observations.dim() == 1:
            return self(observations[None])[0]
        entries = self.reader.links + self.reader.users * (self.actor.embedding.num_embeddings > self.reader.users)
        if observations.shape[1:] != (entries,):
            raise ValueError(
                f"The observations have the shape {tuple(observations.shape)}, and this policy was trained on "
                f"{self.reader.users} users, with {entries} entries in each: train it again for another network."
            )
        graph = self.reader(observations)
        return self.rounded(self.actor(graph, self.log_multipliers.expand(observations.shape[0], -1, -1)))

    @property
    def multipliers(self) -> np.ndarray:
        """In the order of `info["costs"]`."""
        return self.log_multipliers.exp().T.flatten().double().numpy()


class FullBuffers(nn.Module):
    """Users who always have something to send. No action changes the next state, so only this slot counts."""

    def __init__(self, sample: Batch) -> None:
        super().__init__()
        self.lengths = 1
        self.multiplier_units = torch.ones(sample["costs"].shape[1:])
        self.cost_spread = sample["costs"].std(dim=0, correction=0) + 1e-6

    def most_rate(self, graph: Graph) -> Tensor:
        """What each user has to send."""
        return torch.tensor(torch.inf)

    def relative_costs(self, info: Batch, next_queues: Tensor) -> Tensor:
        """The batch's mean costs, (U, K), in units of their ordinary size."""
        return info["costs"].mean(dim=0) / self.cost_spread

    def lagrangian(self, graph: Graph, forecast: Forecast, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """Each user's part of the Lagrangian, (B, U), without terms that no action changes; and no signals."""
        return forecast.capacity * (forecast.per_rate + multipliers[..., 0]) + forecast.rest, torch.zeros(0)

    def learn_values(self, graph: Graph, signals: Tensor, harm: Tensor) -> None:
        """There are none."""


class Queues(FullBuffers):
    """Each user learns the relative values of its queue, by temporal differences, for three signals.

    They are its term of the objective less the harm that it does, its drops, and its queue length. In the long run,
    sent = arrived − dropped. So what the costs pay for a packet sent becomes a charge for a packet dropped, which is
    far less noisy. The size of a packet and the frequencies of arrivals are found from `info`.
    """

    def __init__(self, sample: Batch, lengths: int, settings: Settings) -> None:
        super().__init__(sample)
        users, kinds = sample["costs"].shape[1:]
        rates = sample["rates"]
        self.lengths = lengths
        self.packet_size = rates.where(rates > 0, torch.inf).amin(dim=0).nan_to_num(posinf=1.0)
        self.min_rate = (sample["costs"][..., 0] + rates).mean(dim=0)
        sent = (rates / self.packet_size).sum(dim=0).clamp(min=1)
        self.max_delay = ((sample["queues"] - sample["costs"][..., -1]).sum(dim=0) / sent).clamp(min=1)
        self.per_packet = torch.stack([self.packet_size, self.max_delay], dim=1)[:, :kinds]
        self.multiplier_units[:, 1:] = (self.packet_size / self.max_delay**2)[:, None]

        self.arrival_counts = torch.zeros(users, 2 * lengths)
        waiting = torch.arange(lengths)[:, None] + torch.arange(2 * lengths)  # by backlog and arrivals
        self.next_length = nn.functional.one_hot(waiting.clamp(max=lengths - 1)).float()
        self.overflow = (waiting - (lengths - 1)).relu().float()

        self.units = torch.tensor([0.5, 0.5, 10.0])  # about what one more packet adds to each signal's value
        # The parameters are the steps from one queue length to the next, which this matrix adds up to values.
        self.running_sum = torch.ones(lengths, lengths).triu()
        self.running_sum[0] *= 4  # the first step shifts all lengths alike, and has further to go
        self.table = nn.Parameter(torch.zeros(users, SIGNALS, lengths))
        self.embedding = nn.Parameter(torch.zeros(users, EMBEDDING))
        # Where links change slowly, values depend on a user's gain, on what it hears, and on how loud it is.
        self.network = network(3 + EMBEDDING, settings.width, SIGNALS * lengths)
        for parameter in self.network[-1].parameters():
            nn.init.zeros_(parameter)
        self._previous: Graph | None = None

    def next_values(self, graph: Graph) -> Tensor:
        """(B, U, signal, next queue length): the value of the slot that follows these links."""
        sums = [graph.weights.sum(dim=side).log1p() - 1 for side in (2, 1)]
        embedding = self.embedding.expand(len(graph.own), -1, -1)
        inputs = torch.cat([torch.stack([graph.own, *sums], dim=-1), embedding], dim=-1)
        per_packet = self.table + NETWORK_SHARE * self.network(inputs).unflatten(-1, (SIGNALS, -1))
        return (per_packet * self.units[:, None]) @ self.running_sum

    @property
    def arrival_frequencies(self) -> Tensor:
        """(U, packets in one slot)."""
        return self.arrival_counts / self.arrival_counts.sum(dim=1, keepdim=True)

    def most_rate(self, graph: Graph) -> Tensor:
        """What each user has to send."""
        return graph.queues * self.packet_size

    def relative_costs(self, info: Batch, next_queues: Tensor) -> Tensor:
        """As for full buffers, without the luck of this batch's arrivals. It also counts those."""
        handled = (info["rates"] / self.packet_size).round() + info["dropped"]
        arrived = (next_queues - info["queues"] + handled).long().clamp(0, 2 * self.lengths - 1)
        self.arrival_counts.scatter_add_(1, arrived.T, torch.ones(arrived.T.shape))
        arrival_rate = self.arrival_frequencies @ torch.arange(2.0 * self.lengths) + 1e-6
        costs = info["costs"].mean(dim=0) + (handled.mean(dim=0) - arrival_rate)[:, None] * self.per_packet
        load = arrival_rate * self.packet_size
        spare_rate = torch.maximum(load - self.min_rate, 1e-3 * load)
        sizes = torch.stack([2 * spare_rate, self.max_delay * arrival_rate / 2], dim=1)
        return costs / sizes[:, : costs.shape[1]]

    def lagrangian(self, graph: Graph, forecast: Forecast, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """This slot's part with the value of the backlog that it leaves, and the signals, (B, U, signal)."""
        with torch.no_grad():
            transitions = torch.einsum("ua,ban->unb", self.arrival_frequencies, self.next_length)
            by_backlog = torch.einsum("xusn,unb->xusb", self.next_values(graph), transitions)
            by_backlog[:, :, 1] += self.arrival_frequencies @ self.overflow.T
        rates = torch.minimum(forecast.capacity, self.most_rate(graph))
        now = [rates * forecast.per_rate + forecast.rest, torch.zeros_like(rates), graph.queues]
        signals = torch.stack(now, dim=-1) + interpolate(by_backlog, graph.queues - rates / self.packet_size)
        objective, drops, waits = signals.unbind(dim=-1)
        drop_charges = (multipliers * self.per_packet).sum(dim=-1) * drops
        return objective - drop_charges - multipliers[..., 1:].sum(dim=-1) * waits, signals.detach()

    def learn_values(self, graph: Graph, signals: Tensor, harm: Tensor) -> None:
        """Add the gradient that moves the slot before towards the signals that `lagrangian` found for this one."""
        if self._previous is not None:
            signals[..., 0] -= harm
            errors = (interpolate(self.next_values(self._previous), graph.queues) - signals) / self.units
            ((errors - errors.mean(dim=0).detach()) ** 2).mean().backward()  # only differences of values matter
        self._previous = graph


def interpolate(values: Tensor, lengths: Tensor) -> Tensor:
    """Values of the shape (B, U, signal, length), at lengths (B, U) that need not be whole."""
    lengths = lengths[..., None, None].expand(*values.shape[:-1], 1)
    below = lengths.detach().floor().clamp(0, values.shape[-1] - 2).long()
    return torch.lerp(values.gather(-1, below), values.gather(-1, below + 1), lengths - below)[..., 0]


class Trainer:
    """One run. Making it takes the steps of the warm-up."""

    def __init__(self, envs: MassiveMIMOVectorEnv, warm_up_slots: int, seed: int, settings: Settings) -> None:
        self.envs = envs
        self.settings = settings
        self.observations = torch.tensor(envs.reset(seed=seed)[0])
        users, links_per_user = link_transmitters(envs).shape
        self.has_queues = self.observations.shape[1] > users * links_per_user
        top_level = int(envs.single_action_space[0].n) - 1  # type: ignore[index]
        self.level_gap = 2 / max(top_level, 1)

        infos = [self.step(torch.randint(top_level + 1, (envs.num_envs, users))) for _ in range(warm_up_slots)]
        sample = {key: torch.cat([info[key] for info in infos]) for key in infos[0]}
        self.traffic = FullBuffers(sample)
        if self.has_queues:
            space = envs.single_observation_space
            lengths = space.high[-1] + 1 if isinstance(space, Box) else space[-1].n  # type: ignore[index]
            self.traffic = Queues(sample, int(lengths), settings)
        self.critic = Critic(users, sample, settings)
        first_multipliers = self.critic.term_spread / self.critic.rate_spread * self.traffic.multiplier_units
        self.log_range = (float(first_multipliers.min().log()) - 7, float(first_multipliers.max().log()) + 6)
        actor = Actor(users, self.traffic.lengths, first_multipliers.shape[1], settings)
        reader = GraphReader(envs, self.observations.float())
        self.policy = GraphPolicy(reader, actor, first_multipliers.log(), top_level)
        parts = nn.ModuleList([reader, actor, self.critic, self.traffic])
        self.optimiser = torch.optim.Adam(parts.parameters(), betas=(0.9, 0.99), foreach=True)

    def step(self, levels: Tensor) -> Batch:
        """Without queues each slot is an episode of its own, so that the samples are independent."""
        observations, _, _, _, info = self.envs.step(levels.numpy())
        self.observations = torch.tensor(observations if self.has_queues else self.envs.reset()[0])
        batch = {key: torch.tensor(info[key], dtype=torch.float32) for key in INFO_KEYS if key in info}
        batch["costs"] = batch["costs"].unflatten(1, (-1, levels.shape[1])).mT
        return batch

    def relative_costs(self, info: Batch) -> Tensor:
        """The costs of the step just taken."""
        return self.traffic.relative_costs(info, self.observations[:, self.policy.reader.links :])

    def move_multipliers(self, costs: Tensor) -> None:
        """One step of dual ascent."""
        self.policy.log_multipliers.add_(self.settings.dual_step * costs).clamp_(*self.log_range)

    def explore_and_learn(self, progress: float) -> None:
        """One step of the envs, and one of every network. `progress` runs from 0 to 1."""
        settings = self.settings
        policy = self.policy
        graph = policy.reader(self.observations)
        fixed_graph = Graph(*(part.detach() for part in graph))  # only the critic teaches the reader
        jitter = torch.randn(len(graph.own), *policy.log_multipliers.shape)
        log_multipliers = policy.log_multipliers + settings.multiplier_spread * jitter
        levels = policy.actor(fixed_graph, log_multipliers)
        noise = settings.first_noise ** (1 - progress) * settings.last_noise**progress
        noise += 0.5 * max(0, 1 - progress / WIDE_SEARCH)
        action = policy.rounded(levels.detach() + noise * torch.randn_like(levels))
        info = self.step(action)
        costs = self.relative_costs(info)

        self.optimiser.zero_grad()
        forecast = self.critic(graph, action * self.level_gap - 1)
        self.critic.loss(forecast, self.traffic.most_rate(graph), info).backward()
        if progress > WIDE_SEARCH / 3:
            signals, harm = self.teach_actor(fixed_graph, levels, log_multipliers.exp(), noise * (1 - progress))
            self.traffic.learn_values(fixed_graph, signals, harm)
        rate_share = min(progress / (WIDE_SEARCH / 2), 1, 1.5 * (1 - progress))
        self.optimiser.param_groups[0]["lr"] = settings.learning_rate * rate_share
        self.optimiser.step()
        if progress > WIDE_SEARCH:
            self.move_multipliers(costs.clamp(-1, 1))  # an untrained policy must not wind them up

    def teach_actor(self, graph: Graph, levels: Tensor, multipliers: Tensor, noise: float) -> tuple[Tensor, Tensor]:
        """Add the actor's gradient. Returns any queues' signals, and what each user's interference takes, (B, U)."""
        # The best continuous level under uniform noise of one gap rounds to the best whole level.
        tried = levels + self.level_gap * (torch.rand_like(levels) - 0.5) + noise * torch.randn_like(levels)
        tried = tried + (tried.clamp(-1, 1) - tried).detach()
        loudness = torch.zeros(*levels.shape, 1, requires_grad=True)
        lagrangian, signals = self.traffic.lagrangian(graph, self.critic(graph, tried, loudness), multipliers)
        beyond_ends = (levels.abs() - 1).relu() ** 2
        loss = (10 * beyond_ends - lagrangian / self.critic.term_spread).sum()
        parameters = list(self.policy.actor.parameters())
        loss.backward(inputs=[*parameters, loudness])
        nn.utils.clip_grad_norm_(parameters, 0.1 * levels.numel())
        assert loudness.grad is not None
        return signals, loudness.grad[..., 0] * self.critic.term_spread

    @torch.no_grad()
    def settle(self) -> None:
        """One greedy step, in which only the multipliers move. Clipping the costs harder would bias their mean."""
        info = self.step(self.policy(self.observations))
        self.move_multipliers(self.relative_costs(info).clamp(-10, 10))


def learn(make_env: MakeEnv, seed: int, steps: int, **changes: float) -> GraphPolicy:
    """Train for at most so many steps, or one batch if that is more. The keywords change fields of `Settings`."""
    settings = Settings(**changes)  # type: ignore[arg-type]
    torch.manual_seed(seed)
    envs = make_env(settings.num_envs, max_episode_steps=None, user_rewards=True)
    slots = max(1, steps // settings.num_envs)
    warm_up_end = min(WARM_UP_SLOTS, slots)
    learning_end = warm_up_end + int(settings.learning_share * (slots - warm_up_end))
    mean_start = learning_end + (slots - learning_end) // 8  # the multipliers first adjust to the greedy policy

    trainer = Trainer(envs, warm_up_end, seed, settings)
    policy = trainer.policy
    make_env.record(0, policy)
    mean = policy.log_multipliers.clone()
    for slot in range(warm_up_end, slots):
        if slot < learning_end:
            trainer.explore_and_learn((slot - warm_up_end) / (learning_end - warm_up_end))
        else:
            trainer.settle()
        if slot >= mean_start:
            mean += (policy.log_multipliers - mean) / (slot - mean_start + 1)
        if slot + 1 < slots:
            make_env.record((slot + 1) * settings.num_envs, policy)
    policy.log_multipliers.copy_(mean)
    return policy.requires_grad_(False)


learn.track = "model-free"  # type: ignore[attr-defined]
