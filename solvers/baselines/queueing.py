"""The baselines for queues that look at the present slot alone.

Where the states can be listed, they are exact tables. Elsewhere each slot is solved by coordinate ascent.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env import Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.simulation.network import network_of
from massive_mimo_env.targets import Target, as_task
from solvers.errors import TooLargeError
from solvers.optimum.dispatch import OPTIMAL_MULTIPLIERS, required_score_reference
from solvers.optimum.large_queues.chains import QueueCounts
from solvers.optimum.large_queues.method import FEW_QUEUE_VALUES
from solvers.optimum.large_queues.policy import AscentPolicy
from solvers.optimum.large_queues.simulation import QueueSimulation
from solvers.optimum.large_queues.tuning import PriceSearch, finishing_effort, schedule, worst_misses
from solvers.optimum.large_queues.values import user_values
from solvers.optimum.queues.model import QueueModel, queue_model
from solvers.optimum.queues.planning import PolicyIteration, QueuePrices
from solvers.optimum.sampling import TUNING, stream
from solvers.optimum.solution import Performance
from solvers.optimum.suitability import LISTED_STATES, QUEUES, RATE_SUM, Need, suits
from solvers.policies.base import Policy
from solvers.policies.table import TablePolicy
from solvers.progress import track

_DECADES = np.arange(-5, 1.1, 0.5)  # of the weight, around the objective of one bit/s/Hz
_BISECTIONS = 10
_BALANCING_STEPS = 30
_WEIGHT_UNIT = 0.003  # of the objective's weight: a max-weight term that hardly matters
_MOST_BACKLOG_ENTRIES = 2**24


def _why_too_many_packets(task: Task, title: str) -> str | None:
    if task.scenario.users * task.scenario.buffer_packets <= _MOST_BACKLOG_ENTRIES:
        return None
    return f"{title} stops at {_MOST_BACKLOG_ENTRIES:,} for users × buffer_packets: reduce either."


def _why_not_tunable(task: Task, title: str) -> str | None:
    reason = (
        None if LISTED_STATES.is_met_by(task) else FEW_QUEUE_VALUES.why_unmet(task, f"The tuning of {title.lower()}")
    )
    return reason and f"{reason} Or give weight=."


_FITS_IN_MEMORY = Need(_why_too_many_packets, TooLargeError)
_TUNABLE = Need(_why_not_tunable, TooLargeError)
_LISTED_OR_RATE_SUM = Need(
    lambda task, title: None if LISTED_STATES.is_met_by(task) else RATE_SUM.why_unmet(task, title)
)


@suits("The myopic policy", QUEUES, _FITS_IN_MEMORY, _LISTED_OR_RATE_SUM, by_default=[OPTIMAL_MULTIPLIERS])
def myopic_policy(scenario: Target, multipliers: ArrayLike | None = None) -> Policy:
    """The best mean reward in this slot alone: what `gamma=0` aims at.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It needs queues.
        multipliers: The multipliers of the reward: one number, or one per cost. By default, the optimal ones.

    Returns:
        The policy. It is a `TablePolicy` where the states can be listed.
    """
    task = as_task(scenario)
    scenario = task.scenario
    if multipliers is None:
        multipliers = required_score_reference(task).multipliers if scenario.constrained else 0
    prices = checks.multipliers(multipliers, len(scenario.cost_offsets))
    if not LISTED_STATES.is_met_by(task):
        return AscentPolicy(task, user_values(scenario, prices))
    model = queue_model(scenario)
    iteration = PolicyIteration(model)
    iteration.look_ahead(QueuePrices.of(model, prices, scenario.max_delays))
    return TablePolicy(scenario, iteration.actions.ravel())


@suits("Max-weight", QUEUES, _FITS_IN_MEMORY, _LISTED_OR_RATE_SUM, by_default=[_TUNABLE])
def max_weight_policy(scenario: Target, weight: ArrayLike | None = None) -> Policy:
    """In each state, the most of the mean objective + Σ_u weight_u·q_u·C_u, for queue lengths q and channel rates C.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It needs queues.
        weight: One number, or one per user. Left out, each user's is tuned to the least that meets its limits.

    Returns:
        The policy, with the weights in its `parameters`. It is a `TablePolicy` where the states can be listed.
    """
    task = as_task(scenario)
    users = task.scenario.users
    given = None if weight is None else np.full(users, checks.one_or_each("weight", weight, users, "user", 0, 1e30))
    policy: Policy
    if LISTED_STATES.is_met_by(task):
        model = queue_model(task.scenario)
        weights = _tuned(model) if given is None else given
        policy = TablePolicy(task.scenario, _actions(model, weights))
    else:
        weights = _tuned_by_simulation(task) if given is None else given
        policy = _ascent_policy(task, weights)
    policy.parameters = {f"weight_{user}": float(each) for user, each in enumerate(weights)}
    return policy


def _ascent_policy(task: Task, weights: Floats) -> AscentPolicy:
    scenario = task.scenario
    values = user_values(scenario, np.zeros(len(scenario.cost_offsets)))
    return AscentPolicy(task, values._replace(pressure=weights * scenario.packet_sizes))


def _tuned_by_simulation(task: Task) -> Floats:
    """With the search, and the number of slots, that find the reference policy's multipliers."""
    _TUNABLE.require(task, "Max-weight")
    scenario = task.scenario
    search = PriceSearch(_WEIGHT_UNIT * np.median(network_of(scenario).weights, axis=1))
    if not scenario.constrained:
        return search.prices
    simulation = QueueSimulation(task, stream(3, TUNING))
    rounds = schedule(scenario)
    with track("Tuning max-weight", sum(each.steps for each in rounds)) as bar:
        for each in rounds:
            records = simulation.run(_ascent_policy(task, search.prices), each.steps)
            metrics = QueueCounts.total([record.counts for record in records]).metrics(scenario)
            search.update(worst_misses(scenario, metrics))
            bar.update(each.steps)
    search.finish(
        lambda weights, steps: simulation.run(_ascent_policy(task, weights), steps),
        lambda counts: worst_misses(scenario, counts.metrics(scenario)),
        finishing_effort(scenario),
    )
    return search.prices


