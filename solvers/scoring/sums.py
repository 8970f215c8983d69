"""What a Monte Carlo estimate adds up over slots, and the means and errors that it gets from those sums."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from massive_mimo_env import Scenario
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.metrics import Metrics
from solvers.optimum.score_reference import Regrets
from solvers.scoring.level_shifts import PlayedSlots

_REGRET_COLUMN = 1  # in `SlotSums.to_array`
_SKEW_ALLOWANCE = 7.0
"""The regret of a run is skewed: most runs lose little, and one whose memory has strayed loses much. Student's
interval over 20 such runs holds the truth only 91% of the time. Edgeworth's expansion widens an interval over n units
by a share of 1.08·skewness² / n, and this constant is that for a skewness of 2.5."""


class SlotSums(NamedTuple):
    """What a Monte Carlo estimate adds up over slots, or the means of that. All fields share any leading axes."""

    weight: Floats
    metrics: Metrics
    regret: Floats
    squared_queues: Floats
    queue_luck: Floats
    """See `Regrets.queue_luck`. Zeros where that is not given."""
    optimum: Metrics
    """The optimum's metrics on the same slots, where `Regrets` gives them. Otherwise the policy's own."""

    @classmethod
    def of(cls, metrics: Metrics, regrets: Regrets) -> "SlotSums":
        """A row for each slot of a batch."""
        optimum = metrics if regrets.best is None else regrets.best
        luck = np.zeros_like(metrics.queues) if regrets.queue_luck is None else regrets.queue_luck
        return cls(np.ones(len(regrets.values)), metrics, regrets.values, metrics.queues**2, luck, optimum)

    def to_array(self) -> Floats:
        """The fields side by side, so that many sums can be added at once."""
        parts = [self.weight[..., None], self.regret[..., None], self.squared_queues, self.queue_luck]
        return np.concatenate([*parts, self.metrics.to_array(), self.optimum.to_array()], axis=-1)

    @classmethod
    def from_array(cls, array: Floats, scenario: Scenario) -> "SlotSums":
        """The inverse of `to_array`."""
        starts = np.cumsum([1, 1, scenario.queues, scenario.queues])
        weight, regret, squared_queues, queue_luck, metrics = np.split(array, starts, axis=-1)
        own, optimum = (Metrics.from_array(half, scenario.users) for half in np.split(metrics, 2, axis=-1))
        return cls(weight[..., 0], own, regret[..., 0], squared_queues, queue_luck, optimum)

    def without_rows(self) -> "SlotSums":
        """An empty batch, with the columns of these means."""
        empty = Metrics.stack([self.metrics])[:0]
        return SlotSums(np.zeros(0), empty, np.zeros(0), empty.queues, empty.queues, empty)


class Errors(NamedTuple):
    """The sampling errors of a `PolicyMeans`."""

    half_widths: SlotSums
    """Of each mean's 95% interval."""
    degrees_of_freedom: float
    by_unit: SlotSums
    """A row per independent unit, whose norms are the half widths. They give those of any smooth function too."""

    @classmethod
    def of(cls, units: Floats, scenario: Scenario, has_memory: bool = False) -> "Errors | None":
        """Student's interval on the linearised ratios of sums, or `None` for too few units.

        Args:
            units: The sums of each independent unit, as rows of `SlotSums.to_array`.
            scenario: The scenario of the slots.
            has_memory: Whether each unit is a run, or a stretch of a run, of a policy with a memory.
        """
        weights = SlotSums.from_array(units, scenario).weight
        # Units of unequal weight count as fewer, and each one's residual is shrunk by its own share.
        shares = weights / weights.sum()
        effective_units = float(1 / (shares**2).sum())
        if effective_units < 1.5:
            return None
        residuals = (units - weights[:, None] * (units.sum(axis=0) / weights.sum())) / weights.sum()
        by_unit = stdtrit(effective_units - 1, 0.975) * residuals / np.sqrt(1 - shares)[:, None]
        if has_memory:
            by_unit[:, _REGRET_COLUMN] *= 1 + _SKEW_ALLOWANCE / effective_units
        half_widths = SlotSums.from_array(np.linalg.norm(by_unit, axis=0), scenario)
        return cls(half_widths, effective_units - 1, SlotSums.from_array(by_unit, scenario))


class PolicyMeans(NamedTuple):
    """The sampled means of a policy."""

    means: SlotSums
    slots: int
    fifth_percentile_rate: float
    unproved: int
    """In how many slots the best action is not proved."""
    gap: float
    """The most that better actions could add to the reward of a mean slot."""
    errors: Errors | None = None
    """`None` where no interval can be given."""
    settled: bool = True
    """Whether any queues, and any memory of the policy, had forgotten their start."""
    played: PlayedSlots | None = None
    """Some of the slots, for advice."""
