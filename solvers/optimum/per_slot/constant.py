"""The best constant action of a task whose states cannot be listed, by coordinate ascent. It is not proved."""

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from massive_mimo_env.simulation.metrics import Metrics
from solvers.optimum.constant import ConstantSearch
from solvers.optimum.per_slot.optimum import tuning_observations
from solvers.optimum.per_slot.solver import SlotSolver
from solvers.optimum.per_slot.symmetry import class_means, classes_of
from solvers.optimum.sampling import RunningMean

_LONE_SHARE = 0.5  # of the reward; if one user alone earns so much, interference is strong


def best_constant(solver: SlotSolver, multipliers: Floats, slots: int) -> Ints:
    """`best_constant_in` so many slots that no score uses."""
    return best_constant_in(solver, multipliers, tuning_observations(solver, slots))


def best_constant_in(solver: SlotSolver, multipliers: Floats, observations: Observations) -> Ints:
    """Climb from the optimum's mean levels, with interchangeable users together.

    Under strong interference it may be better to silence most users, even among equals. So a second climb starts
    from one user alone, and counts if it gains more than the sample's noise.
    """
    scenario = solver.scenario

    def metrics(levels: Ints) -> Metrics:
        return solver.metrics(observations, np.tile(levels, (len(observations), 1)))

    search = ConstantSearch(lambda levels: float(metrics(levels).reward(multipliers).mean()), scenario.power_levels)
    classes = classes_of(scenario)
    mean_levels = solver.best(observations, multipliers, max_boxes=0).levels.mean(axis=0)
    start = np.rint(class_means(classes, mean_levels)).astype(np.int64)[classes]
    groups = [np.ones_like(classes), *np.eye(classes.max() + 1, dtype=np.int64)[:, classes]]
    together = search.ascend(start, groups, (1, -1))

    each_user = list(np.eye(scenario.users, dtype=np.int64))
    loudest = max(together.max(), scenario.lowest_level_on)
    lone = max((loudest * user for user in each_user), key=search.value)
    lone_rates = metrics(lone).rates.mean(axis=0)
    lone_terms = solver.model.objective_terms(lone_rates, lone) + multipliers * lone_rates
    if lone_terms.max() < _LONE_SHARE * search.value(together):
        return together
    apart = search.ascend(lone, each_user, (1, -1, scenario.power_levels, -scenario.power_levels))
    gain = RunningMean()
    gain.add((metrics(apart) - metrics(together)).reward(multipliers))
    return apart if gain.value > 2 * gain.half_width else together
