"""The result that `solve` and `value_iteration` share."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from massive_mimo_env import Scenario
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.simulation.columns import mean_costs
from solvers.policies.table import TablePolicy

CERTIFIED_GAP = 1e-6
QUEUE_FIELDS = ("delays_slots", "losses", "worst_excess_delay")
RATE_TOLERANCE = 1e-8  # relative: the precision to which rates are computed


class ExactFigures(NamedTuple):
    """A policy's exact figures, and what a reader of them should know."""

    figures: Floats
    notes: tuple[str, ...] = ()


def delays_of(scenario: Scenario, figures: Floats) -> Floats:
    """By Little's law, each queue's mean length over its packets sent. A queue that stays empty has none."""
    rates, queues = (figures[..., start : start + scenario.queues] for start in (1, 1 + scenario.users))
    return queues * scenario.packet_size / np.maximum(rates, 1e-200)


def meets_limits(scenario: Scenario, figures: Floats) -> Any:
    """Whether figures (..., n) are within `min_rate` and `max_delay_slots`."""
    limits = scenario.max_delays
    fast = figures[..., 1 : 1 + scenario.users] >= scenario.min_rates * (1 - RATE_TOLERANCE)
    prompt = delays_of(scenario, figures)[..., : len(limits)] <= limits * (1 + RATE_TOLERANCE)
    return fast.all(axis=-1) & prompt.all(axis=-1)


@dataclass(frozen=True, eq=False)
class Standing:
    """A policy's figures against a scenario's limits. Without queues, the last three are `None`."""

    energy_efficiency: float
    rates: Floats
    worst_shortfall: float
    """The most by which a user misses its minimum rate; zero within the tolerance."""
    feasible: bool
    delays_slots: Floats | None
    losses: Floats | None
    """The share of each user's packets that is dropped."""
    worst_excess_delay: float | None

    @classmethod
    def of(cls, scenario: Scenario, figures: Floats) -> "Standing":
        rates, delays, limits = figures[1 : 1 + scenario.users], delays_of(scenario, figures), scenario.max_delays
        shortfall = _worst(scenario.min_rates - rates, scenario.min_rates)
        known = float(figures[0]), rates, shortfall, bool(meets_limits(scenario, figures))
        if not scenario.queues:
            return cls(*known, None, None, None)
        lost = figures[-scenario.users :] * scenario.packet_size
        return cls(
            *known, delays, lost / np.maximum(lost + rates, 1e-200), _worst(delays[: len(limits)] - limits, limits)
        )


def _worst(misses: Floats, limits: Floats) -> float:
    return float(misses.max()) if (misses > RATE_TOLERANCE * limits).any() else 0.0


@dataclass(frozen=True, eq=False)
class Solution:
    """A policy and its exact figures. They are per slot: (1−λ) times the discounted sum, or a long-run mean."""

    policy: TablePolicy
    energy_efficiency: float
    """In bit/s/Hz per mW."""
    rates: Floats
    """Per user, in bit/s/Hz."""
    multipliers: Floats
    """Per cost: those of the rates, in 1/mW, then those of any delay limits."""
    upper_bound: float
    """No feasible policy has a higher energy efficiency."""
    converged: bool
    """For `solve`, that the certificate holds; for `value_iteration`, only that its stop rule fired."""
    iterations: int
    """Sweeps over all states, or with queues policies, for `solve`; multiplier updates for `value_iteration`."""
    values: Floats | None = field(default=None, repr=False)
    """From `value_iteration`: the discounted sum of the Lagrangian, from each flat state."""
    multiplier_history: Floats | None = field(default=None, repr=False)
    """From `value_iteration`: the multipliers at each update, shape (iterations, U)."""
    backlog: Floats | tuple[()] = field(default=(), repr=False)
    """With queues: each one's mean length, then its packets dropped per slot."""
    notes: tuple[str, ...] = ()
    """What a reader of these figures should know."""

    @property
    def figures(self) -> Floats:
        return np.concatenate([[self.energy_efficiency], self.rates, self.backlog])

    @property
    def standing(self) -> Standing:
        return Standing.of(self.policy.scenario, self.figures)

    feasible = property(lambda self: self.standing.feasible)
    worst_shortfall = property(lambda self: self.standing.worst_shortfall)
    delays_slots = property(lambda self: self.standing.delays_slots)
    losses = property(lambda self: self.standing.losses)
    worst_excess_delay = property(lambda self: self.standing.worst_excess_delay)

    @property
    def discounted_return(self) -> float | None:
        """The paper's expected discounted total reward: EE / (1−λ). With queues nothing is discounted."""
        return None if len(self.backlog) else self.energy_efficiency / (1 - self.policy.scenario.discount)

    @property
    def gap(self) -> float:
        """The share of `upper_bound` that the policy misses. Only an infeasible one, or an error, makes it negative."""
        return 1 - self.energy_efficiency / self.upper_bound

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Ints, Any]:
        """That of `policy`."""
        return self.policy.predict(observation, state, episode_start, deterministic)

    def to_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON."""
        return {
            "energy_efficiency": self.energy_efficiency,
            "rates": self.rates.tolist(),
            "discounted_return": self.discounted_return,
            "multipliers": self.multipliers.tolist(),
            "upper_bound": self.upper_bound,
            "gap": self.gap,
            "worst_shortfall": self.worst_shortfall,
            "feasible": self.feasible,
            "converged": self.converged,
            "iterations": self.iterations,
            "notes": list(self.notes),
            **{name: checks.plain(getattr(self, name)) for name in QUEUE_FIELDS if len(self.backlog)},
        }


def certified(
    policy: TablePolicy,
    figures: Floats,
    multipliers: Floats,
    bound: float,
    iterations: int,
    notes: tuple[str, ...] = (),
) -> Solution:
    """The solution of a policy with these figures. It has `converged` if it is feasible and meets the bound."""
    scenario = policy.scenario
    efficiency = float(figures[0])
    rates, backlog = np.split(figures[1:], [scenario.users])
    feasible = bool(meets_limits(scenario, figures))
    # The EE can pass the bound by rounding, and by what the policy gains within the limits' tolerance. No more.
    allowance = RATE_TOLERANCE * efficiency + max(float(mean_costs(scenario, figures) @ multipliers), 0.0)
    if feasible and efficiency - bound <= allowance:
        bound = max(bound, efficiency)
    holds = feasible and 0 <= bound - efficiency <= CERTIFIED_GAP * efficiency
    return Solution(
        policy, efficiency, rates, multipliers, float(bound), holds, iterations, backlog=backlog, notes=notes
    )


def why_not_certified(solution: Solution) -> str:
    """What is wrong with a solution that has not `converged`, and what may help."""
    advice = "If min_rate or max_delay_slots is at the edge of feasibility, loosen it a little."
    if not solution.feasible:
        misses = {"min_rate": solution.worst_shortfall, "max_delay_slots": solution.worst_excess_delay}
        missed = " and ".join(f"{name} by {amount:.2g}" for name, amount in misses.items() if amount)
        return f"The optimum is not certified: the policy that was found misses {missed}. {advice}"
    if solution.gap < 0:
        return (
            f"The optimum is not certified: the policy's EE of {solution.energy_efficiency:.9g} is above the upper "
            f"bound of {solution.upper_bound:.9g}, so one of them is wrong. Use neither, and please report this."
        )
    return (
        f"The optimum is certified only to a relative {solution.gap:.1e} after {solution.iterations} sweeps. {advice}"
    )
