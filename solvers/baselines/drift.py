"""Drift-plus-penalty: Neely, "Stochastic Network Optimization", Morgan & Claypool, 2010, chapter 4."""

import math

import numpy as np
from typing_extensions import override

from massive_mimo_env import Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from massive_mimo_env.targets import Target, as_task
from massive_mimo_env.traffic.base import EPISODE_STEPS
from solvers.optimum.per_slot.optimum import boxes_beyond_climbing
from solvers.optimum.per_slot.solver import SLOT_SEARCH, slot_solver
from solvers.optimum.sampling import TUNING, sample_links, sample_slots, stream
from solvers.optimum.suitability import suits
from solvers.policies.base import Policy

_ROWS = 32  # slots that are decided from the same queues
_BOXES = 10  # of each slot's search, which needs no proof here
_USUAL_WEIGHT = 20_000  # V, in units of the rate per unit of the objective
_FIRST_WEIGHT = 100  # what the warm-up starts from
_ROAMING_WEIGHT = 80_000  # a drop pushes the queues one way for a whole episode, so they need more inertia
_FORGETTING_DROPS = 1500  # about twice the time that the queues take to relax at that weight


class DriftPlusPenalty(Policy):
    """Each slot maximises V·objective + Σ_u Q_u·C_u, and then Q_u ← max(0, Q_u + `min_rate` − C_u).

    All envs of a batch feed the same virtual `queues`, which outlast episodes, as the constraint does.
    """

    forgetting_drops = 0
    """How many episodes of roaming users `forget_start` stands for."""

    warm_up_boxes = 0
    """Of each slot's search, while the queues are being filled."""

    def __init__(self, task: Task, weight: float) -> None:
        super().__init__(task)
        self.queues: Floats = np.zeros(self.scenario.users)
        self.parameters = {"weight": weight}

    @override
    def repeats_itself(self) -> bool:
        return not self.scenario.constrained

    @override
    def act(self, observations: Observations, rng: np.random.Generator | None = None) -> Ints:
        return self.serve(observations, _BOXES, 1.0)

    def forget_start(self, rng: np.random.Generator) -> None:
        """Drops shake the queues more than the warm-up's independent slots did. One slot stands for each episode."""
        for channel in sample_slots(self.task, self.forgetting_drops, rng):
            self.serve(channel.observations, self.warm_up_boxes, EPISODE_STEPS)

    def serve(self, observations: Observations, max_boxes: int, speed_up: float) -> Ints:
        """Decide these slots in turn, and count each one's costs `speed_up` times."""
        solver = slot_solver(self.task)
        levels = np.empty((len(observations), self.scenario.users), np.int64)
        size = _ROWS if self.scenario.constrained else len(observations)
        for rows in (slice(first, first + size) for first in range(0, len(observations), size)):
            levels[rows] = solver.best(observations[rows], self.queues / self.parameters["weight"], max_boxes).levels
            costs = self.scenario.min_rates - solver.metrics(observations[rows], levels[rows]).rates
            self.queues = np.maximum(self.queues + speed_up * costs.sum(axis=0), 0)
        return levels


@suits("Drift-plus-penalty", *SLOT_SEARCH)
def drift_plus_penalty_policy(scenario: Target, weight: float | None = None, warm_up: int = 8000) -> DriftPlusPenalty:
    """The online method that needs no multipliers: its virtual queues, over V, come to stand in for them.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It must have no queues.
        weight: V. The objective is within O(1/V) of the optimum, and the queues take O(V) slots to fill. By default,
            20,000 times the rate per unit of the objective, and four times that where users roam.
        warm_up: So many slots, which no score uses, fill the queues first, in steps that shrink to the true one.

    Returns:
        The policy. Its virtual queues outlast episodes.
    """
    task = as_task(scenario)
    solver = slot_solver(task)
    rng = stream(1, TUNING)
    warm_up = checks.integer("warm_up", warm_up, 0, 10**9)
    if not task.scenario.constrained:
        warm_up = 0
    observations = sample_links(solver.task, _ROWS, rng)
    unconstrained = solver.best(observations, np.zeros(task.scenario.users), max_boxes=0)
    means = solver.metrics(observations, unconstrained.levels).mean()
    if power_cost := solver.model.usual_power_cost:
        unit = float(task.scenario.min_rates.sum() / power_cost)
    else:
        unit = float(means.rates.sum() / means.objective)
    usual = _ROAMING_WEIGHT if task.scenario.roaming else _USUAL_WEIGHT
    weight = checks.real("weight", float(f"{usual * unit:.2g}") if weight is None else weight, 1e-30, 1e30)
    speed_up = max(1.0, weight / (_FIRST_WEIGHT * unit))
    policy = DriftPlusPenalty(task, weight)
    policy.warm_up_boxes = boxes_beyond_climbing(solver) if warm_up else 0
    done = 0
    for channel in sample_slots(solver.task, warm_up, rng):
        for observations in np.array_split(channel.observations, math.ceil(len(channel.observations) / _ROWS)):
            policy.serve(observations, policy.warm_up_boxes, speed_up ** (1 - done / warm_up))
            done += len(observations)
    policy.forgetting_drops = min(warm_up, _FORGETTING_DROPS) if task.scenario.roaming else 0
    return policy
