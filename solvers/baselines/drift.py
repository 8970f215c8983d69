"""Drift-plus-penalty: Neely, "Stochastic Network Optimization", Morgan & Claypool, 2010, chapter 4."""

import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.tasks import EPISODE_STEPS
from solvers.basics.sampling import TUNING, sample_slots, stream
from solvers.basics.targets import Target, as_task
from solvers.networks.solver import slot_solver
from solvers.policies.base import Policy

_ROWS = 32  # slots that are decided from the same queues
_BOXES = 10  # of each slot's search, which needs no proof here
_USUAL_WEIGHT, _FIRST_WEIGHT = 20_000, 100  # V, and what the warm-up starts from, in units of the rate per EE
_ROAMING_WEIGHT = 80_000  # a drop pushes the queues one way for a whole episode, so they need more inertia
_FORGETTING_DROPS = 1500  # about twice the time that the queues take to relax at that weight


class DriftPlusPenalty(Policy):
    """Each slot maximises V·EE + Σ_u Q_u·C_u, and then Q_u ← max(0, Q_u + `min_rate` − C_u).

    All envs of a batch feed the same virtual `queues`, which outlast episodes, as the constraint does.
    """

    forgetting_drops = 0
    """How many episodes of roaming users `forget_start` stands for."""

    def __init__(self, task: Task, weight: float) -> None:
        super().__init__(task)
        self.queues: Floats = np.zeros(self.scenario.users)
        self.parameters = {"weight": weight}

    def repeats_itself(self) -> bool:
        return not self.scenario.constrained

    def act(self, bins: Ints, rng: np.random.Generator | None = None) -> Ints:
        return self.serve(bins, _BOXES, 1.0)

    def forget_start(self, rng: np.random.Generator) -> None:
        """Drops shake the queues more than the warm-up's independent slots did. One slot stands for each episode."""
        for slots in sample_slots(self.task, self.forgetting_drops, rng):
            self.serve(slots.bins, 0, EPISODE_STEPS)

    def serve(self, states: Ints, boxes: int, haste: float) -> Ints:
        """Decide these slots in turn, and count each one's costs `haste` times."""
        solver, levels = slot_solver(self.task), np.empty((len(states), self.scenario.users), np.int64)
        size = _ROWS if self.scenario.constrained else len(states)
        for rows in (slice(first, first + size) for first in range(0, len(states), size)):
            levels[rows] = solver.best(states[rows], self.queues / self.parameters["weight"], boxes)[0]
            costs = self.scenario.min_rates - solver.figures(states[rows], levels[rows])[:, 1:]
            self.queues = np.maximum(self.queues + haste * costs.sum(axis=0), 0)
        return levels


def drift_plus_penalty_policy(scenario: Target, weight: float | None = None, warm_up: int = 8000) -> DriftPlusPenalty:
    """The online method that needs no multipliers: its virtual queues, over V, come to stand in for them.

    Args:
        weight: V. The EE is within O(1/V) of the optimum, and the queues take O(V) slots to fill. By default,
            20,000 times the rate per unit of EE, and four times that where users roam.
        warm_up: so many slots, which no score uses, fill the queues first, in steps that shrink to the true one.
    """
    task = as_task(scenario)
    solver, rng = slot_solver(task), stream(1, TUNING)
    warm_up = checks.integer("warm_up", warm_up, 0, 10**9) * task.scenario.constrained
    states = np.vstack([slots.bins for slots in sample_slots(solver.task, _ROWS, rng)])
    means = solver.figures(states, solver.best(states, np.zeros(task.scenario.users), 0)[0]).mean(axis=0)
    unit = means[1:].sum() / means[0]
    usual = _ROAMING_WEIGHT if task.scenario.roaming else _USUAL_WEIGHT
    weight = checks.real("weight", float(f"{usual * unit:.2g}") if weight is None else weight, 1e-30, 1e30)
    haste = max(1.0, weight / (_FIRST_WEIGHT * unit))
    policy, done = DriftPlusPenalty(task, weight), 0
    for slots in sample_slots(solver.task, warm_up, rng):
        for states in np.array_split(slots.bins, -(-len(slots.bins) // _ROWS)):
            policy.serve(states, 0, haste ** (1 - done / warm_up))
            done += len(states)
    policy.forgetting_drops = min(warm_up, _FORGETTING_DROPS) if task.scenario.roaming else 0
    return policy
