"""The result that `solve` and `value_iteration` share."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from massive_mimo_env import Scenario
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Bools, Floats
from massive_mimo_env.objectives import objective_of
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.simulation.network import network_of
from massive_mimo_env.traffic.models import traffic_of
from solvers.optimum.objective_fields import PolicyResult
from solvers.policies.table import TablePolicy

CERTIFIED_GAP = 1e-6
QUEUE_FIELDS = ("delays_slots", "losses", "worst_excess_delay")
RATE_TOLERANCE = 1e-8  # relative: the precision to which rates are computed


class ExactMetrics(NamedTuple):
    """A policy's exact metrics, and what a reader of them should know."""

    metrics: Metrics
    notes: tuple[str, ...] = ()


def meets_limits(scenario: Scenario, metrics: Metrics) -> Bools:
    """Whether each of a batch of metrics is within `min_rate` and `max_delay_slots`."""
    limits = scenario.max_delays
    rates_met = metrics.rates >= scenario.min_rates * (1 - RATE_TOLERANCE)
    delays_met = metrics.delays_slots(scenario)[..., : len(limits)] <= limits * (1 + RATE_TOLERANCE)
    return np.asarray(rates_met.all(axis=-1) & delays_met.all(axis=-1))


@dataclass(frozen=True, eq=False)
class Performance:
    """A policy's metrics against a scenario's limits. The fields are those of `Evaluation`."""

    objective_value: float
    energy_efficiency: float
    rates: Floats
    worst_shortfall: float
    feasible: bool
    delays_slots: Floats | None = None
    losses: Floats | None = None
    worst_excess_delay: float | None = None
    mean_power_mw: float | None = None
    network_efficiency: float | None = None

    @classmethod
    def of(cls, scenario: Scenario, metrics: Metrics) -> "Performance":
        """The performance of a policy with these long-run metrics."""
        standing = cls(
            objective_value=float(metrics.objective),
            energy_efficiency=float(metrics.energy_efficiency),
            rates=metrics.rates.copy(),
            worst_shortfall=_worst(scenario.min_rates - metrics.rates, scenario.min_rates),
            feasible=bool(meets_limits(scenario, metrics)),
        )
        if not np.isnan(metrics.power_mw):
            standing = dataclasses.replace(
                standing,
                mean_power_mw=float(metrics.power_mw) / scenario.users,
                network_efficiency=float(metrics.network_efficiency(scenario)),
            )
        if not traffic_of(scenario).has_queues:
            return standing
        delays = metrics.delays_slots(scenario)
        limits = scenario.max_delays
        return dataclasses.replace(
            standing,
            delays_slots=delays,
            losses=metrics.losses(scenario),
            worst_excess_delay=_worst(delays[: len(limits)] - limits, limits),
        )


def _worst(misses: Floats, limits: Floats) -> float:
    return float(misses.max()) if (misses > RATE_TOLERANCE * limits).any() else 0.0


