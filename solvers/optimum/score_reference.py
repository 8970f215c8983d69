"""What scoring needs to know of an optimum, and how a policy's metrics become a score.

    V(π) = objective(π) − optimal multipliers · costs(π)
    score = (V(π) − V(best constant action)) / (V(optimum) − V(best constant action))

The optimum scores 1, and 0 is the best that one can do without looking at the state. The denominator is the *span*.
A slot's *regret* has the mean V(optimum) − V(π) for any policy, so the score is also 1 − mean regret / span.
Where the optimum is out of reach, a reference policy takes its place, and an upper bound gives the scores a *ceiling*.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations, digits
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.state import joined, queues_of
from solvers.optimum.sampling import Sampled
from solvers.optimum.solution import CERTIFIED_GAP, RATE_TOLERANCE, Solution
from solvers.policies.base import Policy

NO_PRICE = "a limit is missed, and none of its kind binds at the optimum, so a miss has no price"

_ROUNDING = 1e-12  # a rate is the logarithm of 1 + SINR, so its rounding error does not shrink with the rate


def miss_prices(scenario: Scenario, multipliers: Floats) -> Floats:
    """The price of missing each limit in the strict score.

    A limit that binds has its multiplier. Any other takes the mean positive multiplier of its kind, rates or delays,
    or else zero.
    """
    kinds = np.split(multipliers, [scenario.users])
    return np.concatenate([np.where(kind > 0, kind, kind.sum() / max(1, np.count_nonzero(kind))) for kind in kinds])


def misses_without_price(scenario: Scenario, multipliers: Floats, costs: Floats) -> bool:
    """Whether some costs miss a limit that has no price. There is then no strict score, and no live score."""
    is_missed = costs > RATE_TOLERANCE * scenario.cost_scales
    return bool((is_missed & (miss_prices(scenario, multipliers) == 0)).any())


def penalty_slopes(scenario: Scenario, multipliers: Floats, costs: Floats) -> Floats:
    """What a unit of each cost takes from the strict score's numerator, beyond what it takes from the score's.

    The strict score's penalty is these slopes times the costs. A slope is 2·price − ρ for a missed limit, and −ρ for a
    limit with something to spare.
    """
    return np.where(costs > 0, 2 * miss_prices(scenario, multipliers), 0) - multipliers


class Regrets(NamedTuple):
    """The regret of a batch of slots."""

    values: Floats
    """What each slot's power levels lose against the best ones."""
    unproved: int = 0
    """In how many of the slots the best levels are not proved."""
    gap: float = 0.0
    """The most that better levels could add to the reward of those slots together."""
    best: Metrics | None = None
    """A row per slot: the metrics of the best levels. Only where no action changes the next state."""
    queue_luck: Floats | None = None
    """Shape (slots, queues): the square of each queue that is expected in the next slot, less its present square. The
    long-run mean is zero under any policy, so the mean of a sample shows its luck."""


