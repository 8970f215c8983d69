"""What each kind of optimum offers to scoring, and the scale on which policies are scored.

    V(π) = EE(π) − multipliers*·costs(π)
    score = (V(π) − V(best constant action)) / (EE* − V(best constant action))

The optimum scores 1, and 0 is the best that one can do without looking at the state. A slot's
regret has the mean EE* − V(π) for any policy, so the score is also 1 − mean regret / span.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.arrays import Floats, Ints, digits
from massive_mimo_env.simulation.columns import mean_costs
from solvers.policies.base import Policy
from solvers.programs.solution import CERTIFIED_GAP, Solution


def value(scenario: Scenario, figures: Floats, multipliers: Floats) -> Floats:
    """V for figures (..., n)."""
    return figures[..., 0] - mean_costs(scenario, figures) @ multipliers


@dataclass(frozen=True, eq=False)
class Yardstick(ABC):
    """All that scoring needs of an optimum. It is small, so a study sends it to its workers."""

    task: Task
    multipliers: Floats
    figures: Floats
    """Those of the optimum."""
    blind_levels: Ints
    blind_value: float
    certified: bool
    proved_share: float = 1.0
    """The share of slots whose best action is proved."""
    span_error: float = 0.0
    """Where the span is sampled: half its 95% interval, as a share of it."""
    slots: int | None = None
    """Where each slot's regret takes a search: how many a default score plays."""

    @classmethod
    def of(cls, task: Task, optimum: Solution, constant_figures: Floats, **more: Any) -> Self:
        scenario = task.scenario
        values = value(scenario, constant_figures, optimum.multipliers)
        blind = digits(values.argmax(), scenario.power_levels, scenario.users), float(values.max())
        return cls(task, optimum.multipliers.copy(), optimum.figures, *blind, optimum.converged, **more)

    @abstractmethod
    def regret(self, states: Ints, gains: np.ndarray, levels: Ints) -> Floats:
        """For each slot, what its levels lose against the best ones."""

    def judge(self, states: Ints, gains: np.ndarray, levels: Ints) -> tuple[Floats, int]:
        """The `regret`, and in how many of the slots the best levels are not proved."""
        return self.regret(states, gains, levels), 0

    @abstractmethod
    def policy(self) -> Policy:
        """The one that scores 1."""

    @property
    def span(self) -> float:
        return float(self.figures[0]) - self.blind_value

    @property
    def doubt(self) -> float:
        """How far the certificate lets a score be off."""
        return CERTIFIED_GAP * float(self.figures[0]) / self.span

    @property
    def why_no_score(self) -> str | None:
        if not self.certified:
            return "the optimum could not be certified"
        if self.span <= CERTIFIED_GAP * self.figures[0]:
            return "a constant power is already optimal here"
        return None

    def score(self, figures: Floats) -> float:
        score = (float(value(self.task.scenario, figures, self.multipliers)) - self.blind_value) / self.span
        # V can pass EE* by the certificate's gap, which is no lead over the optimum.
        return 1.0 if 1 <= score <= 1 + self.doubt else score
