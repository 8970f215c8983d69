"""The small linear programs behind the optimum, solved by HiGHS's simplex method."""

from dataclasses import dataclass

import highspy
import numpy as np

from massive_mimo_env.inputs.arrays import Floats
from solvers.programs import simplex

_MAGNIFY = 100.0  # rows and costs of order one are scaled up, to reach past HiGHS's tightest tolerance
_LARGEST_ENTRY = 1e9


class _Program:
    """Maximise costs·x over x >= 0, with each row equal to its target. Re-solves start warm.

    Exact arithmetic takes over where HiGHS fails, or from the start with `exact`.
    """

    def __init__(self, targets: Floats, exact: bool) -> None:
        self._targets, self._exact = targets, exact
        self._columns: list[Floats] = []
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("solver", "simplex")
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
        self._highs.setOptionValue("dual_feasibility_tolerance", 1e-9)
        self._highs.setOptionValue("small_matrix_value", 1e-12)
        none = np.zeros(0, dtype=np.int32)
        self._highs.addRows(len(targets), targets, targets, 0, none, none, np.zeros(0))

    def add(self, columns: Floats) -> None:
        """Append variables; `columns` has a row for each."""
        self._columns.append(columns)
        self._exact |= bool(np.abs(columns).max() > _LARGEST_ENTRY)
        if self._exact:
            return
        count = len(columns)
        variable, row = (index.astype(np.int32) for index in np.nonzero(columns))
        starts = np.searchsorted(variable, np.arange(count)).astype(np.int32)
        zeros = np.zeros(count)
        self._highs.addCols(count, zeros, zeros, zeros + np.inf, len(row), starts, row, columns[variable, row])

    def maximise(self, costs: Floats) -> tuple[Floats, Floats]:
        """A vertex, and each row's price: how much the optimum falls as its target rises."""
        if not self._exact:
            self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), -costs)
            for _ in range(2):  # nearly equal columns can defeat a warm start
                self._highs.run()
                if self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                    solution = self._highs.getSolution()
                    return np.maximum(solution.col_value, 0), np.array(solution.row_dual)
                self._highs.clearSolver()
        return simplex.maximise(costs, np.vstack(self._columns).T, self._targets)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Shares of the master's policies, the figures that they give, and the multipliers that price them."""

    shares: Floats
    figures: Floats
    multipliers: Floats


class Master:
    """The best mixture of the policies found so far.

    It maximises EE subject to rates >= `floors` or, with `common`, the lowest of the rates. Rate
    may be bought at the multipliers' upper bounds and sold at their lower ones, which keeps the
    program feasible and its multipliers inside those bounds. `units` are the rates' typical sizes.
    """

    def __init__(self, floors: Floats, units: Floats, common: bool, exact: bool) -> None:
        self._floors, self._units, self._common = floors, units, common
        users = len(floors)
        self._program = _Program(np.append(np.zeros(users), 1.0), exact)
        # Rows: one per user, then the shares' sum. Variables: bought, sold, the common rate, the shares.
        trade = np.eye(users, users + 1)
        self._program.add(np.vstack([trade, -trade, -trade.sum(axis=0) * common]))
        self._figures = np.empty((0, 1 + users))

    def knows(self, figures: Floats) -> bool:
        """Whether a policy with these figures is in the master already, to within rounding."""
        return bool((np.abs(self._figures - figures) <= 1e-14 * figures).all(axis=1).any())

    def add(self, figures: Floats) -> None:
        self._figures = np.vstack([self._figures, figures])
        self._program.add(np.append(_MAGNIFY * (figures[1:] - self._floors) / self._units, 1.0)[None])

    def solve(self, low: Floats, high: Floats, scale: float) -> Mixture:
        """`scale` is the objective's size; with `common` it must equal all `units`."""
        per_price = self._units / scale
        gains = _MAGNIFY * (self._figures[:, 0] / scale - 1) * (not self._common)
        x, prices = self._program.maximise(np.concatenate([-high * per_price, low * per_price, [self._common], gains]))
        shares = x[-len(gains) :] / x[-len(gains) :].sum()
        return Mixture(shares, shares @ self._figures, np.clip(prices[:-1] / per_price, low, high))


def widest_margin(slacks: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
    """The largest t at which a mixture of the rows of `slacks` reaches t·`weights`, its shares, and the prices."""
    policies, count = slacks.shape
    # Rows of weight 0 may have been met only to within rounding.
    program = _Program(np.append(np.where(weights > 0, 0.0, -1e-9 * _MAGNIFY), 1.0), exact=False)
    program.add(np.column_stack([_MAGNIFY * slacks, np.ones(policies)]))
    program.add(np.vstack([np.append(-weights, 0), np.append(weights, 0), -np.eye(count, count + 1)]))
    x, prices = program.maximise(np.r_[np.zeros(policies), 1.0, -1.0, np.zeros(count)])
    shares = x[:policies] / x[:policies].sum()
    return float(x[policies] - x[policies + 1]) / _MAGNIFY, shares, np.maximum(prices[:-1], 0)


def reassign(figures: Floats, shares: Floats, surplus: Floats, exact: bool) -> Floats:
    """Let each group of states choose its own shares of some policies, to gain EE.

    `figures` is (groups, policies, 1 + U), and `shares` (groups, policies) is where they stand. No
    user's rate may fall by more than its `surplus`. The answer is a vertex of a program with U
    coupling rows, so at most U groups still mix.
    """
    groups, policies, _ = figures.shape
    change = figures - np.einsum("gp,gpf->gf", shares, figures)[:, None]
    size = np.abs(change).max(axis=(0, 1)) / _MAGNIFY
    size[size == 0] = 1.0
    change = (change / size).reshape(groups * policies, -1)
    floor = -np.minimum(surplus, size[1:] * _MAGNIFY * 2 * groups) / size[1:]
    # Rounding must not put the present shares out of bounds.
    floor = np.minimum(floor, shares.ravel() @ change[:, 1:] - 1e-15 * (shares.ravel() @ np.abs(change[:, 1:])))
    program = _Program(np.append(floor, np.ones(groups)), exact)
    program.add(np.hstack([change[:, 1:], np.repeat(np.eye(groups), policies, axis=0)]))
    program.add(-np.eye(len(floor), len(floor) + groups))  # each user's rate above its floor
    x = program.maximise(np.append(change[:, 0], np.zeros(len(floor))))[0][: len(change)].reshape(groups, policies)
    return x / x.sum(axis=1, keepdims=True)
