"""`Metrics`: the means per slot by which a policy is judged."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from massive_mimo_env.inputs.arrays import Bools, Floats, Ints
from massive_mimo_env.objectives import maximises_efficiency, minimises_power
from massive_mimo_env.scenario import Scenario

_ROUNDING = 1e-14  # a share of the load that may be left of a rate of zero


def _unknown(like: Floats | float) -> Floats:
    """NaN in an array's shape. A search makes many single numbers, for which broadcasting would be slow."""
    shape = np.shape(like)
    return np.broadcast_to(np.nan, shape) if shape else np.array(np.nan)


@dataclass(frozen=True, eq=False)
class Metrics:
    """The objective, the rates and the queues of one slot, or their means. All fields share any leading batch axes.

    Every field is linear in how often each action is taken, so metrics can be added, subtracted and weighted.
    """

    objective: Floats
    """Shape (...): the task's objective."""
    energy_efficiency: Floats
    """Shape (...), in bit/s/Hz per mW. By default it is the objective too. Inside a search it may be NaN."""
    rates: Floats
    """Shape (..., users), in bit/s/Hz."""
    queues: Floats
    """Shape (..., queues): queue lengths in packets. Without queues the last axis is empty."""
    dropped: Floats
    """Shape (..., queues): packets lost to a full buffer."""
    power_mw: Floats = None  # type: ignore[assignment]
    """Shape (...): the transmit power of all users together. Left out, as inside a search, it is NaN."""

    def __post_init__(self) -> None:
        if self.power_mw is None:
            object.__setattr__(self, "power_mw", _unknown(self.objective))

    @classmethod
    def without_queues(
        cls,
        objective: Floats | float,
        rates: Floats,
        energy_efficiency: Floats | float | None = None,
        power_mw: Floats | float | None = None,
    ) -> "Metrics":
        """The metrics of users who always have something to send."""
        unknown = _unknown(objective)
        efficiency, power = (unknown if each is None else np.asarray(each) for each in (energy_efficiency, power_mw))
        return cls(np.asarray(objective), efficiency, rates, rates[..., :0], rates[..., :0], power)

    @classmethod
    def stack(cls, many: Sequence["Metrics"]) -> "Metrics":
        """Join several along a new first axis."""
        return cls.from_array(np.array([each.to_array() for each in many]), many[0].rates.shape[-1])

    @classmethod
    def from_array(cls, array: Floats, users: int) -> "Metrics":
        """The inverse of `to_array`."""
        first_queue = 3 + users
        first_drop = (first_queue + array.shape[-1]) // 2
        return cls(
            objective=array[..., 0],
            energy_efficiency=array[..., 1],
            power_mw=array[..., 2],
            rates=array[..., 3:first_queue],
            queues=array[..., first_queue:first_drop],
            dropped=array[..., first_drop:],
        )

    def to_array(self) -> Floats:
        """All fields side by side, for files and for statistics that treat every column alike."""
        totals = np.stack([self.objective, self.energy_efficiency, self.power_mw], axis=-1)
        return np.concatenate([totals, self.rates, self.queues, self.dropped], axis=-1)

    def _map(self, function: Callable[..., Floats], *others: "Metrics") -> "Metrics":
        operands = (self, *others)
        return Metrics(
            objective=function(*(each.objective for each in operands)),
            energy_efficiency=function(*(each.energy_efficiency for each in operands)),
            rates=function(*(each.rates for each in operands)),
            queues=function(*(each.queues for each in operands)),
            dropped=function(*(each.dropped for each in operands)),
            power_mw=function(*(each.power_mw for each in operands)),
        )

    def __getitem__(self, rows: int | slice | Ints | Bools) -> "Metrics":
        return self._map(lambda values: values[rows])

    def __add__(self, other: "Metrics") -> "Metrics":
        return self._map(operator.add, other)

    def __sub__(self, other: "Metrics") -> "Metrics":
        return self._map(operator.sub, other)

    def with_objective(self, scenario: Scenario, objective: Floats | float) -> "Metrics":
        """These metrics, with a better estimate of the objective. Where that is the EE or the power, both change."""
        value = np.asarray(objective)
        return replace(
            self,
            objective=value,
            energy_efficiency=value if maximises_efficiency(scenario) else self.energy_efficiency,
            power_mw=-value if minimises_power(scenario) else self.power_mw,
        )

    def scaled(self, factors: Floats | float) -> "Metrics":
        """Each row of a batch times its own factor, or all times one."""
        return self._map(lambda values: (values.T * factors).T)

    def weighted_sum(self, weights: Floats) -> "Metrics":
        """The sum over a batch with one axis, with a weight for each row."""
        return self._map(lambda values: weights @ values)

    def sum(self) -> "Metrics":
        """The sum over the first axis."""
        return self._map(lambda values: values.sum(axis=0))

    def mean(self) -> "Metrics":
        """The mean over the first axis."""
        return self._map(lambda values: values.mean(axis=0))

    def reward(self, multipliers: Floats) -> Floats:
        """The env's reward where there is no delay limit: objective + multipliers·rates."""
        return self.objective + self.rates @ multipliers

    def costs(self, scenario: Scenario) -> Floats:
        """Shape (..., costs): `min_rate` − rate, then any queue − `max_delay_slots`·packets sent."""
        limited = len(scenario.max_delays)
        packets_sent = (self.rates / scenario.packet_sizes)[..., :limited]
        delay_costs = self.queues[..., :limited] - scenario.max_delays * packets_sent
        return np.concatenate([scenario.min_rates - self.rates, delay_costs], axis=-1)

    def lagrangian(self, scenario: Scenario, multipliers: Floats) -> Floats:
        """The objective minus multipliers·costs."""
        return self.objective - self.costs(scenario) @ multipliers

    def network_efficiency(self, scenario: Scenario) -> Floats:
        """All rates over all consumed power, in bit/s/Hz per mW. It is a ratio of means, so take it last."""
        consumed_mw = self.power_mw + scenario.circuit_powers_mw.sum()
        return self.rates.sum(axis=-1) / np.maximum(consumed_mw, 1e-200)

    def delays_slots(self, scenario: Scenario) -> Floats:
        """Shape (..., queues): mean length over packets sent, by Little's law.

        An empty queue has no delay, and that of a user who never sends is infinite.
        """
        packets_sent = (self.rates / scenario.packet_sizes)[..., : scenario.queues]
        sends = packets_sent > _ROUNDING * scenario.arrival_rates
        return np.divide(self.queues, packets_sent, out=np.where(self.queues > 0, np.inf, 0.0), where=sends)

    def losses(self, scenario: Scenario) -> Floats:
        """Shape (..., queues): the share of each user's packets that is dropped."""
        packets_sent = (self.rates / scenario.packet_sizes)[..., : scenario.queues]
        return self.dropped / np.maximum(self.dropped + packets_sent, 1e-200)
