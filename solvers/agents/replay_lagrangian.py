"""`replay-lagrangian`: a model-free agent for the live suite, where every slot counts. Copy this file, and change it.

    massive-mimo benchmark --agents my_copy.py:learn --suite live

It is told which link joins which users. Its numbers come from the observations and from `info`. Its form assumes what
that of `graph-lagrangian` does, and also that all users turn a gain, a level and their interference into a rate by one
function of one weighted sum, which rises with the gain and the level, and falls with the interference.

1. It keeps every slot. Again and again it fits a *critic* to them, which predicts a user's rate from its gain, its
   level and what it hears. The critic is small, and starts from a guess, so that a few slots are enough.
2. There is no actor to train. In each slot, the users take turns to choose the level that is best by the critic, less
   a price for the harm that they do to the others.
3. It finds the multipliers by *replay*: it decides stored slots again, and compares the costs with those that it had.
   It aims to make up, in the slots that remain, for what it has missed so far.
4. With queues, the replayed slots give each user a small Markov decision process, whose values price its backlog.

Read `learn` first, at the end: it is the loop that calls all the rest.

| Class | Job |
| --- | --- |
| `Memory` | Plays the slots and keeps them, as `Slots`. |
| `Critic` | Step 1: the forecast of a user's rate. |
| `SearchPolicy` | Step 2: the levels for one slot. |
| `FullBuffers`, `Queues` | What a rate is worth to a user, and step 3: by how much the limits would be missed. |
| `DualSteps` | Turns those misses into new multipliers. |

A user's *backlog* is what is left of its queue after it has sent, and before new packets arrive. In the shapes below, B
is the batch, U the users, L the levels, C the classes of a link and Q the lengths that a queue can have. In an
`einsum`, b or t is a slot, u a user, c and d are this slot's class and the next, q is a queue, and n the next length.
Where no slots take part, b is a backlog.

`Settings` and the constants below were tuned on the live suite's networks from 100 up.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from massive_mimo_env import MassiveMIMOVectorEnv, link_transmitters
from solvers.agents.graph_lagrangian import Graph, GraphReader, network

DISCOUNT = 0.9999  # all but a long-run mean
LINK_CLASSES = 4  # a queue's value depends on the strength of its user's own link, in so many classes

# The critic's prior: a first value for each parameter, and a doubt, which is a standard deviation around that value.
FIRST_SLOPES = {"gain": 0.3, "level": 0.7, "heard": 0.2, "loudness": 3.0}
DOUBTS = {
    "log_slopes": 0.5,
    "loudness_offset": 2.0,
    "quality_offset": 0.7,
    "reader.log_slope": 0.5,
    "reader.corrections": 0.7,
}
NETWORK_DOUBT = 0.2  # of each weight of the critic's small network
RATE_NOISE = 0.01  # the error of a forecast, as a share of the usual rate
PACKET_NOISE = 0.4  # what rounding to whole packets adds to that error, in packets
ORDINARY_COST = 0.1  # a miss of a minimum rate counts in this share of the usual rate
PROBE_HEARD = 0.15  # a user's price for interference is the slope of its worth, between this much less and more heard

# With queues. A pair is for the drops, which the minimum rate limits, and for the queue, which the delay limit does.
RATE_UNIT, DELAY_UNIT = 0.3, 0.03  # a multiplier's unit, as a share of what a packet adds to the objective
FIRST_LOG_DELAY_MULTIPLIER = 2.0  # at zero, the queues would fill before the first replay
FIRST_MAX_DELAY = 3.0  # in slots: the guess of a user's limit until it has sent a packet
POOLED_ARRIVAL_SLOTS = 30  # each user's count of arrivals gets so many slots of the mean over all users
POOLED_CLASS_MOVES = 8  # each class gets so many moves to the classes at their overall shares
CLASS_SLOTS = 2000  # the classes are found from the latest so many slots
TRUST_SLOTS = (3000.0, 1000.0)  # the forecasts count as right for so many slots, before any evidence
MISS_WEIGHTS = (0.3, 1.5)  # drops grow far faster than a queue does, so their logarithm weighs less


@dataclass(frozen=True)
class Settings:
    """One set serves all families of networks."""

    first_samples: int = 12
    """Levels are random until the users have had so many slots between them, and for at least three slots."""
    exploration: float = 20.0
    """In slot t, a user moves one level at random with the probability `exploration` / (t × users)."""
    fit_growth: float = 1.2
    """The critic is fitted again whenever the stored slots have grown by this factor."""
    fit_iterations: int = 6
    """The most steps of one fit."""
    fit_samples: int = 12_000
    """The most pairs of a slot and a user that one fit looks at."""
    plan_growth: float = 1.03
    """The multipliers move again whenever the stored slots have grown by this factor, or by `longest_round` slots."""
    longest_round: int = 50
    """See `plan_growth`."""
    replay_samples: int = 3000
    """The most pairs of a slot and a user that one replay decides again."""
    dual_step: float = 0.5
    """How far the logarithm of a multiplier moves after one replay, for a cost of ordinary size."""
    least_gain: float = 0.05
    """The lowest gain of `DualSteps`."""
    most_gain: float = 3.0
    """The highest gain of `DualSteps`, without queues."""
    most_queue_gain: float = 0.3
    """The same with queues, whose forecasts are noisier."""
    most_making_up: float = 1.3
    """With queues: to make up for the past, it aims at most this factor above or below a limit."""
    turns: int = 3
    """In each turn of a slot's search, half of the users choose their levels."""
    plan_share: float = 0.3
    """With queues: the share of the latest replay in each user's Markov chain."""
    least_loss: float = 0.005
    """With queues: it never aims to lose a smaller share of the packets, since its run is too short to measure that."""
    trusted_from: int = 200
    """With queues: from this slot on, the queues' forecasts are compared with what came of them."""


