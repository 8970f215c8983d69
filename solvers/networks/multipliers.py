"""The optimal multipliers on a sample of slots: those that minimise the dual function

    D(ρ) = mean over slots of max_a [EE + Σ_u ρ_u·(C_u − min_rate_u)].

With many distinct slots D is all but smooth, and L-BFGS-B needs few steps. Where it ends at a kink, the master
program of `solve` goes on from the policies that it met. In a large network a slot only climbs from its last
action: an error in ρ raises D only in second order, and D is measured afresh, with proofs.
"""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from solvers.basics.errors import InfeasibleError
from solvers.basics.progress import Bar, track
from solvers.networks.solver import SlotSolver
from solvers.networks.symmetry import class_means, classes_of
from solvers.programs.master import Master

_RATE_TOLERANCE, _GAP = 3e-4, 1e-5  # both relative
_STEPS, _MASTER_STEPS = 80, 40
_HIGHEST = 1e6  # multiplier, in units of EE per rate


class _SettledError(Exception):
    """Ends the descent."""


class _Dual:
    """D on one sample, by class of users. It keeps every point that it was asked for."""

    def __init__(self, solver: SlotSolver, states: Any, limit: int, bar: Bar) -> None:
        self._solver, self._states, self._limit, self._bar = solver, states, limit, bar
        self.classes = classes_of(solver.scenario)
        self.sizes, self.floors = np.bincount(self.classes), class_means(self.classes, solver.scenario.min_rates)
        self._levels: Any = None
        self.points: list[tuple[float, Floats, Floats]] = []

    def figures(self, prices: Floats, efficiency: float = 1.0) -> Floats:
        """EE, then each class's total rate."""
        self._levels, _ = self._solver.best(self._states, prices[self.classes], self._limit, self._levels, efficiency)
        means = self._solver.figures(self._states, self._levels).mean(axis=0)
        self._bar.update(1, f"step {self._bar.done + 1:.0f}")
        return np.append(means[0], np.bincount(self.classes, means[1:]))

    def at(self, prices: Floats) -> tuple[float, Floats]:
        """D and its slopes. Raises `_SettledError` if the minimum rates are met as they should be."""
        figures = self.figures(prices)
        slopes = figures[1:] - self.sizes * self.floors
        self.points.append((float(figures[0] + prices @ slopes), prices.copy(), figures))
        if self.points[-1][0] < 0:  # D is above the EE of every feasible policy
            raise self._infeasible(prices)
        if (np.where(prices > 0, np.abs(slopes), -slopes) <= _RATE_TOLERANCE * self.sizes * self.floors).all():
            raise _SettledError
        return self.points[-1][0], slopes

    def _infeasible(self, prices: Floats) -> InfeasibleError:
        """Any weighted mean of the rates, maximised, is at least the highest common rate."""
        weights, highest = prices / prices.max() + 0.01, np.inf
        for step in range(30):
            totals = self.figures(weights, 0.0)[1:]
            mean = weights @ totals / (weights @ self.sizes)
            highest, weights = (
                min(highest, mean),
                weights * np.exp((1 - totals / self.sizes / mean) * 6 / (2 + step) ** 0.5),
            )
        return InfeasibleError(
            f"No policy meets min_rate={checks.show(self._solver.scenario.min_rate)} on a sample of "
            f"{len(self._states):,} slots. The most that all users can have at once is about {highest:.3g} bit/s/Hz: "
            "lower min_rate.",
            float(highest),
        )


def sample_multipliers(solver: SlotSolver, states: Any, limit: int = 0) -> Floats:
    """One per user. `limit` is that of each slot's search. Raises `InfeasibleError`."""
    if not solver.scenario.constrained:
        return np.zeros(solver.scenario.users)
    with track("Finding the multipliers") as bar:
        dual = _Dual(solver, states, limit, bar)
        try:
            _descend(dual)
            _cut(dual)
        except _SettledError:
            return dual.points[-1][1][dual.classes]
    return min(dual.points, key=lambda point: point[0])[1][dual.classes]


def _descend(dual: _Dual) -> None:
    """In x = ln(1 + ρ/unit), since rates grow with the logarithm of their price."""
    dual.at(0 * dual.floors)
    free = dual.points[0][2]
    unit, stretch = free[0] / free[1:].sum(), np.sqrt(dual.sizes)

    def objective(x: Floats) -> tuple[float, Floats]:
        prices = unit * np.expm1(x / stretch)
        value, slopes = dual.at(prices)
        return value / unit, slopes * (1 + prices / unit) / stretch

    bounds = [(0, np.log(_HIGHEST) * each) for each in stretch]
    options = {"maxfun": _STEPS, "maxls": 6, "maxcor": 30, "ftol": 1e-9}
    minimize(objective, 0 * dual.floors, jac=True, method="L-BFGS-B", bounds=bounds, options=options)


def _cut(dual: _Dual) -> None:
    free = dual.points[0][2]
    master, known = Master(dual.sizes * dual.floors, free[1:] + dual.sizes * dual.floors, False, False), 0
    unit, reach = free[0] / free[1:].sum(), 0.1
    for _ in range(_MASTER_STEPS):
        for _, _, figures in dual.points[known:]:
            master.add(figures)
        known, (best, centre, _) = len(dual.points), min(dual.points, key=lambda point: point[0])
        width = reach * (centre + unit)
        prices = master.solve(np.maximum(centre - width, 0), centre + width, free[0]).multipliers
        lowest = max(figures[0] + prices @ (figures[1:] - dual.sizes * dual.floors) for _, _, figures in dual.points)
        if best - lowest <= _GAP * best:
            return
        reach *= 2 if dual.at(prices)[0] < best else 0.6
