"""Tuning the open loop: one α, and a P0 for each cell, by pattern search."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.metrics import Metrics
from solvers.baselines.loop_policy import LoopPolicy, p0_range_dbm
from solvers.baselines.trials import Trials, user_misses
from solvers.optimum.per_slot.symmetry import classes_of
from solvers.progress import track

ALPHAS = (0.0, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
"""The values of α that the standard allows."""
_FINALISTS = 2  # values of α that are tuned again, on a larger sample
_MOST_CELLS_AT_EVERY_ALPHA = 4  # with more, only the finalists get a P0 for each cell
_FIRST_CELL_STEP_DB = 6.4
_SWEEP_STEPS_DB = (6.4, 3.2, 1.6)
_COARSE_STEP_DB = 0.4
_FINE_STEP_DB = 0.03
_FINE_CELL_STEP_DB = 0.1
_BACK_OFF_DB = 3.0
_HARMLESS_GROWTH = 0.01  # of a miss


class Rank(NamedTuple):
    """The lowest is the best."""

    worst_miss: float
    minus_objective: float

    @classmethod
    def of(cls, task: Task, metrics: Metrics) -> "Rank":
        """The rank of a policy with these metrics."""
        return cls(max(float(user_misses(task.scenario, metrics).max()), 0.0), -float(metrics.objective))


class Setting(NamedTuple):
    """What an operator configures."""

    cell_p0_dbm: Floats
    alpha: float

    def moved(self, step_db: Floats | float) -> "Setting":
        """The setting with this much more P0."""
        return Setting(self.cell_p0_dbm + step_db, self.alpha)


def back_off_db(task: Task, alpha: float, misses_at: Callable[[float], Floats]) -> float:
    """By how much all P0 of a loop that misses a limit can fall, while no user's miss grows by much.

    Where interference holds a rate down, the least miss needs ever more power for next to nothing. No operator would
    run that. `misses_at` gives each user's miss with so many dB less.
    """
    first_misses = np.maximum(misses_at(0.0), 0)
    if first_misses.max() <= _HARMLESS_GROWTH:
        return 0.0
    lowest_dbm, highest_dbm = p0_range_dbm(task, alpha)
    fall_db = 0.0
    while fall_db < highest_dbm - lowest_dbm:
        if (misses_at(fall_db + _BACK_OFF_DB) > first_misses + _HARMLESS_GROWTH).any():
            break
        fall_db += _BACK_OFF_DB
    return fall_db


class OpenLoopSearch:
    """Every setting meets the same slots, so that a sample's noise hardly changes their order.

    Args:
        task: What the loop is tuned for.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._trials = Trials(task)
        self._known: dict[tuple[bytes, bool], Metrics] = {}
        scenario = task.scenario
        self._all_cells = np.ones(scenario.cells)
        # Interchangeable cells move together. A recording's cells only group its users, and so have one P0.
        cell_classes = classes_of(scenario)[:: scenario.users_per_cell]
        groups = [1.0 * (cell_classes == each) for each in np.unique(cell_classes)]
        self._cell_groups = groups if len(groups) > 1 and scenario.recorded_gains is None else []

    def policy_of(self, setting: Setting) -> LoopPolicy:
        """The open loop with a setting."""
        user_p0_dbm = np.repeat(setting.cell_p0_dbm, self._task.scenario.users_per_cell)
        return LoopPolicy(self._task, user_p0_dbm, setting.alpha)

    def best_alpha(self, cell_p0_dbm: Floats, alphas: Sequence[float]) -> Setting:
        """The best of some values of α, at a given P0."""
        settings = [Setting(cell_p0_dbm, alpha) for alpha in alphas]
        return settings[0] if len(settings) == 1 else min(self._finalists(settings), key=self._fine_rank)

    def best_setting(self, alphas: Sequence[float]) -> Setting:
        """First one P0 for all cells, and then one for each. The best few are finished on a larger sample."""
        with track("Tuning the open loop"):
            settings = [self._with_common_p0(alpha) for alpha in alphas]
            finished = [
                self._descended(setting, [self._all_cells], _COARSE_STEP_DB, _FINE_STEP_DB, fine=True)
                for setting in self._finalists(settings)
            ]
            if self._cell_groups:
                finished += self._with_cell_p0(settings)
            best = min(finished, key=self._fine_rank)

            def misses_at(fall_db: float) -> Floats:
                return user_misses(self._task.scenario, self._metrics(best.moved(-fall_db), fine=True))

            return best.moved(-back_off_db(self._task, best.alpha, misses_at))

    def _with_common_p0(self, alpha: float) -> Setting:
        # Far from the right power all users may miss alike, so the search starts from the best of a few.
        grid = np.linspace(*p0_range_dbm(self._task, alpha), 5)
        start = min((Setting(p0 * self._all_cells, alpha) for p0 in grid), key=self._rough_rank)
        return self._descended(start, [self._all_cells], (grid[1] - grid[0]) / 2, _COARSE_STEP_DB, fine=False)

    def _with_cell_p0(self, settings: Sequence[Setting]) -> list[Setting]:
        directions = [*self._cell_groups, self._all_cells]
        if self._task.traffic.has_queues and not self._trials.is_exact(fine=False):
            # A trial simulates many slots in a row, so there is only time for one sweep with each step.
            setting = min(settings, key=self._rough_rank)
            for step_db in _SWEEP_STEPS_DB:
                setting = self._swept(setting, directions, step_db, self._rough_rank)
            return [setting]
        starts = settings if len(self._cell_groups) <= _MOST_CELLS_AT_EVERY_ALPHA else self._finalists(settings)
        rough = [self._descended(each, directions, _FIRST_CELL_STEP_DB, _COARSE_STEP_DB, fine=False) for each in starts]
        best = min(rough, key=self._rough_rank)
        return [self._descended(best, directions, 2 * _COARSE_STEP_DB, _FINE_CELL_STEP_DB, fine=True)]

    def _finalists(self, settings: Sequence[Setting]) -> list[Setting]:
        ranked = sorted(settings, key=self._rough_rank)
        return ranked if self._trials.is_exact(fine=False) else ranked[:_FINALISTS]

    def _descended(
        self, setting: Setting, directions: Sequence[Floats], step_db: float, last_step_db: float, fine: bool
    ) -> Setting:
        """Sweep over the directions again and again, and halve the step whenever nothing has moved."""
        rank = self._fine_rank if fine else self._rough_rank
        while step_db >= last_step_db:
            before = setting
            setting = self._swept(setting, directions, step_db, rank)
            if setting is before:
                step_db /= 2
        return setting

    @staticmethod
    def _swept(
        setting: Setting, directions: Sequence[Floats], step_db: float, rank: Callable[[Setting], Rank]
    ) -> Setting:
        """Along each direction in turn, move to the best of three points."""
        for direction in directions:
            move_db = step_db * direction
            setting = min((setting, setting.moved(-move_db), setting.moved(move_db)), key=rank)
        return setting

    def _metrics(self, setting: Setting, fine: bool) -> Metrics:
        policy = self.policy_of(setting)
        key = (policy.fingerprint(), fine and not self._trials.is_exact(fine=False))
        if key not in self._known:
            self._known[key] = self._trials.metrics(policy.simplified(), fine, seed=0)
        return self._known[key]

    def _rough_rank(self, setting: Setting) -> Rank:
        return Rank.of(self._task, self._metrics(setting, fine=False))

    def _fine_rank(self, setting: Setting) -> Rank:
        return Rank.of(self._task, self._metrics(setting, fine=True))
