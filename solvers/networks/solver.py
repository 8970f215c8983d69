"""`SlotSolver`: the levels that maximise each slot's Lagrangian, for a batch of states and on all cores."""

import math
from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import numba
import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats, Ints, places
from massive_mimo_env.simulation.channels import CHANNELS
from solvers.basics.errors import TooLargeError
from solvers.basics.progress import track
from solvers.basics.targets import without_queues

MAX_USERS = 512
MAX_ENTRIES = 2**20  # users² × levels on binned links; 8 times as many with known gains
_PIECE_LINKS = 2**14
_TAIL_BELOW = 1e-5  # of SNR × node; from there the integrand falls geometrically, to a relative 1e-10


class SlotSolver(ABC):
    """Get one from `slot_solver`."""

    cost: float
    """Roughly the work of one box, in steps of half a microsecond."""

    def __init__(self, task: Task) -> None:
        self.task, self.scenario, self._channel = task, task.scenario, CHANNELS[task.channel]
        self.model = self._channel.model_of(task.scenario)

    @abstractmethod
    def _solve(self, states: Any, weights: Floats, limit: int, levels: Ints, boxes: Ints) -> None: ...

    def figures(self, states: Any, levels: Ints) -> Floats:
        """Each slot's EE and rates."""
        return self._channel.pay(self.model, states, levels)[:, : 1 + self.scenario.users]

    def best(
        self, states: Any, multipliers: Floats, limit: int, start: Ints | None = None, efficiency: float = 1.0
    ) -> tuple[Ints, Ints]:
        """The levels with the most `efficiency`·EE + multipliers·rates, and how many boxes each proof took.

        That is −1 where `limit` boxes were not enough. A limit of 0 only climbs from `start`.
        """
        if self.task.binned and self.scenario.links < 32 and self.scenario.state_count < len(states):
            _, firsts, which = np.unique(states @ places(self.scenario.state_sizes), True, True)
            found = self.best(states[firsts], multipliers, limit, None if start is None else start[firsts], efficiency)
            return found[0][which], found[1][which]
        weights, count = efficiency / self.model.consumed_mw + multipliers[:, None], len(states)
        levels, boxes = np.empty((count, self.scenario.users), np.int64), np.empty(count, np.int64)
        levels[:] = self.scenario.power_levels // 2 if start is None else start
        size = max(1, int(_PIECE_LINKS / self.cost) * (1 if limit else 8))
        if count <= size:
            self._solve(states, weights, limit, levels, boxes)
            return levels, boxes

        def work(first: int) -> None:
            rows = slice(first, first + size)
            self._solve(states[rows], weights, limit, levels[rows], boxes[rows])
            bar.update(len(boxes[rows]))

        with track("Solving slots", count) as bar:
            pool = ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)
            try:
                list(pool.map(work, range(0, count, size)))
            finally:
                pool.shutdown(cancel_futures=True)
        return levels, boxes


class _BlockSolver(SlotSolver):
    cost = property(lambda self: 28 * self.scenario.users)

    def _solve(self, states: Any, weights: Floats, limit: int, levels: Ints, boxes: Ints) -> None:
        from solvers.networks.block_search import solve_slots

        gains, model = self._channel.mean_gains(self.model, states), self.model
        solve_slots(gains, model.transmitters, weights, model.powers_mw.copy(), limit, levels, boxes)


class _BinnedSolver(SlotSolver):
    cost = property(lambda self: 5 * self.scenario.users**2 + 16)

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._tables = tables = self.model.factor_tables
        largest = max(1.0, tables.snr.sum(axis=1).max() * tables.powers.max() * self.scenario.direct_shape)
        self._weights = tables.weights[: int((tables.nodes * largest > _TAIL_BELOW).sum()) + 1].copy()
        self._weights[-1] /= -math.expm1(math.log(tables.nodes[1] / tables.nodes[0]))

    def _solve(self, states: Any, weights: Floats, limit: int, levels: Ints, boxes: Ints) -> None:
        from solvers.networks.binned_search import solve_slots

        bins = np.ascontiguousarray(states, np.int64).reshape(len(states), self.scenario.users, -1)
        solve_slots(bins, self._tables, self._weights, weights, limit, levels, boxes)


def why_no_search(task: Task) -> str | None:
    """The reason why a task's slots are too large to search, if they are."""
    users, levels, most = task.scenario.users, task.scenario.power_levels, MAX_ENTRIES * (1 if task.binned else 8)
    if users <= MAX_USERS and users**2 * levels <= most:
        return None
    return (
        f"This scenario has {users:,} users with {levels} levels, and the slot search stops at {MAX_USERS} users and "
        f"{most:,} for users² × levels: reduce cells, users_per_cell or power_levels."
    )


@lru_cache(maxsize=4)
def slot_solver(task: Task) -> SlotSolver:
    """On any channel with bins, it solves the finite-state model."""
    without_queues(task, "The optimum of a single slot", binned=False)
    if reason := why_no_search(task):
        raise TooLargeError(reason)
    return _BinnedSolver(Task(task.scenario, "fsmc")) if task.binned else _BlockSolver(task)