class MakeEnv(Protocol):
    """What a study gives to a training function."""

    def __call__(self, num_envs: int, *, max_episode_steps: None, user_rewards: bool) -> MassiveMIMOVectorEnv:
        """A new vector env."""


class Critic(nn.Module):
    """Predicts a user's capacity: the rate that it gets if it has enough to send. All users share the weights.

        quality = a·(own log gain) + b·level − c·heard + offset
        capacity = usual rate × (1 + quality + a small network of the quality and of what is heard)

    The network starts at zero, so the first forecast is a plane. a, b and c are the first three `FIRST_SLOPES`.

    Args:
        reader: Turns observations into log gains. Its parameters are fitted too.
        levels: How many power levels there are.
        usual_rate: The scale of the rates.
    """

    def __init__(self, reader: GraphReader, levels: int, usual_rate: float) -> None:
        super().__init__()
        self.reader = reader
        self.usual_rate = usual_rate
        self.scaled_levels = torch.linspace(-1, 1, levels)
        # The slopes are kept as logarithms, since the first few slots could teach a wrong sign for good.
        self.log_slopes = nn.Parameter(torch.tensor(list(FIRST_SLOPES.values())).log())
        self.loudness_offset = nn.Parameter(torch.tensor(0.0))
        self.quality_offset = nn.Parameter(torch.tensor(0.0))
        self.network = network(2, 6, 1)
        for parameter in self.network[-1].parameters():
            nn.init.zeros_(parameter)
        self.first_values = parameters_to_vector(self.parameters()).detach().clone()
        self.doubts = torch.cat(
            [torch.full((each.numel(),), DOUBTS.get(name, NETWORK_DOUBT)) for name, each in self.named_parameters()]
        )
        self.damping = 1.0
        self.requires_grad_(False)

    @property
    def loudness(self) -> Tensor:
        """(L,): how strongly each level is heard."""
        *_, log_slope_of_loudness = self.log_slopes
        return torch.exp(log_slope_of_loudness.exp() * self.scaled_levels + self.loudness_offset)

    def heard(self, graph: Graph, levels: Tensor) -> Tensor:
        """(B, U): a soft maximum of what each user hears at some levels, in logarithms."""
        return torch.log1p(graph.weights @ self.loudness[levels][..., None])[..., 0]

    def capacity(self, own: Tensor, levels: Tensor, heard: Tensor) -> Tensor:
        """The forecast, for arguments that broadcast to one shape."""
        of_gain, of_level, of_heard, _ = self.log_slopes.exp()
        quality = of_gain * own + of_level * self.scaled_levels[levels] - of_heard * heard + self.quality_offset
        # The factors bring both inputs to about ±1.
        bend = self.network(torch.stack([2 * quality, (heard / 4).expand_as(quality)], dim=-1))[..., 0]
        return self.usual_rate * (1 + quality + bend)

    def forward(self, observations: Tensor, levels: Tensor) -> Tensor:
        """(B, U): each user's capacity in some slots."""
        graph = self.reader(observations)
        return self.capacity(graph.own, levels, self.heard(graph, levels))

    @torch.no_grad()
    def fit(self, slots: "Slots", most_rates: Tensor, noise: Tensor, iterations: int) -> None:
        """Move towards the likeliest parameters, by the method of Levenberg and Marquardt.

        The loss is a sum of squares: each rate's error over its `noise`, and each parameter's *surprise*, which is its
        distance from its first value over its doubt. A step solves for the least loss of the linearised critic.
        `damping` shortens the steps: it grows after a step that fails, and shrinks after one that works.

        Args:
            slots: What to fit.
            most_rates: What each user had to send in each slot.
            noise: The deviation of each user's rate from its forecast.
            iterations: The most steps.
        """
        # A forecast above what waits is flat, so it keeps a little slope where less than that was sent.
        flatness = torch.where(slots.rates < 0.999 * most_rates, 0.9, 1.0)

        def errors_with(changed: dict[str, Tensor]) -> Tensor:
            capacity = torch.func.functional_call(self, changed, (slots.observations, slots.levels))
            return ((capacity - flatness * (capacity - most_rates).relu() - slots.rates) / noise).flatten()

        def residuals() -> tuple[Tensor, Tensor]:
            surprises = (parameters_to_vector(self.parameters()) - self.first_values) / self.doubts
            return errors_with({}).double(), surprises.double()

        errors, surprises = residuals()
        for _ in range(iterations):
            named = [{name: values} for name, values in self.named_parameters() if values.numel()]
            by_parameter = [slopes for each in named for slopes in torch.func.jacfwd(errors_with)(each).values()]
            jacobian = (
                torch.cat([slopes.reshape(len(errors), -1) for slopes in by_parameter], dim=1) * self.doubts
            ).double()
            curvature = jacobian.T @ jacobian
            gradient = jacobian.T @ errors + surprises
            before = parameters_to_vector(self.parameters())
            loss = errors @ errors + surprises @ surprises
            for _ in range(10):  # ever shorter steps, until one lowers the loss
                step = torch.linalg.solve(curvature + (1 + self.damping) * torch.eye(len(gradient)), gradient)
                vector_to_parameters(before - self.doubts * step.float(), self.parameters())
                errors, surprises = residuals()
                if errors @ errors + surprises @ surprises < loss:
                    break
                self.damping = 5 * self.damping + 1
            else:  # none did
                vector_to_parameters(before, self.parameters())
                self.damping = 1.0
                return
            self.damping /= 4
            if errors @ errors + surprises @ surprises > 0.99 * loss:  # little more is to be gained
                return


