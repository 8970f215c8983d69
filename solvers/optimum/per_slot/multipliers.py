"""The optimal multipliers on a sample of slots. They minimise the dual function D.

    D(ρ) = mean over slots of max_a [objective + Σ_u ρ_u·(C_u − min_rate_u)].

With many distinct slots D is all but smooth, and L-BFGS-B needs few steps. Where it ends at a kink, the master
program of `solve` goes on from the policies that it met. In a large network a slot only climbs from its last
action: an error in ρ raises D only in second order, and D is measured afresh, with proofs.
"""

from operator import attrgetter
from typing import NamedTuple

import numpy as np

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from massive_mimo_env.tasks import origin_of_limits
from solvers.errors import InfeasibleError
from solvers.optimum.master import Master
from solvers.optimum.per_slot.solver import SlotSolver
from solvers.optimum.per_slot.symmetry import class_means, classes_of
from solvers.progress import Bar, track

_RATE_TOLERANCE = 3e-4  # relative, as is the gap
_GAP = 1e-5
_STEPS = 80
_MASTER_STEPS = 40
_HIGHEST = 1e6  # multiplier, in units of the objective per rate


class _SettledError(Exception):
    """Ends the descent."""


class _Point(NamedTuple):
    """One evaluation of D. Rates and multipliers are by class of users."""

    value: float
    multipliers: Floats
    objective: float
    """The mean of the best actions."""
    total_rates: Floats


class _Dual:
    """D on one sample. `points` keeps every evaluation."""

    def __init__(self, solver: SlotSolver, observations: Observations, max_boxes: int, bar: Bar) -> None:
        self._solver = solver
        self._observations = observations
        self._max_boxes = max_boxes
        self._bar = bar
        self._levels: Ints | None = None
        self.classes = classes_of(solver.scenario)
        self.sizes = np.bincount(self.classes)
        self.total_floors = self.sizes * class_means(self.classes, solver.scenario.min_rates)
        self.points: list[_Point] = []

    def _best_actions(self, multipliers: Floats, objective_price: float = 1.0) -> tuple[float, Floats]:
        """The mean objective of the best actions, and each class's total rate."""
        solver = self._solver
        per_user = multipliers[self.classes]
        self._levels = solver.best(self._observations, per_user, self._max_boxes, self._levels, objective_price).levels
        means = solver.metrics(self._observations, self._levels).mean()
        self._bar.update(1, f"step {self._bar.done + 1:.0f}")
        return float(means.objective), np.bincount(self.classes, means.rates).astype(float)

    def at(self, multipliers: Floats) -> _Point:
        """Evaluate D. Raises `_SettledError` if the minimum rates are met as they should be."""
        objective, total_rates = self._best_actions(multipliers)
        spare_rates = total_rates - self.total_floors
        point = _Point(float(objective + multipliers @ spare_rates), multipliers.copy(), objective, total_rates)
        self.points.append(point)
        if point.value < self._solver.model.lowest_objective:  # D is above the objective of every feasible policy
            raise self._infeasible(multipliers)
        errors = np.where(multipliers > 0, np.abs(spare_rates), -spare_rates)
        if (errors <= _RATE_TOLERANCE * self.total_floors).all():
            raise _SettledError
        return point

    @property
    def lowest(self) -> _Point:
        return min(self.points, key=attrgetter("value"))

    @property
    def unit(self) -> float:
        """A typical multiplier: the objective per rate at the first point, or the cost of power per rate."""
        if cost := self._solver.model.usual_power_cost:
            return cost / self.total_floors.sum()
        return self.points[0].objective / self.points[0].total_rates.sum()

    def size_of(self, value: float) -> float:
        """See `Network.objective_size`."""
        return self._solver.model.objective_size(value)

    def _infeasible(self, multipliers: Floats) -> InfeasibleError:
        """Any weighted mean of the rates, maximised, is at least the highest common rate."""
        weights = multipliers / multipliers.max() + 0.01
        highest = np.inf
        for step in range(30):
            _, total_rates = self._best_actions(weights, objective_price=0.0)
            mean = weights @ total_rates / (weights @ self.sizes)
            highest = min(highest, mean)
            weights = weights * np.exp((1 - total_rates / self.sizes / mean) * 6 / (2 + step) ** 0.5)
        return InfeasibleError(
            f"No policy meets min_rate={checks.show(self._solver.scenario.min_rate)} on a sample of "
            f"{len(self._observations):,} slots. The most that all users can have at once is about {highest:.3g} "
            f"bit/s/Hz: lower min_rate.{origin_of_limits(self._solver.scenario)}",
            float(highest),
        )


def sample_multipliers(solver: SlotSolver, observations: Observations, max_boxes: int = 0) -> Floats:
    """The optimal multiplier of each user on a sample of slots.

    Args:
        solver: The slot solver of the task.
        observations: Shape (slots, links).
        max_boxes: Of each slot's search.

    Raises:
        InfeasibleError: No policy meets `min_rate` on the sample.
    """
    if not solver.scenario.constrained:
        return np.zeros(solver.scenario.users)
    with track("Finding the multipliers") as bar:
        dual = _Dual(solver, observations, max_boxes, bar)
        try:
            _descend(dual)
            _cutting_planes(dual)
        except _SettledError:
            return dual.points[-1].multipliers[dual.classes]
    return dual.lowest.multipliers[dual.classes]


def _descend(dual: _Dual) -> None:
    """L-BFGS-B in x = ln(1 + ρ/unit), since rates grow with the logarithm of their price."""
    from scipy.optimize import minimize  # it takes long to import, and most commands never need it

    zeros = np.zeros(len(dual.sizes))
    dual.at(zeros)
    stretch = np.sqrt(dual.sizes)

    def value_and_gradient(x: Floats) -> tuple[float, Floats]:
        point = dual.at(dual.unit * np.expm1(x / stretch))
        spare_rates = point.total_rates - dual.total_floors
        return point.value / dual.unit, spare_rates * (1 + point.multipliers / dual.unit) / stretch

    bounds = [(0, np.log(_HIGHEST) * each) for each in stretch]
    options = {"maxfun": _STEPS, "maxls": 6, "maxcor": 30, "ftol": 1e-9}
    minimize(value_and_gradient, zeros, jac=True, method="L-BFGS-B", bounds=bounds, options=options)


def _cutting_planes(dual: _Dual) -> None:
    """The master program on all points so far, in a trust region around the lowest."""
    first = dual.points[0]
    master = Master(dual.total_floors, first.total_rates + dual.total_floors)
    reach = 0.1
    for _ in range(_MASTER_STEPS):
        for point in dual.points[len(master.objectives) :]:
            master.add(point.objective, point.total_rates)
        centre = dual.lowest
        width = reach * (centre.multipliers + dual.unit)
        low = np.maximum(centre.multipliers - width, 0)
        multipliers = master.solve(
            low, centre.multipliers + width, max(map(dual.size_of, (first.objective, centre.value)))
        ).multipliers
        promised = (master.objectives + (master.constraints - dual.total_floors) @ multipliers).max()
        if centre.value - promised <= _GAP * dual.size_of(centre.value):
            return
        reach *= 2 if dual.at(multipliers).value < centre.value else 0.6
