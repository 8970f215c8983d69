"""The result that `solve` and `value_iteration` share."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from massive_mimo_env import Scenario
from massive_mimo_env.inputs.arrays import Floats, Ints
from solvers.policies.table import TablePolicy

CERTIFIED_GAP = 1e-6
RATE_TOLERANCE = 1e-8  # relative: the precision to which rates are computed


def meets_min_rate(scenario: Scenario, rates: Floats) -> bool:
    return bool(np.all(rates >= scenario.min_rates * (1 - RATE_TOLERANCE)))


def worst_shortfall(scenario: Scenario, rates: Floats) -> float:
    """The most by which a user misses its minimum rate; zero within the tolerance."""
    return 0.0 if meets_min_rate(scenario, rates) else float((scenario.min_rates - rates).max())


@dataclass(frozen=True, eq=False)
class Solution:
    """A policy and its exact figures. Figures are per slot: (1−λ) times the discounted sum."""

    policy: TablePolicy
    energy_efficiency: float
    """In bit/s/Hz per mW."""
    rates: Floats
    """Per user, in bit/s/Hz."""
    multipliers: Floats
    """Per user, in 1/mW."""
    upper_bound: float
    """No feasible policy has a higher energy efficiency."""
    converged: bool
    """For `solve`, that the certificate holds; for `value_iteration`, only that its stop rule fired."""
    iterations: int
    """Sweeps over all states for `solve`; multiplier updates for `value_iteration`."""
    values: Floats | None = field(default=None, repr=False)
    """From `value_iteration`: the discounted sum of the Lagrangian, from each flat state."""
    multiplier_history: Floats | None = field(default=None, repr=False)
    """From `value_iteration`: the multipliers at each update, shape (iterations, U)."""

    @property
    def discounted_return(self) -> float:
        """The paper's expected discounted total reward: EE / (1−λ)."""
        return self.energy_efficiency / (1 - self.policy.scenario.discount)

    @property
    def feasible(self) -> bool:
        return meets_min_rate(self.policy.scenario, self.rates)

    @property
    def worst_shortfall(self) -> float:
        return worst_shortfall(self.policy.scenario, self.rates)

    @property
    def gap(self) -> float:
        """The share of `upper_bound` that the policy misses. Only an infeasible one makes it negative."""
        return 1 - self.energy_efficiency / self.upper_bound

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Ints, Any]:
        """That of `policy`."""
        return self.policy.predict(observation, state, episode_start, deterministic)

    def to_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON."""
        return {
            "energy_efficiency": self.energy_efficiency,
            "rates": self.rates.tolist(),
            "discounted_return": self.discounted_return,
            "multipliers": self.multipliers.tolist(),
            "upper_bound": self.upper_bound,
            "gap": self.gap,
            "worst_shortfall": self.worst_shortfall,
            "feasible": self.feasible,
            "converged": self.converged,
            "iterations": self.iterations,
        }