@dataclass(frozen=True, eq=False)
class ScoreReference(ABC):
    """The two ends of a task's scale of scores. It is small, so a study sends it to its workers."""

    task: Task
    multipliers: Floats
    """The optimal ones."""
    metrics: Metrics
    """The metrics of the policy that scores 1."""
    constant_levels: Ints
    """The best constant action."""
    constant_value: float
    """The V of that action."""
    certified: bool
    """Whether the solver could bound the optimum."""
    proved_share: float = 1.0
    """The share of slots whose best action is proved."""
    span_error: float = 0.0
    """Where the span is sampled: half its 95% interval, as a share of it."""
    slots: int | None = None
    """Where the optimum is sampled: how many slots a score takes by default."""
    gap: float = 0.0
    """Where slots are not proved: the upper end of the 95% interval of the most that a mean slot could still gain."""

    is_optimum: ClassVar[bool] = True
    """Whether the policy that scores 1 is optimal. Otherwise it is a reference policy, and scores can pass 1."""
    precise_from: ClassVar[float] = 0.9
    """From this score up, a default Monte Carlo score is within ±0.01."""

    @classmethod
    def of(cls, task: Task, optimum: Solution, constant_metrics: Metrics) -> Self:
        """The reference of an exact optimum, given the metrics of each joint action when it is held constant."""
        scenario = task.scenario
        values = constant_metrics.lagrangian(scenario, optimum.multipliers)
        return cls(
            task=task,
            multipliers=optimum.multipliers.copy(),
            metrics=optimum.metrics,
            constant_levels=digits(values.argmax(), scenario.power_levels, scenario.users),
            constant_value=float(values.max()),
            certified=optimum.converged,
        )

    @abstractmethod
    def regrets(self, observations: Observations, gains: np.ndarray, levels: Ints) -> Regrets:
        """The regret of each slot, from what the agent saw, the channel's true `gains`, and the chosen levels."""

    @abstractmethod
    def policy(self) -> Policy:
        """The policy that scores 1."""

    @property
    def value(self) -> float:
        """V of the policy that scores 1. At an optimum the costs add nothing, so it is the objective."""
        return float(self.metrics.objective)

    @property
    def value_error(self) -> float:
        """Half the 95% interval of `value`, where a slot's regret rests on it."""
        return 0.0

    @property
    def paired_costs(self) -> Sampled[Floats] | None:
        """The mean costs of `Regrets.best`, if it is given. One that is not known has an infinite half width."""
        return None

    @property
    def ceiling(self) -> float | None:
        """The highest score that any policy can have, if that is known."""
        return self.ceiling_with(self.gap)

    def ceiling_with(self, gap: float) -> float:
        """The score of a policy whose mean reward is higher by `gap`, at the low end of the span's interval."""
        return 1 + gap / (self.span * max(1 - self.span_error, 1e-3)) if gap else 1.0

    @property
    def span(self) -> float:
        """The difference in V between the scores 1 and 0."""
        return self.value - self.constant_value

    @property
    def tolerance(self) -> float:
        """How far the optimum's certificate lets a score be off."""
        return CERTIFIED_GAP * abs(self.value) / self.span

    @property
    def why_no_score(self) -> str | None:
        """The reason why there is no scale after all, if there is one."""
        if not self.certified:
            return "the optimum could not be certified"
        if self.span <= max(CERTIFIED_GAP * abs(self.value), _ROUNDING):
            return "a constant power is already optimal here"
        return None

    @property
    def why_no_strict_score(self) -> str | None:
        """The reason why there are scores but no strict scores, if there is one."""
        return None

    def score(self, metrics: Metrics) -> float:
        """The score of a policy with these exact metrics."""
        value = float(metrics.lagrangian(self.task.scenario, self.multipliers))
        score = (value - self.constant_value) / self.span
        # V can pass the optimum's by the certificate's gap, which is no lead over it.
        return 1.0 if 1 <= score <= 1 + self.tolerance else score


@dataclass(frozen=True, eq=False)
class Scorer:
    """How policies are scored on any task, whether or not its optimum is known."""

    reference: ScoreReference | None
    """`None` if the optimum is not known."""
    why_no_score: str | None
    """The end of the sentence "No score: ...", or `None` if there are scores."""
    knows_more: bool = False
    """Whether the reference sees the present gains, while policies see old ones."""

    @classmethod
    def of(cls, reference: ScoreReference, knows_more: bool = False) -> "Scorer":
        """For a task whose optimum is known."""
        return cls(reference, reference.why_no_score, knows_more)

    @classmethod
    def without_optimum(cls, reason: str) -> "Scorer":
        """For a task whose optimum is not known."""
        return cls(None, reason.rstrip("."))

    @property
    def usable_reference(self) -> ScoreReference | None:
        """The reference, if it gives scores."""
        return None if self.why_no_score else self.reference

    @property
    def sampled_slots(self) -> int | None:
        """See `ScoreReference.slots`."""
        return None if self.reference is None else self.reference.slots

    def regrets(self, observations: Observations, gains: np.ndarray, levels: Ints) -> Regrets:
        """As `ScoreReference.regrets`, or zeros where there is no score."""
        reference = self.usable_reference
        if reference is None:
            return Regrets(np.zeros(len(levels)))
        if self.knows_more:  # on such channels, the gains are what an observation without delay would hold
            observations = joined(gains, queues_of(reference.task.scenario, observations))
        return reference.regrets(observations, gains, levels)