class Slots(NamedTuple):
    """Slots that were played. The fields after the first two are those of `info`."""

    observations: Tensor
    levels: Tensor
    rates: Tensor
    objective_terms: Tensor
    costs: Tensor
    dropped: Tensor

    def rows(self, rows: slice | Tensor) -> "Slots":
        """Some of the slots."""
        return Slots(*(field[rows] for field in self))


def fit_terms(slots: Slots, levels: int) -> tuple[Tensor, Tensor]:
    """Two smooth curves over the levels, (L,) each: a user's term of the objective is rate × the first + the second.

    It is a ridge regression. Its penalty on slopes and bends fills in the levels that were never played. The second
    curve has a far higher penalty, since it is zero for most objectives.
    """
    usual_rate = slots.rates.mean().clamp(min=1e-9)
    one_hot = nn.functional.one_hot(slots.levels.flatten(), levels).double()
    features = torch.cat([one_hot * slots.rates.reshape(-1, 1) / usual_rate, one_hot], dim=1)
    identity = torch.eye(levels, dtype=torch.float64)
    slopes = identity.diff(dim=0)
    bends = identity.diff(n=2, dim=0)
    smooth = 1e-2 * bends.T @ bends + 1e-3 * slopes.T @ slopes + 1e-9 * identity
    penalty = torch.block_diag(smooth, 100 * smooth + identity)
    curves = torch.linalg.solve(features.T @ features + penalty, features.T @ slots.objective_terms.flatten().double())
    return (curves[:levels] / usual_rate).float(), curves[levels:].float()


class Options(NamedTuple):
    """What each level would give each user, (B, U, L), while the others keep theirs."""

    capacity: Tensor
    harm: Tensor
    """What the others would lose by it."""


