"""What every channel knows of a scenario: who hears whom, the powers, and what rates are worth."""

from functools import lru_cache
from typing import Any

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, Ints, read_only
from massive_mimo_env.scenario import Scenario


class Network:
    """Get one from `network_of`. With U users and n links per user, the attributes are:

    - `transmitters` (U, n): who transmits on each of a user's links; itself first.
    - `consumed_mw` (U, Q_A): transmit plus circuit power at each level.
    - `facts` (U, 2 + Q_A), for compiled loops: the minimum rate, the circuit power, and `powers_mw`.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.transmitters = scenario, scenario.combining.transmitters
        self.powers_mw, self._min_rates = read_only(scenario.powers_mw), scenario.min_rates
        circuit_mw = np.repeat(np.full(scenario.cells, scenario.circuit_power_mw), scenario.users_per_cell)
        self.consumed_mw = read_only(self.powers_mw + circuit_mw[:, None])
        self.facts = np.column_stack([self._min_rates, circuit_mw, np.tile(self.powers_mw, (scenario.users, 1))])

    def __reduce__(self) -> tuple[Any, ...]:
        return network_of, (self.scenario,)

    def efficiencies(self, user_rates: Floats, levels: Ints) -> Floats:
        """Each user's term of EE: C_u / (p_u + circuit power)."""
        return user_rates / self.consumed_mw[np.arange(self.scenario.users), levels]

    def pay(self, user_rates: Floats, levels: Ints) -> Floats:
        """Rows [EE, U rates, U powers, U costs]."""
        efficiency = self.efficiencies(user_rates, levels).sum(axis=-1, keepdims=True)
        columns = [efficiency, user_rates, self.powers_mw[levels], self._min_rates - user_rates]
        return np.concatenate(columns, axis=-1)


@lru_cache(maxsize=4)
def network_of(scenario: Scenario) -> Network:
    return Network(scenario)
