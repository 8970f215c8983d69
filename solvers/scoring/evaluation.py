"""`evaluate`: how good a policy is, beside the optimum."""

import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.channels import CHANNELS
from solvers.basics.errors import InfeasibleError
from solvers.basics.sampling import Mean, sample_slots
from solvers.basics.size import why_too_large
from solvers.basics.targets import Target, as_task
from solvers.exact.expectation import exact_figures
from solvers.exact.factored import factored_model
from solvers.exact.optimum import solve
from solvers.exact.yardstick import Yardstick, yardstick
from solvers.policies.base import Policy
from solvers.programs.solution import meets_min_rate, worst_shortfall
from solvers.scoring.adapters import as_policy

SAMPLES = 50_000


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A policy's figures per slot: EE in bit/s/Hz per mW, rates in bit/s/Hz."""

    energy_efficiency: float
    rates: Floats
    min_rates: Floats
    worst_shortfall: float
    feasible: bool
    score: float | None = None
    """1 at the optimum and 0 at the best constant power. Where it is `None`, `notes` says why."""
    optimal_energy_efficiency: float | None = None
    optimal_rates: Floats | None = None
    samples: int | None = None
    """How many slots were drawn; `None` for exact figures."""
    confidence_interval: tuple[float, float] | None = None
    """The 95% interval of a sampled `energy_efficiency`."""
    rate_intervals: Floats | None = None
    """Those of sampled rates, shape (U, 2)."""
    notes: tuple[str, ...] = ()

    @property
    def exact(self) -> bool:
        return self.samples is None

    def to_dict(self) -> dict[str, Any]:
        """Every field, ready for JSON."""
        fields = {**dataclasses.asdict(self), "exact": self.exact}
        return {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in fields.items()}

    def rows(self) -> list[tuple[str, str, str, str]]:
        """The figures as text: (name and unit, the policy's, the optimum's, the minimum)."""

        def figure(value: float | None, interval: Any = None) -> str:
            spread = "" if interval is None else f" ± {(interval[1] - interval[0]) / 2:.2g}"
            return "-" if value is None else f"{value:.6g}{spread}"

        efficiency = figure(self.energy_efficiency, self.confidence_interval)
        rows = [("Energy efficiency (bit/s/Hz per mW)", efficiency, figure(self.optimal_energy_efficiency), "")]
        for user, rate in enumerate(self.rates):
            own = figure(rate, None if self.rate_intervals is None else self.rate_intervals[user])
            best = figure(None if self.optimal_rates is None else self.optimal_rates[user])
            rows.append((f"Rate of user {user} (bit/s/Hz)", own, best, figure(self.min_rates[user])))
        solved, scored = self.optimal_rates is not None, self.score is not None
        return [
            *rows,
            ("Worst shortfall (bit/s/Hz)", f"{self.worst_shortfall:.4g}", "0" if solved else "-", ""),
            ("Feasible", "yes" if self.feasible else "no", "yes" if solved else "-", ""),
            ("Score", f"{self.score:z.4f}" if scored else "none", "1" if scored else "-", ""),
        ]

    def __str__(self) -> str:
        rows = [("Exact" if self.exact else "Sampled", "policy", "optimum", "minimum"), *self.rows()]
        lines = [f"{name:36}{own:>20}{best:>12}{least:>10}".rstrip() for name, own, best, least in rows]
        return "\n".join([*lines, *self.notes])


def evaluate(
    scenario: Target, policy: Any, *, deterministic: bool | None = None, samples: int = SAMPLES, seed: int = 0
) -> Evaluation:
    """A policy's EE, rates, shortfall and score: exact where that is possible, and otherwise sampled.

    Args:
        scenario: a `Scenario` or an env. An env brings its channel.
        policy: one of this package's, a Stable-Baselines3 model, or a function from a batch of
            observations to a batch of actions.
        deterministic: true plays the likeliest action and false the policy's own probabilities. By
            default an SB3 model is greedy, and this package's policies randomise as they are meant to.
        samples: how many independent slots to draw, if the figures must be sampled.
        seed: for those draws.
    """
    task, adapted = as_task(scenario), as_policy(scenario, policy)
    samples, seed = checks.integer("samples", samples, 30, 10**12), checks.integer("seed", seed, 0, 2**63 - 1)
    result = measure(task, adapted, yardstick_of(task), deterministic, samples, seed)
    if adapted.scenario == task.scenario:
        return result
    notice = f"This policy was made for another scenario: {_differences(adapted.scenario, task.scenario)}."
    warnings.warn(notice, stacklevel=2)
    return dataclasses.replace(result, notes=(*result.notes, notice))


