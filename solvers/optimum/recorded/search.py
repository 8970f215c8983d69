"""The constrained optimum on listed slots, by column generation.

Each sweep solves every slot at some multipliers. That gives a policy, and an upper bound: the mean of the slots' best
rewards, with whatever an unproved slot could still gain. The master program mixes the policies so far, separately in
each group of slots, and its prices are the next multipliers.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats, Ints, pieces
from solvers.errors import InfeasibleError
from solvers.optimum.master import Master, Mixture, on_edge
from solvers.optimum.per_slot import optimum
from solvers.optimum.per_slot.multipliers import sample_multipliers
from solvers.optimum.per_slot.solver import slot_solver
from solvers.optimum.recorded.expectation import samples_of
from solvers.optimum.recorded.policy import Choices, keys_of
from solvers.progress import Bar

_GROUPS = 256
_MOST_SWEEPS = 200
_USUAL_SWEEPS = 20  # with limits
_WORK = 5e7  # in the units of `SlotSolver.cost`, if no slot is proved
_GAP = 2e-7  # relative
_OF_UNPROVED_GAP = 1e-3  # beside what unproved slots may still gain, so much more does not matter
_RATE_TOLERANCE = 1e-9  # relative
_FIRST_REACH = 0.1  # of the trust region, as a share of the multipliers
_MOST_REACH = 1e9
_FIRST_SLOTS = 4000  # that give the first multipliers


class _Sweep(NamedTuple):
    """The best actions found at some multipliers."""

    multipliers: Floats
    levels: Ints
    """Shape (distinct slots, users)."""
    value: float
    """The mean Lagrangian of those levels."""
    gap: float
    """The most that better actions could add to it."""
    unproved: float
    """The share of slots without a proof."""


class RecordedSearch:
    """Maximises the objective subject to `min_rate`.

    Args:
        task: One without queues, whose slots are listed.
        common: Maximise instead the rate that all users get at once.

    Attributes:
        best: After `run`, the best feasible mixture, or `None` if none was found.
        settled: Whether no mixture of the actions that a sweep can find is better.
        sweeps: All that were made.
        max_boxes: Of each slot's search.
    """

    def __init__(self, task: Task, common: bool = False) -> None:
        self._solver = slot_solver(task)
        self._common = common
        self._samples = samples_of(task)
        # A policy cannot tell equal samples apart, so they are one slot.
        self._keys, self._rows, repeats = np.unique(keys_of(self._samples), return_index=True, return_counts=True)
        self._weights = repeats / len(self._samples)
        self._groups = np.arange(len(self._keys)) % _GROUPS
        self._group_weights = np.bincount(self._groups, self._weights).astype(float)
        self._objective_price = 0.0 if common else 1.0
        self._floors = np.zeros(task.scenario.users) if common else task.scenario.min_rates
        self._start = self._first_multipliers()
        self.max_boxes = self._affordable_boxes()
        self.sweeps: list[_Sweep] = []
        self.best: Mixture | None = None
        self.settled = False

    def _first_multipliers(self) -> Floats:
        users = len(self._floors)
        if self._common:
            return np.full(users, 1 / users)
        if self._floors.any():
            some = self._samples[self._rows[:_FIRST_SLOTS]]
            with suppress(InfeasibleError):  # that is no proof for all slots
                return sample_multipliers(self._solver, some)
        return np.zeros(users)

    def _affordable_boxes(self) -> int:
        """The boxes that a slot may take: as many as in a sampled optimum, or more where the samples are few."""
        sweeps = _USUAL_SWEEPS if self._floors.any() or self._common else 1
        boxes = min(int(_WORK / (self._solver.cost * len(self._keys) * sweeps)), optimum.MAX_BOXES)
        return max(boxes, optimum.effort_for(self._solver, self._start).boxes)

    @property
    def centre(self) -> _Sweep:
        """The sweep with the lowest Lagrangian."""
        return min(self.sweeps, key=lambda sweep: sweep.value)

    @property
    def bound(self) -> float:
        """No feasible policy has a higher objective."""
        return min(sweep.value + sweep.gap for sweep in self.sweeps)

    def _sweep(self, multipliers: Floats) -> tuple[Floats, Floats]:
        """Solve all slots. Returns each group's mean objective and mean rates."""
        solver = self._solver
        start = self.centre.levels if self.sweeps else None
        levels = np.empty((len(self._rows), len(multipliers)), np.int16)
        sums = np.zeros((len(self._group_weights), 1 + len(multipliers)))
        gap = 0.0
        unproved = 0.0
        for rows in pieces(self._samples[: len(self._rows)]):
            observations = self._samples[self._rows[rows]]
            weights = self._weights[rows]
            first = None if start is None else start[rows]
            solved = solver.best(observations, multipliers, self.max_boxes, first, self._objective_price)
            metrics = solver.metrics(observations, solved.levels)
            np.add.at(sums, self._groups[rows], weights[:, None] * np.column_stack([metrics.objective, metrics.rates]))
            levels[rows] = solved.levels
            gap += float(weights @ solved.gaps)
            unproved += float(weights @ solved.unproved)
        objective, *rates = sums.sum(axis=0)
        value = self._objective_price * objective + multipliers @ (np.array(rates) - self._floors)
        self.sweeps.append(_Sweep(multipliers, levels, float(value), float(gap), float(unproved)))
        means = sums / self._group_weights[:, None]
        return means[:, 0], means[:, 1:]

    def run(self, bar: Bar) -> "RecordedSearch":
        """Search until no sweep can gain, or the limits are out of reach, and report to `bar`. Returns itself."""
        model = self._solver.model
        objectives, rates = self._sweep(self._start)
        mean_rates = self._group_weights @ rates
        if self._common:
            scale = float(mean_rates.mean())
            units = np.full(len(mean_rates), scale)
        else:
            scale = model.objective_size(float(self._group_weights @ objectives)) or 1.0
            units = np.where(self._floors > 0, self._floors, 1.0)
        master = Master(self._floors, units, self._common, group_weights=self._group_weights)
        is_priced = (self._floors > 0) | self._common
        usual_multiplier = max(scale, self._objective_price * model.usual_power_cost) / units.sum()
        reach = _FIRST_REACH
        while True:
            master.add(objectives, rates)
            centre = self.centre
            width = reach * (centre.multipliers + usual_multiplier)
            low = np.maximum(centre.multipliers - width, 0)
            high = np.where(is_priced, centre.multipliers + width, 0)
            mixture = master.solve(low, high, scale)
            gap = self._gap_of(mixture)
            bar.update(detail=f"sweep {len(self.sweeps)}" + (f", gap {gap:.1e}" if self.best else ""))
            is_hopeless = centre.value < model.lowest_objective and not self._common
            self.settled = gap <= _GAP
            if self.settled or is_hopeless or reach > _MOST_REACH or len(self.sweeps) == _MOST_SWEEPS:
                return self
            objectives, rates = self._sweep(mixture.multipliers)
            is_held_back = on_edge(*(each[is_priced] for each in (mixture.multipliers, low, high, width)))
            if self.sweeps[-1].value > centre.value + _GAP * scale:
                reach *= 0.7
            elif is_held_back:
                reach *= 3

    def _gap_of(self, mixture: Mixture) -> float:
        """How far the best feasible mixture is from the lowest Lagrangian. It keeps this one, if that is the best."""
        is_feasible = (mixture.constraints >= self._floors * (1 - _RATE_TOLERANCE)).all()
        if is_feasible and (self.best is None or self.value_of(mixture) > self.value_of(self.best)):
            self.best = mixture
        if self.best is None:
            return np.inf
        value = self.value_of(self.best)
        size = value if self._common else self._solver.model.objective_size(value)
        return (self.centre.value - value - _OF_UNPROVED_GAP * self.centre.gap) / max(size, 1e-300)

    def value_of(self, mixture: Mixture) -> float:
        """What is maximised."""
        return float(mixture.constraints.min()) if self._common else mixture.objective

    def choices(self, mixture: Mixture) -> Choices:
        """A mixture as a table. Sweeps that agree in a slot make one row."""
        sweeps, slots = np.nonzero((mixture.shares > 0)[:, self._groups])
        levels = np.empty((len(slots), len(self._floors)), np.int64)
        for number in np.unique(sweeps):
            levels[sweeps == number] = self.sweeps[number].levels[slots[sweeps == number]]
        distinct, which = np.unique(np.column_stack([slots, levels]), axis=0, return_inverse=True)
        shares = np.bincount(which.ravel(), mixture.shares[sweeps, self._groups[slots]])
        slots = distinct[:, 0]
        probabilities = shares / np.bincount(slots, shares)[slots]
        order = np.lexsort((-probabilities, slots))
        return Choices(self._keys[slots[order]], distinct[order, 1:].astype(np.int16), probabilities[order])