class FullBuffers:
    """Users who always have something to send. No action changes the next state, so only this slot counts.

    Attributes:
        log_multipliers: (costs,). A multiplier is its unit × (e^x − 1), so that it can span decades and reach zero.
        per_rate: (L,): what one unit of rate adds to the objective at each level.
        rest: (L,): what a level adds by itself, such as a charge for its power.
    """

    def __init__(self, slots: Slots, levels: int) -> None:
        self.levels = levels
        self.log_multipliers = torch.zeros(slots.costs.shape[1])
        self.per_rate, self.rest = fit_terms(slots, levels)
        self.units = self.per_rate.abs().mean() * torch.ones(slots.costs.shape[1])

    @property
    def multipliers(self) -> Tensor:
        """In the order of `info["costs"]`."""
        return self.units * torch.expm1(self.log_multipliers)

    def fit(self, critic: Critic, slots: Slots, iterations: int) -> None:
        """Fit the critic and the curves of the objective."""
        self.per_rate, self.rest = fit_terms(slots, self.levels)
        critic.fit(slots, torch.tensor(torch.inf), torch.tensor(RATE_NOISE * critic.usual_rate), iterations)

    def worth(self, graph: Graph, capacity: Tensor, levels: Tensor) -> Tensor:
        """(B, U, choices): each user's part of the Lagrangian, for some capacities at some levels."""
        return capacity * (self.per_rate[levels] + self.multipliers[:, None]) + self.rest[levels]

    def replay(self, policy: "SearchPolicy", played: Slots, batch: Slots, slots_left: int) -> Tensor:
        """(costs,): by how much the policy would miss its aims, in units of an ordinary cost."""
        critic = policy.critic
        levels = policy.search(critic.reader(batch.observations), batch.levels)
        # The same slots at their old levels have the same luck, and the same errors of the critic.
        gains = critic(batch.observations, levels) - critic(batch.observations, batch.levels)
        to_make_up = played.costs.sum(dim=0) / slots_left
        return (played.costs.mean(dim=0) - gains.mean(dim=0) + to_make_up) / (ORDINARY_COST * critic.usual_rate)


