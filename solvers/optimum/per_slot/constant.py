"""The best constant action of a task whose states cannot be listed, by coordinate ascent. It is not proved."""

from collections.abc import Sequence

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.simulation.metrics import Metrics
from solvers.optimum.per_slot.optimum import tuning_observations
from solvers.optimum.per_slot.solver import SlotSolver
from solvers.optimum.per_slot.symmetry import class_means, classes_of
from solvers.utils.sampling import RunningMean

_LONE_SHARE = 0.5  # of the reward; if one user alone earns so much, interference is strong


class _Constants:
    """The rewards of constant actions, on one sample of slots that no score uses."""

    def __init__(self, solver: SlotSolver, multipliers: Floats, slots: int) -> None:
        self._solver = solver
        self._multipliers = multipliers
        self._means: dict[bytes, float] = {}
        self.observations = tuning_observations(solver, slots)

    def _metrics(self, levels: Ints) -> Metrics:
        return self._solver.metrics(self.observations, np.tile(levels, (len(self.observations), 1)))

    def rewards(self, levels: Ints) -> Floats:
        return self._metrics(levels).reward(self._multipliers)

    def mean(self, levels: Ints) -> float:
        if levels.tobytes() not in self._means:
            self._means[levels.tobytes()] = float(self.rewards(levels).mean())
        return self._means[levels.tobytes()]

    def largest_term(self, levels: Ints) -> float:
        """The most that one user adds to the mean reward."""
        rates = self._metrics(levels).rates.mean(axis=0)
        weights = self._solver.model.weights[np.arange(len(levels)), levels]
        return float((rates * (weights + self._multipliers)).max())

    def ascend(self, levels: Ints, groups: Sequence[Ints], step_sizes: Sequence[int]) -> Ints:
        """Move each group of users in turn, given as a mask of ones, until no step gains."""
        highest = self._solver.scenario.power_levels - 1
        before = -np.inf
        while self.mean(levels) > before:
            before = self.mean(levels)
            for group in groups:
                levels = max((np.clip(levels + size * group, 0, highest) for size in (0, *step_sizes)), key=self.mean)
        return levels


def best_constant(solver: SlotSolver, multipliers: Floats, slots: int) -> Ints:
    """Climb from the optimum's mean levels, with interchangeable users together.

    Under strong interference it may be better to silence most users, even among equals. So a second climb starts
    from one user alone, and counts if it gains more than the sample's noise.
    """
    constants = _Constants(solver, multipliers, slots)
    classes = classes_of(solver.scenario)
    mean_levels = solver.best(constants.observations, multipliers, max_boxes=0).levels.mean(axis=0)
    start = np.rint(class_means(classes, mean_levels)).astype(np.int64)[classes]
    groups = [np.ones_like(classes), *np.eye(classes.max() + 1, dtype=np.int64)[:, classes]]
    together = constants.ascend(start, groups, (1, -1))

    each_user = list(np.eye(solver.scenario.users, dtype=np.int64))
    loudest = max(together.max(), solver.scenario.lowest_level_on)
    lone = max((loudest * user for user in each_user), key=constants.mean)
    if constants.largest_term(lone) < _LONE_SHARE * constants.mean(together):
        return together
    count = solver.scenario.power_levels
    apart = constants.ascend(lone, each_user, (1, -1, count, -count))
    gain = RunningMean()
    gain.add(constants.rewards(apart) - constants.rewards(together))
    return apart if gain.value > 2 * gain.half_width else together
