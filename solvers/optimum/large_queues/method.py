"""The method for tasks with queues whose states cannot be listed."""

import json
import math
from dataclasses import dataclass, field
from functools import lru_cache
from importlib import resources

import numpy as np
from typing_extensions import override

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from massive_mimo_env.simulation.gain_model import GainModel
from massive_mimo_env.simulation.outcomes import full_buffer_metrics
from massive_mimo_env.state import queues_of
from massive_mimo_env.tasks import id_of
from solvers.errors import TooLargeError
from solvers.optimum import cache
from solvers.optimum.known import known_multipliers, stored_name, stored_networks
from solvers.optimum.large_queues.bracket import Bracket, default_bound_slots, find_bracket, reference_fit
from solvers.optimum.large_queues.chains import backlog_values, jackknife
from solvers.optimum.large_queues.policy import AscentPolicy
from solvers.optimum.large_queues.values import UserValues, packet_prices, slot_values, user_values
from solvers.optimum.method import Method, why_too_many_to_score
from solvers.optimum.sampled import BracketedOptimum
from solvers.optimum.sampling import TUNING, RateHistogram, stream
from solvers.optimum.score_reference import Regrets, ScoreReference
from solvers.optimum.suitability import QUEUES, Need

MAX_USERS = 512
MAX_BUFFER = 63
MAX_ENTRIES = 2**24  # users × levels × (buffer + 8)², the size of the bound's working space
_MAX_SCORED_USERS = 128  # beyond so many, a first score would take many minutes
_FORMAT = 6  # of the cache's entries
_SCORED_SLOTS = 50_000
STORED_BRACKETS = "brackets.json"


def _why_no_fixed_drop(task: Task, title: str) -> str | None:
    if not task.scenario.roaming:
        return None
    return (
        f"{title} needs one fixed drop, since each user's queue values and the bound hold for that drop alone: "
        "set roaming=False, and choose a drop_seed."
    )


def _why_no_block_channel(task: Task, title: str) -> str | None:
    channel = task.channel_type
    one_drop = task.scenario.replace(roaming=False) if task.scenario.roaming else task.scenario
    if channel.model_type is GainModel and channel.follows_model(one_drop) and channel.relaxation_slots(one_drop) <= 1:
        return None
    return f'{title} needs observed gains that are independent from slot to slot: use channel="block".'


def _why_too_large(task: Task, title: str) -> str | None:
    scenario = task.scenario
    entries = scenario.users * scenario.power_levels * (scenario.buffer_packets + 8) ** 2
    if scenario.users <= MAX_USERS and scenario.buffer_packets <= MAX_BUFFER and entries <= MAX_ENTRIES:
        return None
    return (
        f"{title} stops at {MAX_USERS} users, buffer_packets={MAX_BUFFER} and {MAX_ENTRIES:,} for users × "
        f"power_levels × (buffer_packets + 8)². This scenario has {scenario.users:,}, {scenario.buffer_packets:,} "
        f"and {entries:,}: reduce them."
    )


def _why_power_has_a_price(task: Task, title: str) -> str | None:
    if not task.objective.power_price:
        return None
    return (
        f"{title} cannot take objective={task.scenario.objective!r} with queues in a large network: giving up a user "
        "saves all its power, so a search for the multipliers can fall into that and stay. Use energy-efficiency."
    )


FREE_POWER = Need(_why_power_has_a_price)
FEW_QUEUE_VALUES = Need(_why_too_large, TooLargeError)
REFERENCE_POLICY = (QUEUES, FREE_POWER, Need(_why_no_block_channel), Need(_why_no_fixed_drop), FEW_QUEUE_VALUES)
"""All that the reference policy and the bound need."""


def stored_bracket(task: Task) -> Bracket | None:
    """The bracket of a registered task or of a test network. It is part of the task, so its scores never move."""
    stored = json.loads(resources.files(__package__).joinpath(STORED_BRACKETS).read_text(encoding="utf-8"))
    network = stored_name(task)
    fields = stored_networks()[network].get("bracket") if network else stored.get(id_of(task))
    if fields is None:
        return None
    fields = fields | {"multipliers": known_multipliers(task)}
    return Bracket.from_arrays({name: np.array(values) for name, values in fields.items()})


@dataclass(frozen=True, eq=False)
class TrafficScoreReference(ScoreReference):
    """Scores against the reference policy.

    For any policy, the long-run mean of Σ_u [F_u − W_u(q_u)] is its V, because h(b) − W(next queue) has the mean zero.
    That holds whatever W is, and with the reference's W it takes out nearly all of the arrivals' noise. A slot's
    regret is the reference's V less that sum.
    """

    is_optimum = False
    precise_from = 0.8

    bracket: Bracket = field(kw_only=True, repr=False)
    defines_task: bool = field(kw_only=True)
    """Whether the bracket's values are stored with the task, and so have no error."""

    @property
    @override
    def value(self) -> float:
        return self.bracket.reference.value

    @property
    @override
    def value_error(self) -> float:
        return 0.0 if self.defines_task else self.bracket.reference.half_width

    @property
    @override
    def ceiling(self) -> float | None:
        return self.bracket.ceiling

    @property
    @override
    def why_no_score(self) -> str | None:
        return self.bracket.why_no_scale

    @property
    @override
    def why_no_strict_score(self) -> str | None:
        return None if self.defines_task else self.bracket.why_off_limits(self.task.scenario)

    @override
    def regrets(self, observations: Observations, gains: np.ndarray, levels: Ints) -> Regrets:
        scenario = self.task.scenario
        queues = queues_of(scenario, observations).astype(np.int64)
        rates = full_buffer_metrics(self.task.channel_type.compute_outcomes(self.task.model, gains, levels)).rates
        capacities = rates / scenario.packet_sizes
        values = slot_values(self.policy().values, queues, levels, capacities)
        values -= packet_prices(scenario, self.multipliers).waiting * queues
        values -= self.bracket.fit.queue_values[np.arange(scenario.users), queues]
        regrets = self.value - (values.sum(axis=1) - self.multipliers @ scenario.cost_offsets)
        next_squares = slot_values(_next_square_values(scenario), queues, levels, capacities)
        return Regrets(regrets, queue_luck=next_squares - queues**2)

    @override
    def policy(self) -> AscentPolicy:
        return self.bracket.fit.policy(self.task)


