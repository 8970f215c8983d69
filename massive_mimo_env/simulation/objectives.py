"""What a task maximises: a weighted sum of the users' rates.

    objective = Σ_u weights[u, level of u] · rate_u

The envs, the kernels and the solvers all read these weights, so the formula of an objective stands here alone.
The solvers rely on one rule: a user's weight never rises with its level.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.scenario import Scenario


@dataclass(frozen=True)
class Objective:
    """One quantity that a task can maximise."""

    name: str
    """As a sentence has it."""
    short_name: str
    """As a narrow column has it."""
    unit: str
    """That of its value."""
    multiplier_unit: str
    """That of a minimum rate's Lagrange multiplier."""
    info_key: str
    """Its key in the env's `info`."""
    weights: Callable[[Scenario], Floats]
    """Gives the value of 1 bit/s/Hz for each user at each of its power levels, shape (users, levels)."""
    counts_power: bool
    """Whether a rate is divided by the power consumed. It is for methods that choose powers between the levels."""

    @property
    def label(self) -> str:
        """Its name and unit, for an axis."""
        return f"{self.name} ({self.unit})"

    @property
    def heading(self) -> str:
        """The same, for the start of a table's row."""
        return f"{self.name.capitalize()} ({self.unit})"

    @property
    def short_heading(self) -> str:
        """The same, for a table's column."""
        return f"{self.short_name[0].upper()}{self.short_name[1:]} ({self.unit})"


def _per_consumed_mw(scenario: Scenario) -> Floats:
    # A user that is off has no rate, so any weight will do. That of the next level is finite without circuit power.
    powers_mw = np.maximum(scenario.powers_mw, scenario.lowest_power_on_mw)
    return 1 / (powers_mw + scenario.circuit_powers_mw[:, None])


def _equal_weights(scenario: Scenario) -> Floats:
    return np.ones((scenario.users, scenario.power_levels))


ENERGY_EFFICIENCY = Objective(
    name="energy efficiency",
    short_name="EE",
    unit="bit/s/Hz per mW",
    multiplier_unit="1/mW",
    info_key="energy_efficiency",
    weights=_per_consumed_mw,
    counts_power=True,
)
"""EE: the sum over users of rate / (transmit power + circuit power)."""

SUM_RATE = Objective(
    name="sum rate",
    short_name="sum rate",
    unit="bit/s/Hz",
    multiplier_unit="no unit",
    info_key="sum_rate",
    weights=_equal_weights,
    counts_power=False,
)

OBJECTIVES = {"energy-efficiency": ENERGY_EFFICIENCY, "sum-rate": SUM_RATE}
"""By the name that `objective=` takes."""


def objective_of(scenario: Scenario) -> Objective:
    """The objective of a scenario."""
    return OBJECTIVES[scenario.objective]


def maximises_efficiency(scenario: Scenario) -> bool:
    """Whether the objective is the EE. Otherwise the EE has to be computed beside it."""
    return objective_of(scenario) is ENERGY_EFFICIENCY