@dataclass(frozen=True, eq=False)
class Solution(PolicyResult):
    """What `solve` and `value_iteration` return: a policy, and its exact metrics.

    Metrics are per slot: (1−λ) times the discounted sum, or with queues the long-run mean.
    """

    policy: TablePolicy
    """A look-up table from states to power levels."""
    energy_efficiency: float
    """In bit/s/Hz per mW."""
    rates: Floats
    """Per user, in bit/s/Hz."""
    multipliers: Floats
    """Per cost: those of the rates, then those of any delay limits."""
    upper_bound: float
    """No feasible policy has a higher `objective_value`."""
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
    """What a reader of these numbers should know."""
    objective_value: float = None  # type: ignore[assignment]
    """The mean of the task's objective, which by default is `energy_efficiency`."""
    mean_power_mw: float | None = None
    """The mean transmit power of a user."""

    @property
    def metrics(self) -> Metrics:
        """The policy's objective, rates and any queues."""
        queues, dropped = np.split(np.asarray(self.backlog, dtype=float), 2)
        power_mw = np.nan if self.mean_power_mw is None else self.mean_power_mw * len(self.rates)
        objective, efficiency, power = map(np.asarray, (self.objective_value, self.energy_efficiency, power_mw))
        return Metrics(objective, efficiency, self.rates, queues, dropped, power)

    @property
    def network_efficiency(self) -> float | None:
        """All users' mean rates over all their mean consumed power, in bit/s/Hz per mW."""
        return self.standing.network_efficiency

    @property
    def figures(self) -> Floats:
        """The EE, the rates and any `backlog`, as one array."""
        return np.hstack([self.energy_efficiency, self.rates, self.backlog])

    @property
    def standing(self) -> Performance:
        """The metrics against the scenario's limits."""
        return Performance.of(self.policy.scenario, self.metrics)

    @property
    def feasible(self) -> bool:
        """Whether the policy meets every limit, to a relative 1e-8."""
        return self.standing.feasible

    @property
    def worst_shortfall(self) -> float:
        """The most by which a user misses its minimum rate, in bit/s/Hz."""
        return self.standing.worst_shortfall

    @property
    def delays_slots(self) -> Floats | None:
        """Each user's mean delay. `None` without queues."""
        return self.standing.delays_slots

    @property
    def losses(self) -> Floats | None:
        """The share of each user's packets that is dropped. `None` without queues."""
        return self.standing.losses

    @property
    def worst_excess_delay(self) -> float | None:
        """The most by which a user passes its delay limit, in slots. `None` without queues."""
        return self.standing.worst_excess_delay

    @property
    def discounted_return(self) -> float | None:
        """The paper's expected discounted reward: `objective_value` / (1−λ). With queues nothing is discounted."""
        return None if len(self.backlog) else self.objective_value / (1 - self.policy.scenario.discount)

    @property
    def gap(self) -> float:
        """The share of `upper_bound` that the policy misses. Only an infeasible one, or an error, makes it negative."""
        size = network_of(self.policy.scenario).objective_size(self.upper_bound)
        return (self.upper_bound - self.objective_value) / size

    def to_dict(self) -> dict[str, Any]:
        """The numbers, without the policy, ready for JSON."""
        return {
            "objective_value": self.objective_value,
            "energy_efficiency": self.energy_efficiency,
            "mean_power_mw": self.mean_power_mw,
            "network_efficiency": self.network_efficiency,
            **self._converted_fields(),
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
    metrics: Metrics,
    multipliers: Floats,
    bound: float,
    iterations: int,
    notes: tuple[str, ...] = (),
) -> Solution:
    """The solution of a policy with these metrics. It has `converged` if it is feasible and meets the bound."""
    scenario = policy.scenario
    value = float(metrics.objective)
    size = network_of(scenario).objective_size(value)
    feasible = bool(meets_limits(scenario, metrics))
    # The objective can pass the bound by rounding, and by what the policy gains within the limits' tolerance. No more.
    allowance = RATE_TOLERANCE * size + max(float(metrics.costs(scenario) @ multipliers), 0.0)
    if feasible and value - bound <= allowance:
        bound = max(bound, value)
    holds = feasible and 0 <= bound - value <= CERTIFIED_GAP * size
    return Solution(
        policy=policy,
        objective_value=value,
        energy_efficiency=float(metrics.energy_efficiency),
        rates=metrics.rates,
        multipliers=multipliers,
        upper_bound=float(bound),
        converged=holds,
        iterations=iterations,
        backlog=np.append(metrics.queues, metrics.dropped),
        notes=notes,
        mean_power_mw=float(metrics.power_mw) / scenario.users,
    )


def why_not_certified(solution: Solution) -> str:
    """What is wrong with a solution that has not `converged`, and what may help."""
    advice = "If min_rate or max_delay_slots is at the edge of feasibility, loosen it a little."
    if not solution.feasible:
        misses = {"min_rate": solution.worst_shortfall, "max_delay_slots": solution.worst_excess_delay}
        missed = " and ".join(f"{name} by {amount:.2g}" for name, amount in misses.items() if amount)
        return f"The optimum is not certified: the policy that was found misses {missed}. {advice}"
    if solution.gap < 0:
        name = objective_of(solution.policy.scenario).short_name
        return (
            f"The optimum is not certified: the policy's {name} of {solution.objective_value:.9g} is above the upper "
            f"bound of {solution.upper_bound:.9g}, so one of them is wrong. Use neither, and please report this."
        )
    return (
        f"The optimum is certified only to a relative {solution.gap:.1e} after {solution.iterations} sweeps. {advice}"
    )
