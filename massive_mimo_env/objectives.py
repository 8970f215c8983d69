"""What a task maximises: a sum over users of a term that depends on the user's rate and power.

An objective gives either `terms` or `weights`. With `terms`, the envs step and agents train, but solvers may assume
nothing, so there is no optimum and no score. `weights` promises the form that the solvers' mathematics needs:

    objective = Σ_u weights[u, level of u] · rate_u − power_price · p_u

Methods that choose powers between the levels write the weight out again, and use `counts_power` to know which.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from massive_mimo_env.inputs.arrays import Floats

if TYPE_CHECKING:  # a scenario checks its objective, so its package imports this module
    from massive_mimo_env.scenario.parameters import Parameters


@dataclass(frozen=True)
class Objective:
    """One quantity that a task can maximise."""

    name: str
    """As a sentence has it."""
    short_name: str
    """As a narrow column has it."""
    unit: str
    """The unit of the objective's value."""
    multiplier_unit: str
    """The unit of a minimum rate's Lagrange multiplier."""
    info_key: str
    """The objective's key in the env's `info`."""
    weights: Callable[["Parameters"], Floats] | None = None
    """Gives the value of 1 bit/s/Hz for each user at each of its power levels, shape (users, levels)."""
    counts_power: bool | None = None
    """True promises that a weight is 1 / (transmit power + circuit power), and false that it is 1."""
    terms: Callable[["Parameters", Floats, Floats], Floats] | None = None
    """Gives each user's term from the rates and the powers in mW, all of shape (..., users)."""
    power_price: float = 0.0
    """With `weights`: what each mW of transmit power takes from the objective."""
    needs_limits: bool = False
    """Whether a scenario without any limit is refused."""
    is_sum: bool = True
    """If false, its `terms` are only shares of a value that all users set together. It then takes no limits, no queues
    and no bins, and methods that work on users' own terms refuse it."""

    def __post_init__(self) -> None:
        if (self.weights is None) == (self.terms is None):
            raise ValueError(f"The objective {self.name!r} needs either weights or terms, and not both.")
        if self.power_price < 0 or (self.power_price and (self.terms or self.counts_power is not None)):
            raise ValueError(
                f"power_price={self.power_price} of the objective {self.name!r} is not valid: give a positive one "
                "beside weights, and leave counts_power out."
            )

    @property
    def label(self) -> str:
        """The objective's name and unit, for an axis."""
        return f"{self.name} ({self.unit})"

    @property
    def heading(self) -> str:
        """The name and the unit, for the start of a table's row."""
        return f"{self.name.capitalize()} ({self.unit})"

    @property
    def short_heading(self) -> str:
        """The short name and the unit, for a table's column."""
        return f"{self.short_name[0].upper()}{self.short_name[1:]} ({self.unit})"


def per_consumed_mw(scenario: "Parameters") -> Floats:
    """The weights of the energy efficiency."""
    # A user that is off has no rate, so any weight will do. That of the next level is finite without circuit power.
    powers_mw = np.maximum(scenario.powers_mw, scenario.lowest_power_on_mw)
    return 1 / (powers_mw + scenario.circuit_powers_mw[:, None])


def _equal_weights(scenario: "Parameters") -> Floats:
    return np.ones((scenario.users, scenario.power_levels))


def _no_weights(scenario: "Parameters") -> Floats:
    return np.zeros((scenario.users, scenario.power_levels))


def _shares_of_lowest_rate(scenario: "Parameters", rates: Floats, powers_mw: Floats) -> Floats:
    return np.repeat(rates.min(axis=-1, keepdims=True) / scenario.users, scenario.users, axis=-1)


ENERGY_EFFICIENCY = Objective(
    name="energy efficiency",
    short_name="EE",
    unit="bit/s/Hz per mW",
    multiplier_unit="1/mW",
    info_key="energy_efficiency",
    weights=per_consumed_mw,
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

MIN_POWER = Objective(
    name="negative total power",
    short_name="negative power",
    unit="mW",
    multiplier_unit="mW per bit/s/Hz",
    info_key="negative_power_mw",
    weights=_no_weights,
    power_price=1.0,
    needs_limits=True,
)

MAX_MIN = Objective(
    name="lowest rate",
    short_name="lowest rate",
    unit="bit/s/Hz",
    multiplier_unit="no unit",
    info_key="lowest_rate",
    terms=_shares_of_lowest_rate,
    is_sum=False,
)
"""The mean of each slot's lowest rate. It has a solver of its own."""

OBJECTIVES = {"energy-efficiency": ENERGY_EFFICIENCY, "sum-rate": SUM_RATE, "min-power": MIN_POWER, "max-min": MAX_MIN}
"""By the name that `objective=` takes."""


def objective_of(scenario: "Parameters") -> Objective:
    """The objective of a scenario."""
    return OBJECTIVES[scenario.objective]


def maximises_efficiency(scenario: "Parameters") -> bool:
    """Whether the objective is the EE. Otherwise the EE has to be computed beside it."""
    return objective_of(scenario) is ENERGY_EFFICIENCY


def minimises_power(scenario: "Parameters") -> bool:
    """Whether the objective is minus the total transmit power."""
    return objective_of(scenario) is MIN_POWER
