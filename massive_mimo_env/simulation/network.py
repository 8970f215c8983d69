"""What all channels know of a scenario: who hears whom, the power levels, and the objective's weights."""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete

from massive_mimo_env.inputs.arrays import Floats, Ints, Observations, read_only
from massive_mimo_env.objectives import objective_of, per_consumed_mw
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.outcomes import column_starts, full_buffer_outcomes

_LEVEL = np.dtype([(name, float) for name in ("power_mw", "weight", "efficiency_weight", "min_rate")])


class Network:
    """The constants of a scenario. `network_of` keeps one for each.

    Attributes:
        transmitters: Shape (users, links per user): who transmits on each of a user's links, itself first.
        powers_mw: Shape (levels,): the transmit power of each level.
        objective: What the task maximises.
        efficiency_weights: Shape (users, levels): what 1 bit/s/Hz adds to the EE, which every task reports.
        min_rates: Shape (users,), in bit/s/Hz.
        levels: Shape (users, levels): all that as one record array, which is fast to pass to a kernel in each step.
            An objective without weights has zeros there.
        is_rate_sum: Whether the objective is a weighted sum of rates. If not, `complete_objective` finishes a
            kernel's work.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.transmitters = scenario.combining.transmitters
        self.powers_mw = read_only(scenario.powers_mw)
        self.objective = objective_of(scenario)
        self.efficiency_weights = read_only(per_consumed_mw(scenario))
        self.min_rates = read_only(scenario.min_rates)
        self.has_weights = self.objective.weights is not None
        self.is_rate_sum = self.has_weights and not self.objective.power_price
        self._objective_weights = read_only(self.objective.weights(scenario)) if self.objective.weights else None
        self._users = np.arange(scenario.users)
        self.levels = np.zeros(self.efficiency_weights.shape, _LEVEL)
        self.levels["power_mw"] = self.powers_mw
        self.levels["weight"] = 0 if self._objective_weights is None else self._objective_weights
        self.levels["efficiency_weight"] = self.efficiency_weights
        self.levels["min_rate"] = self.min_rates[:, None]

    def __reduce__(self) -> tuple[object, ...]:
        return network_of, (self.scenario,)

    @property
    def weights(self) -> Floats:
        """Shape (users, levels): what 1 bit/s/Hz adds to the objective. It raises if the objective has no weights."""
        if self._objective_weights is None:
            raise ValueError(f"This needs a weighted sum of rates, and objective={self.scenario.objective!r} is none.")
        return self._objective_weights

    @property
    def lowest_objective(self) -> float:
        """With weights, no action has a lower one. So a bound below it proves that the limits cannot be met."""
        return -self.objective.power_price * self.scenario.users * float(self.powers_mw[-1])

    @property
    def savings(self) -> Floats:
        """Shape (levels,): what the objective charges for the highest power, less what it charges for each."""
        return self.objective.power_price * (self.powers_mw[-1] - self.powers_mw)

    def objective_size(self, value: float) -> float:
        """What errors in a value of the objective are measured against. It is not zero where all users are off."""
        return max(abs(value), self.objective.power_price * float(self.powers_mw[self.scenario.lowest_level_on]))

    @property
    def usual_power_cost(self) -> float:
        """What the objective charges if all users are at the middle level. It is a scale to start a search with."""
        return self.objective.power_price * self.scenario.users * float(self.powers_mw[len(self.powers_mw) // 2])

    def complete_objective(self, outcomes: Floats, levels: Ints) -> None:
        """Write an objective that is no sum of rates into a kernel's outcome rows."""
        starts = column_starts(self.scenario.users, 0, 0)
        rates = outcomes[..., starts.rates : starts.powers_mw]
        outcomes[..., starts.objective] = self.objective_terms(rates, levels).sum(axis=-1)

    def objective_terms(self, rates: Floats, levels: Ints) -> Floats:
        """Each user's term of the objective, for rates and levels of shape (..., users)."""
        if self.objective.terms is not None:
            return self.objective.terms(self.scenario, rates, self.powers_mw[levels])
        terms = rates * self.weights[self._users, levels]
        return terms if self.is_rate_sum else terms - self.objective.power_price * self.powers_mw[levels]

    def efficiency_terms(self, rates: Floats, levels: Ints) -> Floats:
        """Each user's term of the energy efficiency, as in `objective_terms`."""
        return rates * self.efficiency_weights[self._users, levels]

    def outcomes_of_rates(self, rates: Floats, levels: Ints) -> Floats:
        """The outcome rows of slots in which users at these levels get these rates."""
        objective = self.objective_terms(rates, levels).sum(axis=-1)
        efficiency = objective
        if self.objective.weights is not per_consumed_mw or not self.is_rate_sum:
            efficiency = self.efficiency_terms(rates, levels).sum(axis=-1)
        return full_buffer_outcomes(objective, efficiency, rates, self.powers_mw[levels], self.min_rates - rates)


@lru_cache(maxsize=4)
def network_of(scenario: Scenario) -> Network:
    """The `Network` of a scenario, which all its envs share."""
    return Network(scenario)


class LinkScale(NamedTuple):
    """How a picture or a table shows the observed links."""

    title: str
    """What the links' values are called."""
    axis_label: str
    """Of a colour bar."""
    heading: str
    """Of a table's column."""
    factor: int
    """The value shown, per unit of the observation."""
    limits: tuple[float, float]
    """Of the values shown."""
    colours: int
    """How many distinct colours to use."""
    labelled: bool
    """Whether a small picture writes each value on its link."""


class RateModel(Network, ABC):
    """How links are observed, and which rates an observation gives. The solvers know a channel by its model."""

    finite_states: ClassVar[bool]
    """Whether each link is observed in one of a few bins."""
    defining_channel: ClassVar[str | None]
    """The channel whose distribution is part of the model. With `None`, solvers sample the task's own channel."""

    @staticmethod
    @abstractmethod
    def of(scenario: Scenario) -> "RateModel":
        """The model of a scenario, which all its envs and solvers share."""

    @staticmethod
    @abstractmethod
    def observation_space(scenario: Scenario, entries: slice | Ints) -> Box | MultiDiscrete:
        """The space of some `entries` of an observation, which holds the links and then any queue lengths."""

    @staticmethod
    @abstractmethod
    def link_scale(scenario: Scenario) -> LinkScale:
        """How to show the links of an observation."""

    @abstractmethod
    def mean_gains(self, observations: Observations) -> Floats:
        """Shape (..., users, links per user): each link's mean gain over the noise and per mW, given (..., links)."""

    @abstractmethod
    def outcomes(self, observations: Observations, levels: Ints) -> Floats:
        """The outcome rows for observed links (..., links) and power levels (..., users)."""
