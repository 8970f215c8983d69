"""What a task maximises: a weighted sum of the users' rates.

    objective = Σ_u weights[u, level of u] · rate_u

The envs, the kernels and the solvers all read these weights, so the formula of an objective stands here alone.
"""

from collections.abc import Callable
from dataclasses import dataclass

from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.scenario import Scenario


@dataclass(frozen=True)
class Objective:
    """One quantity that a task can maximise."""

    name: str
    """As a message or a label has it."""
    unit: str
    """That of its value."""
    weights: Callable[[Scenario], Floats]
    """Gives the value of 1 bit/s/Hz for each user at each of its power levels, shape (users, levels)."""


def _per_consumed_mw(scenario: Scenario) -> Floats:
    return 1 / (scenario.powers_mw + scenario.circuit_powers_mw[:, None])


ENERGY_EFFICIENCY = Objective("energy efficiency", "bit/s/Hz per mW", _per_consumed_mw)
"""EE: the sum over users of rate / (transmit power + circuit power)."""


def objective_of(scenario: Scenario) -> Objective:
    """The objective of a scenario."""
    return ENERGY_EFFICIENCY
