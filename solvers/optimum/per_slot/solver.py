"""`SlotSolver`: the levels that maximise each slot's reward, for a batch of observations and on all cores."""

import math
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Bools, Floats, Ints, Observations, places
from massive_mimo_env.objectives import MAX_MIN
from massive_mimo_env.simulation.channels import CHANNELS
from massive_mimo_env.simulation.gain_model import GainModel
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.simulation.model import LinkModel, link_model
from massive_mimo_env.simulation.network import RateModel
from massive_mimo_env.simulation.outcomes import full_buffer_metrics
from solvers.errors import TooLargeError
from solvers.optimum.per_slot import binned_search, block_search, max_min
from solvers.optimum.per_slot.boxes import FEWEST_FOR_RESTART
from solvers.optimum.suitability import FULL_BUFFERS, SOLVABLE, Need
from solvers.optimum.threads import map_in_threads

MAX_USERS = 512
_PIECE_COST = 2**14  # of the slots that one thread takes at a time
_TAIL_BELOW = 1e-5  # of SNR × node; from there the integrand falls geometrically, to a relative 1e-10


class SolvedSlots(NamedTuple):
    """The best levels found in a batch of slots."""

    levels: Ints
    """Shape (slots, users)."""
    boxes: Ints
    """How many boxes each slot's proof took. It is negative where there is no proof."""
    gaps: Floats
    """The most by which any action's reward can pass that of `levels`. It is zero where there is a proof."""

    def rows(self, chosen: slice | Ints) -> "SolvedSlots":
        """Some of the slots."""
        return SolvedSlots(self.levels[chosen], self.boxes[chosen], self.gaps[chosen])

    @property
    def unproved(self) -> Bools:
        """Which slots have no proof."""
        return self.boxes < 0


class _Reward(NamedTuple):
    """Up to a constant, a slot's reward is the sum over users of weight × rate + saving."""

    weights: Floats
    """Shape (users, levels)."""
    savings: Floats
    """Shape (levels,): see `Network.savings`."""