def _next_square_values(scenario: Scenario) -> UserValues:
    """Values whose F is the expected square of the next queue."""
    squares = np.tile(np.arange(scenario.buffer_packets + 1.0) ** 2, (scenario.users, 1))
    values = user_values(scenario, np.zeros(scenario.users), backlog_values(scenario, squares))
    return values._replace(per_packet=np.zeros_like(values.per_packet))


def _computed_bracket(task: Task) -> Bracket:
    path = cache.task_entry(task, "traffic", _FORMAT)
    if arrays := cache.read_entry(path):
        return Bracket.from_arrays(arrays)
    rng = stream(0, TUNING)
    bracket, _ = find_bracket(task, reference_fit(task, rng), rng, default_bound_slots(task.scenario))
    cache.write_entry(path, bracket.to_arrays())
    return bracket


@lru_cache(maxsize=8)
def score_reference(task: Task) -> TrafficScoreReference:
    """A task's scale of scores: stored with it, from the cache, or else computed."""
    stored = stored_bracket(task)
    bracket = stored or _computed_bracket(task)
    span = max(bracket.reference.value - bracket.constant.value, 1e-300)
    return TrafficScoreReference(
        task=task,
        multipliers=bracket.fit.multipliers,
        metrics=bracket.metrics,
        constant_levels=bracket.constant_levels,
        constant_value=bracket.constant.value,
        certified=True,
        span_error=0.0 if stored else bracket.constant.half_width / span,
        slots=_SCORED_SLOTS,
        bracket=bracket,
        defines_task=stored is not None,
    )


def estimate(task: Task, samples: int | None, seed: int, multipliers: Floats | None) -> BracketedOptimum:
    """`solvers.estimate_optimum` with queues, for checked arguments. A registered task keeps its stored policy."""
    asked = task
    task = task.solved_task
    scenario = task.scenario
    rng = stream(seed, TUNING)
    stored = stored_bracket(task) if multipliers is None else None
    fit = stored.fit if stored else reference_fit(task, rng, multipliers)
    bound_slots = samples or default_bound_slots(scenario)
    bracket, records = find_bracket(task, fit, rng, bound_slots)
    groups = [record.counts for record in records]
    objective = jackknife(lambda counts: fit.metrics(scenario, counts).objective, groups)
    efficiency = jackknife(lambda counts: fit.metrics(scenario, counts).energy_efficiency, groups)
    rates = jackknife(lambda counts: counts.metrics(scenario).rates, groups)
    delays = jackknife(lambda counts: counts.metrics(scenario).delays_slots(scenario), groups)
    histogram = RateHistogram()
    histogram.counts = np.sum([record.rates.counts for record in records], axis=0)
    return BracketedOptimum(
        policy=fit.policy(asked),
        multipliers=fit.multipliers,
        energy_efficiency=efficiency.value,
        confidence_interval=efficiency.interval,
        objective_value=objective.value,
        objective_interval=objective.interval,
        rates=rates.value,
        rate_intervals=rates.interval,
        fifth_percentile_rate=histogram.fifth_percentile,
        proved_share=0.0,
        samples=round(histogram.counts.sum() / scenario.users),
        optimal=False,
        upper_bound=bracket.bound.value,
        upper_bound_interval=None if math.isinf(bracket.bound.half_width) else bracket.bound.interval,
        delays_slots=delays.value,
        delay_intervals=delays.interval,
        losses=bracket.metrics.losses(scenario),
        mean_power_mw=float(bracket.metrics.power_mw) / scenario.users,
        network_efficiency=float(bracket.metrics.network_efficiency(scenario)),
        lagrangian=bracket.reference.value,
        lagrangian_interval=bracket.reference.interval,
        score_ceiling=bracket.ceiling,
        bound_samples=bound_slots,
        settled=bracket.settled,
    )


class TrafficMethod(Method):
    """A reference policy by approximate dynamic programming, and an upper bound from tiered interference prices."""

    has_queues = True

    @override
    def why_no_score_reference(self, task: Task) -> str | None:
        for need in REFERENCE_POLICY:
            if reason := need.why_unmet(task, "the optimum is not known, and the reference policy"):
                return reason.rstrip(".")
        if task.scenario.users > _MAX_SCORED_USERS:
            return f"the optimum is not known, and {why_too_many_to_score(_MAX_SCORED_USERS)}"
        return None

    @override
    def score_reference(self, task: Task) -> ScoreReference:
        return score_reference(task.solved_task)