def _differences(made_for: Scenario, scored_on: Scenario) -> str:
    return "; ".join(
        f"{name} was {checks.show(value)} and is {checks.show(getattr(scored_on, name))}"
        for name, value in made_for.to_dict().items()
        if value != getattr(scored_on, name)
    )


def _why_sampled(task: Task) -> str | None:
    if not CHANNELS[task.channel].follows_model(task.scenario):
        return f"the finite-state model is not exact for the {task.channel} channel in this scenario"
    return "the scenario is too large to list" if why_too_large(task.scenario) else None


def yardstick_of(task: Task) -> Yardstick | str:
    """The scale of scores on a task, or the reason why its optimum is not known."""
    try:
        return "the optimum is not known" if _why_sampled(task) else yardstick(task.scenario)
    except InfeasibleError as error:
        return str(error).rstrip(".")


def measure(
    task: Task,
    policy: Policy,
    scale: Yardstick | str,
    deterministic: bool | None = None,
    samples: int = SAMPLES,
    seed: int = 0,
) -> Evaluation:
    """`evaluate`, for a caller that already holds the `yardstick_of` the task."""
    scenario = task.scenario
    greedy = policy.greedy_by_default if deterministic is None else deterministic
    known = scale if isinstance(scale, Yardstick) else None
    no_score = scale if known is None else known.why_no_score
    scorer = None if no_score else known
    why_sampled = _why_sampled(task) or (None if policy.repeats_itself() else "the function's answers are random")
    if why_sampled is None:
        figures = exact_figures(factored_model(scenario), policy, greedy)
        details: dict[str, Any] = {"score": scorer.score(figures) if scorer else None}
        notes = []
    else:
        figures, details = _sample(task, policy, greedy, scorer, samples, np.random.default_rng(seed))
        notes = [f"Sampled from {samples:,} slots, with 95% confidence intervals, because {why_sampled}."]
    return Evaluation(
        energy_efficiency=float(figures[0]),
        rates=figures[1:],
        min_rates=scenario.min_rates,
        worst_shortfall=worst_shortfall(scenario, figures[1:]),
        feasible=meets_min_rate(scenario, figures[1:]),
        optimal_energy_efficiency=known.optimal_efficiency if known else None,
        optimal_rates=known.optimal_rates.copy() if known else None,
        notes=(*notes, *([f"No score: {no_score}."] if no_score else [])),
        **details,
    )


def _sample(
    task: Task, policy: Policy, greedy: bool, scorer: Yardstick | None, samples: int, rng: np.random.Generator
) -> tuple[Floats, dict[str, Any]]:
    count = 1 + task.scenario.users
    optimum = solve(task.scenario).policy if scorer else None
    figures, regret = Mean(), Mean()
    for channel in sample_slots(task, samples, rng):
        levels = policy.act(channel.bins, None if greedy else rng)
        figures.add(channel.outcomes(levels)[:, :count])
        if scorer and optimum:
            # The loss against the optimum, state by state, is never negative and far less noisy than V.
            best, own = (channel.model.outcomes(channel.bins, each) for each in (optimum.act(channel.bins), levels))
            regret.add((best - own)[:, :count] @ np.append(1.0, scorer.multipliers))
    intervals = figures.value[:, None] + figures.half_width[:, None] * [-1, 1]
    return figures.value, {
        "score": 1 - max(float(regret.value), 0) / scorer.span if scorer else None,
        "samples": samples,
        "confidence_interval": tuple(intervals[0].tolist()),
        "rate_intervals": intervals[1:],
    }