class Queues(FullBuffers):
    """Each user plans for its own queue. The size of a packet, the limits and the arrivals are found from `info`.

    A user's Markov chain has the state (class of its link, length of its queue). One slot takes the queue to a backlog
    by `service`, and then the backlog to the next queue by `arrivals`. Each replay is one step of policy iteration:
    `plan` improves the levels, and `evaluate` finds the values.

    Attributes:
        class_edges: (U, C − 1): the log gains that divide a user's own link into equally likely classes.
        service: (U, C, Q, Q): the probability of each backlog, given the class and the queue.
        rewards: (U, C, Q): the mean term of the objective, less the harm to other users.
        backlog_values: (U, C, Q): the value of leaving each backlog.
        arrivals: (U, Q, Q): the probability of each next queue, given the backlog.
        overflow: (U, Q): the mean number of packets that are dropped, given the backlog.
        forecast_sums: (2, U): the drops and the queues that were forecast for the slots since `trusted_from`.
    """

    def __init__(self, slots: Slots, levels: int, lengths: int, settings: Settings) -> None:
        super().__init__(slots, levels)
        self.settings = settings
        self.users = users = slots.rates.shape[1]
        self.lengths = torch.arange(float(lengths))
        self.class_edges = torch.zeros(users, LINK_CLASSES - 1)
        self.backlog_values = torch.zeros(users, LINK_CLASSES, lengths)
        self.service = torch.eye(lengths).repeat(users, LINK_CLASSES, 1, 1)
        self.rewards = torch.zeros(users, LINK_CLASSES, lengths)
        self.forecast_sums = torch.zeros(2, users)
        self.forecast_slots = 0
        self.had_before = torch.zeros(2, users)  # the drops and the queues up to the slot `trusted_from`
        self.log_multipliers[users:] = FIRST_LOG_DELAY_MULTIPLIER
        self.read_traffic(slots)

    def queues_of(self, slots: Slots) -> Tensor:
        """(B, U): the packets that waited."""
        return slots.observations[:, -self.users :]

    def read_traffic(self, slots: Slots) -> None:
        """Find the packet size, the limits and the distribution of the arrivals, for each user.

        A rate is a whole number of packets, so the least rate above zero is one packet. The limits follow from the
        definitions of the costs: minimum rate − rate, and queue − delay limit × packets sent.
        """
        rates = slots.rates
        queues = self.queues_of(slots)
        usual_size = float(rates.amax()) or 1.0
        self.packet_size = rates.where(rates > 0, torch.inf).amin(dim=0).nan_to_num(posinf=usual_size)
        sent = (rates / self.packet_size).round()
        self.min_rate = (slots.costs[:, : self.users] + rates).mean(dim=0)
        waited = (queues - slots.costs[:, -self.users :]).sum(dim=0)
        self.max_delay = torch.where(sent.sum(dim=0) > 0, waited / sent.sum(dim=0), FIRST_MAX_DELAY).clamp(min=1)
        self.has_delay_limits = slots.costs.shape[1] > self.users
        per_packet = self.per_rate.abs().mean() * self.packet_size
        units = [RATE_UNIT * per_packet / self.packet_size, DELAY_UNIT * per_packet / self.max_delay]
        self.units = torch.cat(units)[: slots.costs.shape[1]]

        # next queue = queue − sent + arrived − dropped. Up to twice the buffer may arrive in a slot.
        arrived = (queues[1:] - (queues - sent - slots.dropped)[:-1]).long().clamp(0, 2 * len(self.lengths) - 1)
        counts = nn.functional.one_hot(arrived, 2 * len(self.lengths)).sum(dim=0).float()
        counts += POOLED_ARRIVAL_SLOTS * counts.mean(dim=0) / len(arrived)
        frequencies = counts / counts.sum(dim=1, keepdim=True)
        waiting = self.lengths[:, None] + torch.arange(2.0 * len(self.lengths))  # by backlog and arrivals
        next_length = nn.functional.one_hot(waiting.clamp(max=self.lengths[-1]).long()).float()
        self.arrivals = torch.einsum("ua,ban->ubn", frequencies, next_length)
        self.overflow = frequencies @ (waiting - self.lengths[-1]).relu().T
        self.arrival_rate = (frequencies @ torch.arange(2.0 * len(self.lengths))).clamp(min=1e-6)

    def fit(self, critic: Critic, slots: Slots, iterations: int) -> None:
        """A rate comes in whole packets, so it is noisy, and it shows nothing where nothing waits."""
        self.per_rate, self.rest = fit_terms(slots, self.levels)
        noise = PACKET_NOISE * self.packet_size + RATE_NOISE * critic.usual_rate
        critic.fit(slots, self.queues_of(slots) * self.packet_size, noise, iterations)

    def classes_of(self, graph: Graph) -> Tensor:
        """(B, U): the class of each user's own link. A binned gain that lies on an edge goes to the lower class."""
        return (graph.own[..., None] > self.class_edges + 1e-4).sum(dim=-1)

    def worth(self, graph: Graph, capacity: Tensor, levels: Tensor) -> Tensor:
        """This slot's term of the objective, and the value of the backlog that it leaves."""
        return self.worth_at(graph.queues[..., None], self.classes_of(graph), capacity, levels)

    def worth_at(self, queues: Tensor, classes: Tensor, capacity: Tensor, levels: Tensor) -> Tensor:
        """As `worth`, at any queue lengths. A part of a packet counts in proportion, so values are interpolated."""
        size = self.packet_size[:, None]
        sent = torch.minimum(capacity.relu() / size, queues)
        backlog = queues - sent
        below = backlog.long().clamp(max=len(self.lengths) - 2)
        values = self.backlog_values[torch.arange(self.users), classes]
        later = torch.lerp(values.gather(-1, below), values.gather(-1, below + 1), backlog - below)
        return sent * size * self.per_rate[levels] + self.rest[levels] + later

    def replay(self, policy: "SearchPolicy", played: Slots, batch: Slots, slots_left: int) -> Tensor:
        """Improve the values of the backlogs, and forecast the costs by each queue's own Markov chain."""
        self.read_traffic(played)
        graph = policy.critic.reader(batch.observations)
        shares = torch.arange(1, LINK_CLASSES) / LINK_CLASSES
        recent = policy.critic.reader(played.observations[-CLASS_SLOTS:])
        self.class_edges = recent.own.quantile(shares, dim=0).T
        one_hot = nn.functional.one_hot(self.classes_of(recent), LINK_CLASSES).float()
        moves = (
            torch.einsum("tuc,tud->ucd", one_hot[:-1], one_hot[1:]) + POOLED_CLASS_MOVES * one_hot.mean(dim=0)[:, None]
        )
        class_moves = moves / moves.sum(dim=-1, keepdim=True)

        self.plan(graph, policy.options(graph, policy.search(graph, batch.levels)))
        distribution = self.evaluate(class_moves)
        backlogs = torch.einsum("ucq,ucqb->ub", distribution, self.service)
        forecast = torch.stack([(backlogs * self.overflow).sum(dim=1), distribution.sum(dim=1) @ self.lengths])
        return self.misses(forecast, played, slots_left)

    def plan(self, graph: Graph, options: Options) -> None:
        """Find each user's best level at every queue length, and what becomes of its queue then."""
        classes = self.classes_of(graph)
        in_class = nn.functional.one_hot(classes, LINK_CLASSES).float() + 1e-3  # an empty class takes all slots
        shares = in_class / in_class.sum(dim=0)
        all_levels = torch.arange(self.levels)
        harm = options.harm - options.harm[..., :1]  # counted from the lowest level
        size = self.packet_size
        rewards, backlogs = [], []
        for length in self.lengths:
            best = (self.worth_at(length, classes, options.capacity, all_levels) - harm).argmax(dim=-1, keepdim=True)
            sent = torch.minimum(options.capacity.gather(-1, best)[..., 0].relu() / size, length)
            level = best[..., 0]
            rewards.append(sent * size * self.per_rate[level] + self.rest[level] - harm.gather(-1, best)[..., 0])
            backlogs.append(length - sent)
        # A backlog between two whole lengths goes to both, in proportion.
        to_backlog = (1 - (torch.stack(backlogs, dim=-1)[..., None] - self.lengths).abs()).relu()
        self.service.lerp_(torch.einsum("buc,buqn->ucqn", shares, to_backlog), self.settings.plan_share)
        self.rewards.lerp_(torch.einsum("buc,buq->ucq", shares, torch.stack(rewards, dim=-1)), self.settings.plan_share)

    def evaluate(self, class_moves: Tensor) -> Tensor:
        """Set the values of the planned chains, and return their stationary distributions, (U, classes, Q)."""
        of_rates, of_delays = self.multipliers[: self.users], self.multipliers[self.users :]
        per_wait = of_delays if self.has_delay_limits else torch.zeros(self.users)
        # In the long run, sent = arrived − dropped. So the costs' pay for a packet sent is a charge for one dropped.
        drop_charges = (of_rates * self.packet_size + per_wait * self.max_delay)[:, None] * self.overflow
        rewards = self.rewards - per_wait[:, None, None] * self.lengths
        rewards = rewards - torch.einsum("ucqb,ub->ucq", self.service, drop_charges)
        moves = torch.einsum("ucqb,ubn,ucd->ucqdn", self.service, self.arrivals, class_moves)
        states = rewards[0].numel()
        matrix = torch.eye(states) - DISCOUNT * moves.reshape(self.users, states, states).double()
        # The inverse of I − γP gives the values. Any of its rows is also, up to a factor, the stationary distribution.
        inverse = torch.linalg.inv(matrix)
        values = (inverse @ rewards.reshape(self.users, states, 1).double())[..., 0]
        values = (values - values[:, :1]).float().view_as(rewards)
        self.backlog_values = torch.einsum("ubn,ucd,udn->ucb", self.arrivals, class_moves, values)
        self.backlog_values -= drop_charges[:, None]
        visits = inverse[:, 0].float().view_as(rewards)
        return visits / visits.sum(dim=(1, 2), keepdim=True)

    def misses(self, forecast: Tensor, played: Slots, slots_left: int) -> Tensor:
        """The logarithm of the factor by which drops and queues would pass their aims.

        The limits are restated as what a chain forecasts. A minimum rate allows so many drops per slot, and by Little's
        law a delay limit allows a mean queue of that limit times the packets sent per slot.

        Args:
            forecast: (2, U): the mean drops and the mean queue that each user's chain expects.
            played: All slots so far.
            slots_left: In how many slots any deficit is to be made up.
        """
        slots = len(played.rates)
        dropped = played.dropped.sum(dim=0)
        had = torch.stack([dropped, self.queues_of(played).sum(dim=0)])
        # The load is known only roughly, so it is taken at two standard errors below its estimate.
        lowest_arrival_rate = self.arrival_rate - 2 * (self.arrival_rate / slots).sqrt()
        spare_packets = lowest_arrival_rate - self.min_rate / self.packet_size
        allowed_drops = torch.maximum(spare_packets, self.settings.least_loss * self.arrival_rate)
        allowed_drops = torch.where(self.min_rate > 1e-4, allowed_drops, self.arrival_rate)  # or no limit
        allowed = torch.stack([allowed_drops, self.max_delay * (self.arrival_rate - dropped / slots)])
        deficits = torch.zeros_like(allowed)
        deficits.view(-1)[: played.costs.shape[1]] = played.costs.sum(dim=0)
        deficits[0] /= self.packet_size  # the first row is in packets, as the drops are
        factor = self.settings.most_making_up
        aims = (allowed - deficits / slots_left).clamp(allowed / factor, factor * allowed)

        # The chains leave out some of what links remember, so their forecasts are corrected by how they have fared.
        self.forecast_sums += (slots - self.forecast_slots) * forecast.minimum(4 * allowed)  # no wild one counts
        self.forecast_slots = slots
        if slots <= self.settings.trusted_from:
            self.forecast_sums.zero_()
            self.had_before = had
        doubt = allowed * torch.tensor(TRUST_SLOTS)[:, None]
        correction = (had - self.had_before + doubt) / (self.forecast_sums + doubt)
        misses = torch.log((correction * forecast + 1e-9) / aims) * torch.tensor(MISS_WEIGHTS)[:, None]
        return misses.flatten()[: len(self.log_multipliers)]


