"""The small linear programs behind the optimum, solved by HiGHS's simplex method."""

from dataclasses import dataclass

import highspy
import numpy as np

from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.metrics import Metrics
from solvers.optimum import simplex

_MAGNIFY = 100.0  # rows and costs of order one are scaled up, to reach past HiGHS's tightest tolerance
_LARGEST_ENTRY = 1e9


class _Program:
    """Maximise costs·x over x >= 0, with each row equal to its target. Re-solves start warm.

    Exact arithmetic takes over where HiGHS fails, or from the start with `exact`.
    """

    def __init__(self, targets: Floats, exact: bool) -> None:
        self._targets = targets
        self._exact = exact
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
    """The master's solution: how much of the time each of its policies is followed."""

    shares: Floats
    """One per policy. They add up to 1. With several groups of states, the shape is (policies, groups)."""
    objective: float
    """The mixture's."""
    constraints: Floats
    """The mixture's value of each constrained quantity."""
    multipliers: Floats
    """The dual price of each constraint."""


class Master:
    """The master program of column generation: the best mixture of the policies found so far.

    A constrained quantity may be bought at its multiplier's upper bound and sold at the lower one. That keeps the
    program feasible, and its multipliers inside those bounds.

    Args:
        floors: The least value of each constrained quantity, such as a user's rate.
        units: The typical size of each constraint.
        common: Maximise the lowest of those quantities, in place of the objective.
        exact: Solve in exact arithmetic, which is slow.
        group_weights: The probabilities of some groups of states. Each then mixes the policies in its own way, so that
            far fewer policies are needed. A policy's values are then given for each group, as its means there.

    Attributes:
        objectives: Shape (policies,). With groups, it and the next have a row for each group of each policy.
        constraints: Shape (policies, constraints).
    """

    def __init__(
        self,
        floors: Floats,
        units: Floats,
        common: bool = False,
        exact: bool = False,
        group_weights: Floats | None = None,
    ) -> None:
        self._floors = floors
        self._units = units
        self._common = common
        count = len(floors)
        self._weights = np.ones(1) if group_weights is None else group_weights
        self._has_groups = group_weights is not None
        groups = len(self._weights)
        # Rows: one per constraint, then each group's sum of shares. Variables: bought, sold, the common value, shares.
        self._program = _Program(np.append(np.zeros(count), np.ones(groups)), exact)
        trade = np.eye(count, count + groups)
        common_value = -trade.sum(axis=0) if common else np.zeros(count + groups)
        self._program.add(np.vstack([trade, -trade, common_value]))
        self.objectives: Floats = np.empty(0)
        self.constraints: Floats = np.empty((0, count))

    def knows(self, objective: float, constraints: Floats) -> bool:
        """Whether a policy with these values is in the master already, to within rounding."""
        same_objective = np.abs(self.objectives - objective) <= 1e-14 * abs(objective)
        same_constraints = (np.abs(self.constraints - constraints) <= 1e-14 * constraints).all(axis=1)
        return bool((same_objective & same_constraints).any())

    def add(self, objective: float | Floats, constraints: Floats) -> None:
        """Add a policy with these values."""
        self.objectives = np.append(self.objectives, objective)
        self.constraints = np.vstack([self.constraints, constraints])
        slacks = self._weights[:, None] * (_MAGNIFY * (constraints - self._floors) / self._units)
        self._program.add(np.hstack([slacks, np.eye(len(self._weights))]))

    def solve(self, low: Floats, high: Floats, scale: float) -> Mixture:
        """The best mixture.

        Args:
            low: The least that each multiplier may be.
            high: The most.
            scale: The objective's size. With `common` it must equal all `units`.
        """
        per_price = self._units / scale
        weights = np.resize(self._weights, len(self.objectives))
        gains = np.zeros_like(weights) if self._common else weights * (_MAGNIFY * (self.objectives / scale - 1))
        costs = np.concatenate([-high * per_price, low * per_price, [float(self._common)], gains])
        solution, prices = self._program.maximise(costs)
        shares = solution[-len(gains) :].reshape(-1, len(self._weights))
        shares = shares / shares.sum(axis=0)
        visits = weights * shares.ravel()
        return Mixture(
            shares=shares if self._has_groups else shares.ravel(),
            objective=float(visits @ self.objectives),
            constraints=visits @ self.constraints,
            multipliers=np.clip(prices[: len(per_price)] / per_price, low, high),
        )


def on_edge(multipliers: Floats, low: Floats, high: Floats, reach: Floats) -> bool:
    """Whether the trust region from `low` to `high`, of half-width `reach`, holds a multiplier back. Zero does not."""
    margin = np.minimum(high - multipliers, np.where(low > 0, multipliers - low, np.inf))
    return bool((margin < 1e-6 * reach).any())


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


def reassign(metrics: Metrics, shares: Floats, surplus: Floats, exact: bool) -> Floats:
    """Let each group of states choose its own shares of some policies, to raise the objective.

    Args:
        metrics: What each group adds under each policy, with the batch shape (groups, policies).
        shares: Shape (groups, policies): where the groups stand.
        surplus: The most by which each user's rate may fall.
        exact: Solve in exact arithmetic.

    Returns:
        The new shares. They are a vertex of a program with a coupling row per user, so no more groups than users mix.
    """
    groups, policies = shares.shape
    objective_changes, _ = _scaled_changes(metrics.objective[..., None], shares)
    rate_changes, rate_units = _scaled_changes(metrics.rates, shares)
    floor = -np.minimum(surplus, rate_units * _MAGNIFY * 2 * groups) / rate_units
    # Rounding must not put the present shares out of bounds.
    floor = np.minimum(floor, shares.ravel() @ rate_changes - 1e-15 * (shares.ravel() @ np.abs(rate_changes)))
    program = _Program(np.append(floor, np.ones(groups)), exact)
    program.add(np.hstack([rate_changes, np.repeat(np.eye(groups), policies, axis=0)]))
    program.add(-np.eye(len(floor), len(floor) + groups))  # each user's rate above its floor
    solution, _ = program.maximise(np.append(objective_changes, np.zeros(len(floor))))
    new_shares = solution[: shares.size].reshape(shares.shape)
    return new_shares / new_shares.sum(axis=1, keepdims=True)


def _scaled_changes(values: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """What each policy would change in each group's values (groups, policies, n), as rows, and each column's unit."""
    changes = values - np.einsum("gp,gpn->gn", shares, values)[:, None]
    units = np.abs(changes).max(axis=(0, 1)) / _MAGNIFY
    units[units == 0] = 1.0
    return (changes / units).reshape(shares.size, -1), units
