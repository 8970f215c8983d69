"""The outcome of a slot is one row of floats, so that a step is one table look-up and one dot product.

This module names the parts of that row, and no other knows their order.
"""

from typing import NamedTuple

import numpy as np

from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.objectives import objective_of
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.metrics import Metrics


class ColumnStarts(NamedTuple):
    """Where each part of a row begins. The first two are one number each, and the others have an entry per user."""

    objective: int
    energy_efficiency: int
    rates: int
    powers_mw: int
    rate_costs: int
    delay_costs: int
    queues: int
    dropped: int
    end: int


def column_starts(users: int, delay_limits: int, queues: int) -> ColumnStarts:
    """The layout for so many users, delay limits and queues. The kernels compile this function too."""
    rates = 2
    powers_mw = rates + users
    rate_costs = powers_mw + users
    delay_costs = rate_costs + users
    queue_lengths = delay_costs + delay_limits
    dropped = queue_lengths + queues
    return ColumnStarts(0, 1, rates, powers_mw, rate_costs, delay_costs, queue_lengths, dropped, dropped + queues)


def full_buffer_outcomes(
    objective: Floats, efficiency: Floats, rates: Floats, powers_mw: Floats, rate_costs: Floats
) -> Floats:
    """Rows without queues, from an objective and an EE of shape (...) and parts of shape (..., users)."""
    return np.concatenate([objective[..., None], efficiency[..., None], rates, powers_mw, rate_costs], axis=-1)


def full_buffer_metrics(outcomes: Floats) -> Metrics:
    """The metrics in rows without queues, which a channel gives."""
    starts = column_starts(outcomes.shape[-1] // 3, 0, 0)
    return Metrics.without_queues(
        outcomes[..., starts.objective],
        outcomes[..., starts.rates : starts.powers_mw],
        outcomes[..., starts.energy_efficiency],
        outcomes[..., starts.powers_mw : starts.rate_costs].sum(axis=-1),
    )


class OutcomeColumns:
    """Reads the rows of one scenario.

    Attributes:
        width: The length of a row.
        objective: The objective's column.
        totals: The column of each single number in the env's `info`, by its key there.
        parts: The columns of each part that the scenario has, by its key in the env's `info`.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._starts = starts = column_starts(scenario.users, len(scenario.max_delays), scenario.queues)
        self.width = starts.end
        self.objective = starts.objective
        self.totals = {"energy_efficiency": starts.energy_efficiency, objective_of(scenario).info_key: starts.objective}
        self._all_parts = {
            "rates": slice(starts.rates, starts.powers_mw),
            "powers_mw": slice(starts.powers_mw, starts.rate_costs),
            "costs": slice(starts.rate_costs, starts.queues),
            "queues": slice(starts.queues, starts.dropped),
            "dropped": slice(starts.dropped, starts.end),
        }
        self.parts = {name: part for name, part in self._all_parts.items() if part.stop > part.start}

    def metrics(self, outcomes: Floats) -> Metrics:
        """The metrics in rows of shape (..., `width`)."""
        return Metrics(
            objective=outcomes[..., self.objective],
            energy_efficiency=outcomes[..., self._starts.energy_efficiency],
            rates=outcomes[..., self._all_parts["rates"]],
            queues=outcomes[..., self._all_parts["queues"]],
            dropped=outcomes[..., self._all_parts["dropped"]],
            power_mw=outcomes[..., self._all_parts["powers_mw"]].sum(axis=-1),
        )

    def reward_weights(self, multipliers: Floats) -> Floats:
        """The vector that turns a row into the reward: objective + ρ·rates − μ·delay costs, for multipliers (ρ, μ)."""
        starts = self._starts
        rate_multipliers, delay_multipliers = np.split(multipliers, [starts.powers_mw - starts.rates])
        weights = np.zeros(self.width)
        weights[starts.objective] = 1.0
        weights[self.parts["rates"]] = rate_multipliers
        weights[starts.delay_costs : starts.queues] = -delay_multipliers
        return weights