class SlotSolver(ABC):
    """Branch and bound for one kind of `RateModel`. Get one from `slot_solver`."""

    max_entries: ClassVar[int]
    """The most that users² × levels may be."""
    max_scored_users: ClassVar[int]
    """Beyond so many, a first score would take many minutes, so none is given."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.scenario = task.scenario
        self.model = task.model

    @property
    @abstractmethod
    def cost(self) -> int:
        """Roughly the work of one box, in steps of half a microsecond."""

    @abstractmethod
    def _solve(self, observations: Observations, reward: _Reward, max_boxes: int, out: SolvedSlots) -> None: ...

    def _reward(self, multipliers: Floats, objective_price: float) -> _Reward:
        return _Reward(
            weights=objective_price * self.model.weights + multipliers[:, None],
            savings=objective_price * self.model.savings,
        )

    def metrics(self, observations: Observations, levels: Ints) -> Metrics:
        """Each slot's objective and rates at these levels."""
        return full_buffer_metrics(self.model.outcomes(observations, levels))

    def best(
        self,
        observations: Observations,
        multipliers: Floats,
        max_boxes: int,
        start: Ints | None = None,
        objective_price: float = 1.0,
    ) -> SolvedSlots:
        """Maximise `objective_price`·objective + multipliers·rates in each slot.

        Args:
            observations: Shape (slots, links).
            multipliers: One per user.
            max_boxes: The most that one slot may take. With 0, it only climbs from `start`.
            start: Shape (slots, users). By default, the middle level.
            objective_price: The weight of the objective.
        """
        count = len(observations)
        reward = self._reward(multipliers, objective_price)
        solved = SolvedSlots(
            np.empty((count, self.scenario.users), np.int64), np.empty(count, np.int64), np.empty(count)
        )
        solved.levels[:] = self.scenario.power_levels // 2 if start is None else start
        size = max(1, _PIECE_COST // self.cost * (1 if max_boxes else 8))

        def solve_piece(first: int) -> None:
            rows = slice(first, first + size)
            self._solve(observations[rows], reward, max_boxes, solved.rows(rows))

        map_in_threads(solve_piece, range(0, count, size), "Solving slots")
        return solved


def _solve_mean_gains(
    model: RateModel, observations: Observations, reward: _Reward, max_boxes: int, out: SolvedSlots
) -> None:
    gains = model.mean_gains(observations)
    block_search.solve_slots(
        gains,
        model.transmitters,
        reward.weights,
        model.powers_mw.copy(),
        reward.savings,
        max_boxes,
        out.levels,
        out.boxes,
        out.gaps,
    )


class _GainSolver(SlotSolver):
    max_entries = 2**23
    max_scored_users = 128

    @property
    def cost(self) -> int:
        return 28 * self.scenario.users

    def _solve(self, observations: Observations, reward: _Reward, max_boxes: int, out: SolvedSlots) -> None:
        _solve_mean_gains(self.model, observations, reward, max_boxes, out)


class _MaxMinSolver(_GainSolver):
    """The solver for max-min, which needs no boxes and proves every slot."""

    @property
    def cost(self) -> int:
        return 2 * self.scenario.users

    def _reward(self, multipliers: Floats, objective_price: float) -> _Reward:
        return _Reward(np.zeros((0, 0)), np.zeros(0))  # it takes no limits, so no rate has a price

    def _solve(self, observations: Observations, reward: _Reward, max_boxes: int, out: SolvedSlots) -> None:
        model = self.model
        max_min.solve_slots(model.mean_gains(observations), model.transmitters, model.powers_mw.copy(), out.levels)
        out.boxes[:] = 1
        out.gaps[:] = 0.0


class _BinSolver(SlotSolver):
    max_entries = 2**20
    max_scored_users = 40

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._tables = tables = link_model(task.scenario).factor_tables
        largest_snr = max(1.0, tables.snr.sum(axis=1).max() * tables.powers.max() * self.scenario.direct_shape)
        self._node_weights = tables.weights[: int((tables.nodes * largest_snr > _TAIL_BELOW).sum()) + 1].copy()
        self._node_weights[-1] /= -math.expm1(math.log(tables.nodes[1] / tables.nodes[0]))

    @property
    def cost(self) -> int:
        return 5 * self.scenario.users**2 + 16

    def best(
        self,
        observations: Observations,
        multipliers: Floats,
        max_boxes: int,
        start: Ints | None = None,
        objective_price: float = 1.0,
    ) -> SolvedSlots:
        """A small task repeats its states, so each is solved once."""
        if self.scenario.links >= 32 or self.scenario.state_count >= len(observations):
            return super().best(observations, multipliers, max_boxes, start, objective_price)
        states = observations @ places(self.scenario.state_sizes)
        _, firsts, which = np.unique(states, return_index=True, return_inverse=True)
        first_starts = None if start is None else start[firsts]
        distinct = super().best(observations[firsts], multipliers, max_boxes, first_starts, objective_price)
        return distinct.rows(which)

    def _solve(self, observations: Observations, reward: _Reward, max_boxes: int, out: SolvedSlots) -> None:
        self._search(observations, reward, max_boxes, out)
        if max_boxes >= FEWEST_FOR_RESTART and out.unproved.any():
            self._restart(observations, reward, out)

    def _restart(self, observations: Observations, reward: _Reward, out: SolvedSlots) -> None:
        """In each unproved slot, climb from the best action for the bins' mean gains, and keep that if it is better."""
        rows = np.flatnonzero(out.unproved)
        trial = out.rows(rows)
        _solve_mean_gains(self.model, observations[rows], reward, FEWEST_FOR_RESTART, trial)
        self._search(observations[rows], reward, 0, trial)

        def value_of(levels: Ints) -> Floats:
            weights = np.take_along_axis(reward.weights.T, levels, axis=0)
            return (self.metrics(observations[rows], levels).rates * weights + reward.savings[levels]).sum(axis=1)

        before = value_of(out.levels[rows])
        after = value_of(trial.levels)
        out.levels[rows[after > before]] = trial.levels[after > before]
        out.gaps[rows] = np.maximum(out.gaps[rows] - np.maximum(after - before, 0), 0)

    def _search(self, observations: Observations, reward: _Reward, max_boxes: int, out: SolvedSlots) -> None:
        bins = np.ascontiguousarray(observations, np.int64).reshape(len(observations), self.scenario.users, -1)
        binned_search.solve_slots(
            bins,
            self._tables,
            self._node_weights,
            reward.weights,
            reward.savings,
            max_boxes,
            out.levels,
            out.boxes,
            out.gaps,
        )


_SOLVERS: dict[type[RateModel], type[SlotSolver]] = {GainModel: _GainSolver, LinkModel: _BinSolver}


def solver_type(task: Task) -> type[SlotSolver]:
    """The solver for a task's objective and model."""
    return _MaxMinSolver if task.objective is MAX_MIN else _SOLVERS[task.channel_type.model_type]


def _why_too_large(task: Task, title: str) -> str | None:
    users = task.scenario.users
    levels = task.scenario.power_levels
    most = solver_type(task).max_entries
    if users <= MAX_USERS and users**2 * levels <= most:
        return None
    return (
        f"This scenario has {users:,} users with {levels} levels, and the slot search stops at {MAX_USERS} users and "
        f"{most:,} for users² × levels: reduce cells, users_per_cell or power_levels."
    )


def _why_no_model(task: Task, title: str) -> str | None:
    if CHANNELS[task.solved_channel].follows_model(task.scenario):
        return None
    return (
        f"{title} needs a channel whose rates follow from the observed gains, and channel={task.channel!r} does not "
        "say so: see its follows_model."
    )


SEARCHABLE_SLOTS = Need(_why_too_large, TooLargeError)
MODELLED_CHANNEL = Need(_why_no_model)
SLOT_SEARCH = (SOLVABLE, FULL_BUFFERS, MODELLED_CHANNEL, SEARCHABLE_SLOTS)
"""All that `slot_solver` needs."""


@lru_cache(maxsize=4)
def slot_solver(task: Task) -> SlotSolver:
    """The solver of a task's `solved_task`."""
    for need in SLOT_SEARCH:
        need.require(task, "The optimum of a single slot")
    return solver_type(task)(task.solved_task)
