"""Fitting the reference policy, by approximate dynamic programming.

Each round simulates the present policy. For each user and level it records the capacity, and what the others' slot
values would lose, with their levels held. Those samples make a small Markov decision process for each user. One step of
policy iteration on it gives new queue values, and the simulated rates and delays move the multipliers. At the end
the samples are held, and longer runs finish the multipliers. Among few users, `landing` then checks and corrects them.
"""

import math
from typing import NamedTuple

import numpy as np

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.metrics import Metrics
from solvers.optimum.large_queues.chains import QueueCounts, backlog_values, jackknife
from solvers.optimum.large_queues.landing import landed_prices
from solvers.optimum.large_queues.policy import AscentPolicy
from solvers.optimum.large_queues.simulation import GroupRecord, QueueSimulation
from solvers.optimum.large_queues.tuning import (
    FEW_USERS,
    HIGHEST_LOG_PRICE,
    PriceSearch,
    finishing_effort,
    multiplier_units,
    relative_misses,
    schedule,
    size_effort,
)
from solvers.optimum.large_queues.values import user_values
from solvers.optimum.sampling import Sampled
from solvers.progress import track

_PLANNED_STEPS = 16
_LANDING_STEPS_PER_PACKET = 40  # in each env and trial, for each packet that a buffer holds
_HOPELESS_LOG_PRICE = 8.0  # the multipliers' terms then outweigh the objective a hundred times
_FEWEST_HOPELESS_ROUNDS = 6


class Fit(NamedTuple):
    """A policy of the reference's kind."""

    multipliers: Floats
    queue_values: Floats
    """W, shape (users, B + 1)."""

    def policy(self, task: Task, selfish: bool = False) -> AscentPolicy:
        """The policy that acts on these values."""
        backlog = backlog_values(task.scenario, self.queue_values)
        return AscentPolicy(task, user_values(task.scenario, self.multipliers, backlog), selfish)

    def metrics(self, scenario: Scenario, counts: QueueCounts) -> Metrics:
        """The long-run metrics of that policy. Its objective is found from its Lagrangian, which has less noise."""
        metrics = counts.metrics(scenario)
        lagrangian = counts.lagrangian(scenario, self.multipliers, self.queue_values)
        return metrics.with_objective(scenario, lagrangian + metrics.costs(scenario) @ self.multipliers)


class LimitsNotMetError(Exception):
    """The multipliers grew without end.

    Args:
        fit: The last policy.
        metrics: What it achieved.
    """

    def __init__(self, fit: Fit, metrics: Metrics) -> None:
        super().__init__()
        self.fit = fit
        self.metrics = metrics


def fit_policy(
    task: Task, rng: np.random.Generator, multipliers: Floats | None = None, effort: float = 1.0, selfish: bool = False
) -> Fit:
    """Find the queue values, and the multipliers at which each limit is just met.

    Args:
        task: One with queues.
        rng: For the simulation.
        multipliers: Hold them at these.
        effort: A factor on the length of the last rounds.
        selfish: Let each user ignore the interference that it causes.

    Raises:
        LimitsNotMetError: No multipliers make the policy meet the limits.
    """
    scenario = task.scenario
    simulation = QueueSimulation(task, rng)
    search = PriceSearch(multiplier_units(scenario))
    tuned = multipliers is None and scenario.constrained
    fit = Fit(
        search.prices if multipliers is None else multipliers, np.zeros((scenario.users, scenario.buffer_packets + 1))
    )
    plans: QueueCounts | None = None
    hopeless_rounds = 0
    sized_effort = effort * size_effort(scenario)
    rounds = [each if tuned else each._replace(steps=_PLANNED_STEPS) for each in schedule(scenario, effort)]
    with track("Fitting the reference policy", sum(each.steps + 2 * _PLANNED_STEPS for each in rounds)) as bar:
        for steps, share in rounds:
            planned_steps = min(steps, math.ceil(_PLANNED_STEPS * sized_effort))
            records = simulation.run(fit.policy(task, selfish), steps, planned_steps, seen_harm=0.0 if selfish else 1.0)
            new_plans = QueueCounts.total([record.planned for record in records])
            plans = new_plans if plans is None else plans.blended(new_plans, share)
            if tuned:
                metrics = QueueCounts.total([record.counts for record in records]).metrics(scenario)
                misses = relative_misses(scenario, metrics)
                stuck = (search.log_prices > _HOPELESS_LOG_PRICE) & (misses > 0)
                hopeless_rounds = hopeless_rounds + 1 if stuck.any() else 0
                if hopeless_rounds > _FEWEST_HOPELESS_ROUNDS and search.log_prices.max() == HIGHEST_LOG_PRICE:
                    raise LimitsNotMetError(fit, metrics)
                search.update(misses)
                fit = fit._replace(multipliers=search.prices)
            fit = fit._replace(queue_values=plans.queue_values(scenario, fit.multipliers))
            bar.update(steps + 2 * _PLANNED_STEPS)
    if hopeless_rounds > _FEWEST_HOPELESS_ROUNDS:
        raise LimitsNotMetError(fit, metrics)
    if not tuned or plans is None:
        return fit

    def at(prices: Floats) -> Fit:
        return Fit(prices, plans.queue_values(scenario, prices))

    def simulate(prices: Floats, steps: int) -> list[GroupRecord]:
        return simulation.run(at(prices).policy(task, selfish), steps)

    def misses_of(counts: QueueCounts) -> Floats:
        return relative_misses(scenario, counts.metrics(scenario))

    def misses_at(prices: Floats) -> Sampled[Floats]:
        records = simulate(prices, math.ceil(effort * _LANDING_STEPS_PER_PACKET * (scenario.buffer_packets + 1)))
        return jackknife(misses_of, [record.counts for record in records])

    search.finish(simulate, misses_of, effort * finishing_effort(scenario))
    if scenario.users > FEW_USERS:
        return at(search.prices)
    return at(landed_prices(search.prices, multiplier_units(scenario), misses_at))