def _actions(model: QueueModel, weights: Floats) -> Ints:
    _, actions = model.improve(np.zeros(model.shape), pressure=weights * model.scenario.packet_sizes)
    return actions.ravel()


class _Trial(NamedTuple):
    """What some weights achieve."""

    rank: tuple[float, float]
    """The worst relative miss of any limit, then minus the objective. The lowest is the best."""
    misses: Floats
    """Each user's worst relative miss."""


def _tuned(model: QueueModel) -> Floats:
    scenario = model.scenario
    users = model.scenario.users
    floors = scenario.min_rates
    limits = scenario.max_delays
    unit = (model.tables.packet_values / scenario.packet_sizes[:, None]).max()
    unit += model.network.usual_power_cost / scenario.loads.sum()
    tried: dict[tuple[float, ...], _Trial] = {}

    def trial(decades: ArrayLike) -> _Trial:
        key = tuple(np.full(users, decades).tolist())
        if key not in tried:
            policy = model.chain_of_actions(_actions(model, unit * 10 ** np.array(key)))
            found = Performance.of(
                scenario, model.metrics_under(policy, policy.chain.distribution())
            )  # only to rank the weights
            late = np.asarray(found.delays_slots)[: len(limits)] / limits - 1
            misses = np.append((floors - found.rates) / scenario.loads, late).reshape(-1, users).max(axis=0)
            worst_miss = 0.0 if found.feasible else float(misses.max())
            tried[key] = _Trial((worst_miss, -found.objective_value), misses)
            bar.update(detail=f"{len(tried)} weights")
        return tried[key]

    def shifted(centre: Floats, step: float) -> Floats:
        for _ in range(_BISECTIONS):
            centre = min((centre, centre - step, centre + step), key=lambda x: trial(x).rank)
            step = step / 2
        return centre

    with track("Tuning max-weight") as bar:
        centre = shifted(np.full(users, min(_DECADES, key=lambda x: trial(x).rank)), 0.25)
        if users > 1:
            # More weight lowers the objective, so each user's goes to where that user just meets its limits.
            steps = np.full(users, 0.1)
            last = np.zeros(users)
            for _ in range(_BALANCING_STEPS):
                signs = np.where(trial(centre).misses > 0, 1.0, -1.0)
                steps = steps * np.where(signs == -last, 0.5, 1.1)
                last = signs
                centre = np.clip(centre + steps * signs, _DECADES[0], _DECADES[-1])
            shifted(centre, 0.02)
    return unit * 10 ** np.array(min(tried, key=lambda key: tried[key].rank))