class SearchPolicy:
    """The greedy policy, from a batch of observations to power levels."""

    def __init__(self, critic: Critic, traffic: FullBuffers, turns: int) -> None:
        self.critic = critic
        self.traffic = traffic
        self.turns = turns
        self.usual_levels = torch.full((critic.reader.users,), traffic.levels // 2)

    @property
    def multipliers(self) -> np.ndarray:
        """In the order of `info["costs"]`."""
        return self.traffic.multipliers.double().numpy()

    def options(self, graph: Graph, levels: Tensor) -> Options:
        """Each user has a price for what it hears: what a little more of that would take from its worth."""
        critic = self.critic
        all_levels = torch.arange(len(critic.loudness))
        heard = critic.heard(graph, levels)[..., None]
        levels = levels[..., None]
        near = critic.capacity(graph.own[..., None], levels, heard + torch.tensor([-PROBE_HEARD, PROBE_HEARD]))
        prices = (-self.traffic.worth(graph, near, levels).diff(dim=-1) / (2 * PROBE_HEARD)).relu()
        # (B, receiver, transmitter, L): how much more one user would hear if another moved to each level.
        louder = critic.loudness - critic.loudness[levels]
        more_heard = torch.log1p(((graph.weights / heard.exp())[..., None] * louder[:, None]).clamp(min=-0.9999))
        # This is zero, unless the task has a link by which a user hears its own transmission.
        from_itself = more_heard.diagonal(dim1=1, dim2=2).mT
        harm = (prices[..., None] * more_heard).sum(dim=1) - prices * from_itself
        return Options(critic.capacity(graph.own[..., None], all_levels, heard + from_itself), harm)

    def search(self, graph: Graph, levels: Tensor) -> Tensor:
        """The best levels, (B, U), from a start. If all users moved at once, they would overshoot."""
        all_levels = torch.arange(self.traffic.levels)
        is_odd = torch.arange(levels.shape[1]) % 2
        for turn in range(self.turns):
            options = self.options(graph, levels)
            best = (self.traffic.worth(graph, options.capacity, all_levels) - options.harm).argmax(dim=-1)
            levels = best if turn == 0 else torch.where(is_odd == turn % 2, best, levels)
        return levels

    @torch.inference_mode()
    def __call__(self, observations: Tensor | np.ndarray) -> Tensor:
        """Power levels, (B, U)."""
        graph = self.critic.reader(torch.as_tensor(observations))
        return self.search(graph, self.usual_levels.expand(len(graph.own), -1))


class DualSteps:
    """Dual ascent on the logarithms of the multipliers.

    Where users interfere, one user's multiplier moves its cost far more than all multipliers together move the mean
    cost. So the mean miss, and each user's difference from it, have gains of their own. A gain grows while its miss
    keeps its sign, and shrinks when the sign changes, as in Rprop.
    """

    GROWTH, SHRINKAGE = 1.2, 0.6
    LARGEST_MISS = 0.7  # in units of an ordinary cost
    LARGEST_MOVE = 0.5  # of a logarithm, in one step
    LARGEST_LOG = 8

    def __init__(self, users: int, kinds: int, settings: Settings, most_gain: float) -> None:
        self.settings = settings
        self.most_gain = most_gain
        self.gains = torch.full((kinds, 1 + users), settings.dual_step)
        self.last_parts = torch.zeros(kinds, 1 + users)

    def step(self, log_multipliers: Tensor, misses: Tensor) -> Tensor:
        """The next logarithms. A limit that is met at the multiplier zero has no miss."""
        misses = torch.where(log_multipliers > 0, misses, misses.relu())
        misses = misses.clamp(-self.LARGEST_MISS, self.LARGEST_MISS).view(len(self.gains), -1)
        mean = misses.mean(dim=1, keepdim=True)
        parts = torch.cat([mean, misses - mean], dim=1)  # a row for each kind of limit: the mean, then each user
        factors = torch.where(parts * self.last_parts > 0, self.GROWTH, self.SHRINKAGE)
        self.gains = (self.gains * factors).clamp(self.settings.least_gain, self.most_gain)
        self.last_parts = parts
        moves = (self.gains * parts).clamp(-self.LARGEST_MOVE, self.LARGEST_MOVE)
        return (log_multipliers + (moves[:, :1] + moves[:, 1:]).flatten()).clamp(0, self.LARGEST_LOG)


class Memory:
    """Plays slots in the one network, and keeps them all."""

    def __init__(self, envs: MassiveMIMOVectorEnv, seed: int, capacity: int) -> None:
        self.envs = envs
        self.observation = torch.tensor(envs.reset(seed=seed)[0], dtype=torch.float32)
        self.count = 0
        self._capacity = capacity
        self._columns: list[np.ndarray] = []

    def play(self, levels: Tensor) -> None:
        """Play one slot, at levels of the shape (1, U)."""
        next_observation, _, _, _, info = self.envs.step(levels.numpy())
        dropped = info.get("dropped", 0 * info["rates"])
        row = [self.observation.numpy(), levels.numpy(), info["rates"], info["objective_terms"], info["costs"], dropped]
        if not self._columns:
            kinds = [np.float32, np.int64, np.float32, np.float32, np.float32, np.float32]
            self._columns = [
                np.zeros((self._capacity, each.shape[1]), kind) for each, kind in zip(row, kinds, strict=True)
            ]
        for column, values in zip(self._columns, row, strict=True):
            column[self.count] = values[0]
        self.count += 1
        self.observation = torch.tensor(next_observation, dtype=torch.float32)

    @property
    def slots(self) -> Slots:
        """All slots so far."""
        return Slots(*(torch.from_numpy(column[: self.count]) for column in self._columns))

    def sample(self, size: int) -> Slots:
        """So many slots at random, or all if there are no more."""
        return self.slots.rows(torch.randperm(self.count)[:size])


def learn(make_env: MakeEnv, seed: int, steps: int, **changes: float) -> SearchPolicy:
    """Play so many slots, and learn meanwhile. The keywords change fields of `Settings`."""
    settings = Settings(**changes)  # type: ignore[arg-type]
    torch.manual_seed(seed)
    envs = make_env(1, max_episode_steps=None, user_rewards=True)
    users = len(link_transmitters(envs))
    levels = int(envs.single_action_space[0].n)  # type: ignore[index]
    memory = Memory(envs, seed, steps + settings.first_samples)
    while memory.count < max(3, settings.first_samples / users):
        memory.play(torch.randint(levels, (1, users)))

    reader = GraphReader(envs, memory.slots.observations)
    critic = Critic(reader, levels, usual_rate=float(memory.slots.rates.amax(dim=0).mean()) or 1.0)
    traffic = FullBuffers(memory.slots, levels)
    if memory.observation.shape[1] > reader.links:  # the observation ends with the queues
        space = envs.single_observation_space
        lengths = space.high[-1] + 1 if isinstance(space, Box) else space[-1].n  # type: ignore[index]
        traffic = Queues(memory.slots, levels, int(lengths), settings)
    policy = SearchPolicy(critic, traffic, settings.turns)

    most_gain = settings.most_queue_gain if isinstance(traffic, Queues) else settings.most_gain
    dual = DualSteps(users, len(traffic.log_multipliers) // users, settings, most_gain)
    next_fit = next_plan = 0.0
    while memory.count < steps:
        if memory.count >= next_fit:
            traffic.fit(critic, memory.sample(settings.fit_samples // users), settings.fit_iterations)
            next_fit = settings.fit_growth * memory.count
        if memory.count >= next_plan:
            with torch.no_grad():
                batch = memory.sample(min(512, settings.replay_samples // users))
                misses = traffic.replay(policy, memory.slots, batch, steps - memory.count + settings.longest_round)
            traffic.log_multipliers = dual.step(traffic.log_multipliers, misses)
            policy.usual_levels = memory.slots.levels[-50:].median(dim=0).values  # where each search starts
            next_plan = min(settings.plan_growth * memory.count, memory.count + settings.longest_round)
        explores = torch.rand(1, users) < settings.exploration / (memory.count * users)
        moves = explores * (2 * torch.randint(2, (1, users)) - 1)
        memory.play((policy(memory.observation) + moves).clamp(0, levels - 1))
    return policy


learn.track = "model-free"  # type: ignore[attr-defined]
