"""How a slot's outcome is laid out in one row of floats, and how the reward and the figures are read from it."""

import numpy as np

from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.scenario import Scenario


class Columns:
    """A row is EE, then the parts in `parts`, which are also the keys of `info`. Each has blocks of one per user.

    A task's *figures* are the means of the columns `figures`: EE, the rates, and any queues and drops.
    """

    def __init__(self, scenario: Scenario) -> None:
        users, queues = scenario.users, scenario.queues
        sizes = {"rates": users, "powers_mw": users, "costs": len(scenario.cost_offsets)}
        sizes |= {"queues": queues, "dropped": queues}
        self.parts: dict[str, slice] = {}
        self.width = 1
        for name, size in sizes.items():
            self.parts |= {name: slice(self.width, self.width + size)} if size else {}
            self.width += size
        self.figures = np.r_[: 1 + users, self.width - 2 * queues : self.width]
        self._users = users

    def reward_weights(self, multipliers: Floats) -> Floats:
        """The reward is EE + ρ·rates − μ·delay costs, for multipliers (ρ, μ)."""
        weights, users, costs = np.zeros(self.width), self._users, self.parts["costs"]
        weights[0], weights[self.parts["rates"]] = 1.0, multipliers[:users]
        weights[costs.start + users : costs.stop] = -multipliers[users:]
        return weights


def mean_costs(scenario: Scenario, figures: Floats) -> Floats:
    """For figures (..., n): `min_rate` − rate, then queue − `max_delay_slots`·packets sent."""
    users, limits = scenario.users, scenario.max_delays
    rates, queues = figures[..., 1 : 1 + users], figures[..., 1 + users : 1 + users + len(limits)]
    delay_costs = queues - limits * rates[..., : len(limits)] / scenario.packet_size
    return np.concatenate([scenario.min_rates - rates, delay_costs], axis=-1)
